import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from rng.drawing import KEY, assert_counts, assert_distribution, run
from scipy import special, stats

from rarely.backends.draws import fill_normal, fill_uniform, new_rng, rng_type, seed_rng, stream
from rarely.backends.draws.lanes import LANES

N = 2**18


def assert_independent(first, second):
    """Two samples of uniforms fill the square evenly."""
    cells = (16 * first.ravel()).astype(int) * 16 + (16 * second.ravel()).astype(int)
    assert_counts(np.bincount(cells, minlength=256), np.ones(256))


@numba.njit
def openings(key0, key1, step0, step1, step_block):
    """The first uniforms of many neighbouring streams, from one generator seeded again and again."""
    rng, out = new_rng(), np.empty((N // 16, 16))
    for i in range(len(out)):
        seed_rng(rng, key0 + np.uint64(i * step0), key1 + np.uint64(i * step1), i * step_block)
        for j in range(16):
            out[i, j] = rng.random()
    return out


@pytest.mark.parametrize("steps", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, -1), (1, 1, 0), (0, 0, 2**48)])
@pytest.mark.parametrize("key", [KEY, (np.uint64(0), np.uint64(0))])
def test_neighbouring_streams_are_independent(key, steps):
    uniforms = openings(*key, *steps)
    assert np.unique(uniforms).size == uniforms.size
    assert_independent(uniforms[::2], uniforms[1::2])
    assert_independent(uniforms[:, ::2], uniforms[:, 1::2])


def test_seeding_again_forgets_the_buffers():
    assert (openings(*KEY, 0, 0, 1)[5] == run("rng.random(n)", n=16, block=5)).all()


@pytest.mark.parametrize("lag", [1, 2, LANES, stream.BUFFER_WORDS // 2, stream.BUFFER_WORDS])
def test_lanes_rows_pairs_and_refills_are_independent(lag):
    for uniforms in run("rng.random(n)", n=N), special.ndtr(run("rng.standard_normal(n)", n=N)):
        pairs = uniforms.reshape(-1, 2, lag)
        assert_independent(pairs[:, 0], pairs[:, 1])


def test_buffers_and_precompiled_samplers_share_no_numbers():
    calls = "rng.random(), rng.normal(), rng.exponential(), rng.integers(2**40) / 2**40, rng.gamma(3)"
    u, z, e, i, g = np.transpose(run(f"[({calls}) for _ in range(n)]", n=N))
    columns = [u, special.ndtr(z), -np.expm1(-e), i, special.gammainc(3, g)]
    for place, first in enumerate(columns):
        for second in columns[:place]:
            assert_independent(first, second)
            assert_independent(first[:-1], second[1:])


def test_each_lane_is_xoshiro256_plus_plus():
    def rotate(word, places):
        return (word << places | word >> 64 - places) % 2**64

    write = numba.njit(lambda state, out: stream.write_bits(state.ctypes, out.ctypes))
    state = np.repeat(np.arange(1, 5, dtype=np.uint64), LANES)
    out = np.empty((2, stream.BUFFER_WORDS), np.uint64)
    for row in out:
        write(state, row)
    s = [1, 2, 3, 4]
    for lanes in out.reshape(-1, LANES).tolist():
        assert lanes == [(rotate((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64] * LANES
        shifted = (s[1] << 17) % 2**64
        for target, source in (2, 0), (3, 1), (1, 2), (0, 3):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotate(s[3], 45)


@pytest.mark.parametrize(
    ("fill", "call", "exact"),
    [(fill_normal, "rng.standard_normal(n)", stats.norm()), (fill_uniform, "rng.random(n)", stats.uniform())],
)
def test_filling_gives_the_stream_of_block_zero(fill, call, exact):
    out = np.full(N + 4, np.nan)
    fill(out[:-1], *map(int, KEY))
    assert np.isnan(out[-1])
    assert (out[:-1] == run(call, n=N + 3)).all()
    assert_distribution(out[:-1], exact)


def test_a_step_with_an_explicit_signature_moves_the_callers_cursor():
    step = numba.njit(numba.float64(rng_type))(lambda rng: rng.standard_normal())

    @numba.njit
    def kernel(key0, key1):
        rng = new_rng()
        seed_rng(rng, key0, key1, 0)
        return [step(rng) for _ in range(300)]

    assert kernel(*KEY) == run("rng.standard_normal(n)", n=300).tolist()


@pytest.mark.slow
def test_other_processes_load_the_cache_and_draw_the_same_bits(tmp_path):
    call = "(rng.normal(), rng.poisson(50.0))"
    command = [sys.executable, "-W", "error", "-c", f"from rng.drawing import run; print(run({call!r}))"]
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "NUMBA_DEBUG_CACHE": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    for action in "saved", "loaded":
        output = subprocess.check_output(command, env=os.environ | settings, text=True)
        assert output.count(f"data {action}") == 2
        assert output.splitlines()[-1] == str(run(call))
