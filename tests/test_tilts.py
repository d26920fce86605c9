"""Exponential tilts are unbiased in every mode and in lanes, and the pilot fits them where they serve."""

import math
import re

import numpy as np
import pytest
from dynamic.cases import TOO_FEW_FOR_LANES, gaussian_walk, modes, queue, quietly, same_bits
from scipy import stats
from statistics_help import assert_right
from test_steering import EXPONENTIAL, INTEGER, NORMAL, TWO_CELLS, UNIFORM, ladder, mixed, shifted, solved
from tiers import quick, slow, validation

import rarely
from rarely import Endpoint, Hitting, Markov, SteeredSplitting
from rarely.backends.choice import dynamic_backend
from rarely.backends.numba.backend import CompiledBackend
from rarely.events import lower
from rarely.methods.steered_splitting import TILTED_IN_LANES as IN_LANES

NO_SLOTS = 0, 0, 0, 0

# For two steps of `mixed`: the threshold, its probability, and tilts of its uniform, exponential and normal.
KINDS = {
    "normal": (7.0, stats.norm.sf(7 / math.sqrt(2)), [0.3, -0.2, 3.5]),
    "uniform": (1.0, 1 - 0.999**2, [-3.0, 0.1, -0.1]),
    "exponential": (30.0, stats.gamma(2, scale=2).sf(30), [0.0005, 0.86, 0.1]),
}


def tilted(particles, slots, *rows, **settings):
    return SteeredSplitting(particles, **{"logs": [0.0]} | settings, tilts=(slots, rows))


def in_turn(first, second, scores, slope):
    """Two rows of tilts by turns, and the settings of cells between these scores, where h has this slope."""
    logs = slope * np.append(scores - scores[-1] - 1, 0.0)
    return [(first, second)[cell % 2] for cell in range(len(logs))], {
        "logs": logs,
        "splits": ladder(scores),
        "steps": 5,
    }


@pytest.fixture
def kernels(monkeypatch):
    """The names of the compiled loops that moved tilted particles."""
    choose, names = CompiledBackend._kernel_for, set()

    def noting(backend, request):
        kernel, tables = choose(backend, request)
        if request.steering is not None:
            names.add("plain" if kernel is backend.kernels.loop else "lanes")
        return kernel, tables

    monkeypatch.setattr(CompiledBackend, "_kernel_for", noting)
    return names


@modes(slow, quick, validation)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_draw(kind, mode):
    threshold, exact, tilts = KINDS[kind]
    event = Endpoint(mixed(mode, **{kind: 1.0}), above=threshold, time=2)
    method = tilted(TOO_FEW_FOR_LANES, (0, 1, 1, 1), tilts, steps=2)
    assert_right(solved(event, method, 200 if kind == "uniform" else 8), exact)


@modes(validation, quick, validation)
@pytest.mark.parametrize("slots", [UNIFORM, INTEGER])
def test_a_tilt_of_uniforms_makes_a_long_run_of_heads_common(slots, mode):
    def step(x, t, rng):
        size = np.shape(x) or None
        return x + (rng.random(size) > 0.5 if slots == UNIFORM else rng.integers(0, 2, size))

    def compiled(x, t, rng):
        return x + (int(rng.random() > 0.5) if slots == UNIFORM else rng.integers(0, 2))

    event = Endpoint(Markov(compiled if mode == "compiled" else step, 0, mode=mode), above=13, time=16)
    assert_right(solved(event, tilted(4000, slots, [1.6], steps=16), 16), stats.binom(16, 0.5).sf(12))


@pytest.mark.slow
def test_each_lane_has_its_own_law_and_is_weighted_for_what_it_drew(kernels):
    """Paths end at different steps, and half of the steps draw no normal."""

    def step(x, t, rng):
        return x + rng.standard_normal() - 0.5 if rng.random() < 0.5 else x - rng.exponential(0.1)

    event = Hitting(Markov(step, 0.0, mode="compiled"), above=8.0, before=-3.0)
    rows, cells = in_turn([-0.2, -0.1, 1.0], [0.0, 0.1, 1.2], np.arange(-2, 8), 1.2)
    plain = solved(event, tilted(TOO_FEW_FOR_LANES // 2, (0, 1, 1, 1), *rows, **cells), 30)
    assert kernels == {"plain"}
    lanes = solved(event, tilted(8 * IN_LANES, (0, 1, 1, 1), *rows, **cells), 1)
    assert "lanes" in kernels
    errors = math.hypot(plain.relative_error, lanes.relative_error)
    assert abs(math.log(lanes.probability / plain.probability)) < 4 * errors < 0.1


@modes(slow, quick, validation)
def test_the_moves_of_a_jump_with_no_deadline(mode):
    """Swapping the two rates leaves little variance. The waits keep their law, as the duration shows."""
    event = Hitting(queue(mode, 1), above=20, before=0)
    result = solved(event, tilted(1000, NO_SLOTS, [1 + math.log(2), 1 - math.log(2)], steps=50), 4)
    assert_right(result, 1 / (2**20 - 1))
    assert abs(result.duration.value - 17.0) < 4 * result.duration.error < 1


@modes(slow, quick, validation)
def test_a_jump_with_a_deadline(mode):
    event = Endpoint(queue(mode, 100), above=112, time=2.0)
    rows, cells = in_turn([1.8, -1.8], [1.6, -1.0], np.arange(100.5, 112), 1.7)
    assert_right(solved(event, tilted(2000, NO_SLOTS, *rows, **cells), 60), stats.skellam(2, 4).sf(11))


@pytest.mark.slow
def test_a_jump_in_lanes(kernels):
    model, swapped = queue("compiled", 1), [math.log(2), -math.log(2)]
    rows, cells = in_turn([1.0, -0.7], swapped, np.arange(1.5, 19), math.log(2))
    method = tilted(IN_LANES, NO_SLOTS, *rows, **cells)
    result = solved(Hitting(model, above=20, before=0), method, 4)
    assert_right(result, 1 / (2**20 - 1))
    with_threads = solved(Hitting(model, above=20, before=0), method, 4, workers=2)
    assert same_bits(result, with_threads) and "lanes" in kernels
    # The chance of being there at some time is that of being there at the end, plus its mirror image.
    law, timed = stats.skellam(2, 4), Hitting(queue("compiled", 100), above=112, within=2.0)
    exact = law.sf(11) + 2.0**-12 * law.cdf(-13)
    assert_right(solved(timed, tilted(IN_LANES, NO_SLOTS, [1.8, -1.8], steps=100), 4), exact)
    kernel = dynamic_backend(lower(timed)).tilted_lockstep
    assert re.search(r"fcmp \w+ <([4-9]|\d\d) x double>", kernel.inspect_llvm(kernel.signatures[0]))


def test_tilts_are_printed_and_saved(tmp_path):
    method = tilted(100, NORMAL, [0.5], [1.5], **TWO_CELLS)
    solved(Endpoint(gaussian_walk("vectorized"), above=3.0, time=2), method, 1).save(tmp_path / "result.nc")
    assert rarely.load(tmp_path / "result.nc").method == method == eval(repr(method), vars(rarely))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tilts": [[1.0]]}, "slots .* and a table"),
        ({"tilts": (NORMAL, [[1.0, 1.0]])}, "must each have 1 number"),
        ({"tilts": (NORMAL, [[1.0], [1.0]])}, "one row of numbers, or one for each"),
        ({"tilts": (EXPONENTIAL, [[1.0]])}, "exponential must be under 1"),
        ({"tilts": (UNIFORM, [[-31.0]])}, "within 30"),
        ({"tilts": (NO_SLOTS, [[800.0]])}, "within 30"),
        ({"tilts": (NORMAL, [[1.0]]), "draws": shifted(NORMAL, 0.0)}, "one or the other"),
    ],
)
def test_bad_tilts_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        SteeredSplitting(10, [0.0], **settings)


@pytest.mark.parametrize("tilts", [(NO_SLOTS, [[1.0]]), (EXPONENTIAL, [[0.5]])])
def test_a_jump_needs_a_tilt_for_each_move(tilts):
    with pytest.raises(ValueError, match="the model has 2 moves"):
        rarely.estimate(
            Hitting(queue("vectorized", 1), above=3, before=0), SteeredSplitting(10, [0.0], tilts=tilts)
        )


@pytest.mark.slow
def test_the_pilot_finds_the_optimal_tilt_of_a_walk():
    """Siegmund's, 1 / 2 for the claims and -1 for the premiums, leaves a path the relative variance 1 / 3."""

    def step(x, t, rng):
        return x + rng.exponential(1.0, len(x)) - rng.exponential(2.0, len(x))

    result = quietly(Hitting(Markov(step, 0.0, mode="vectorized"), above=40.0, before=-40.0), None, rtol=0.02)
    assert_right(result, math.exp(-20) / 2)
    assert result.reliable and "exponential tilts" in result.account
    assert result.relative_error**2 * len(result.runs) * result.method.particles < 3 * (1 / 3)


def passage(kernels, start):
    """The chance of passing the last edge of a grid, from each step's chances to land beyond each edge."""
    mass, found = start, 0.0
    for beyond in kernels:
        found, mass = found + mass @ beyond[:, -1], mass @ -np.diff(beyond)
    return found


@pytest.mark.parametrize("seed", [slow(1), *map(validation, range(2, 8))])
def test_a_rare_shock_of_moderate_size_is_not_left_to_chance(seed):
    """It gives a ninth of the probability, and a few thousand tilted paths would often meet none."""

    def step(x, t, rng):
        return x + rng.standard_normal() - 0.25 + 9.0 * (rng.random() < 1e-5)

    edges = np.linspace(-10.0, 40.0, 1001)
    gaps = edges - (middles := np.append(edges[1:] - 0.025, 0.0))[:, None] + 0.25
    beyond = (1 - 1e-5) * stats.norm.sf(gaps) + 1e-5 * stats.norm.sf(gaps - 9)
    chances = np.linalg.solve(
        np.eye(len(middles)) - np.pad(-np.diff(beyond), ((0, 0), (0, 1))), beyond[:, -1]
    )
    result = quietly(Hitting(Markov(step, 0.0), above=40.0, before=-10.0), None, rtol=0.03, seed=seed)
    assert_right(result, chances[-1])


@pytest.mark.parametrize("seed", [slow(7), *map(validation, range(7))])
def test_a_later_route_is_not_left_to_chance(seed):
    """Two storms with a calm between. A tilt that suits the first wastes the paths to the second."""

    def step(x, t, rng):
        return 0.9 * x + (1.0 if t < 15 else 0.3 if t < 45 else 0.89) * rng.standard_normal()

    edges = np.linspace(-10.5, 10.5, 526)
    middles = edges[1:] - 0.02
    beyond = {size: stats.norm.sf((edges - 0.9 * middles[:, None]) / size) for size in (1.0, 0.3, 0.89)}
    exact = passage([beyond[size] for size in np.repeat([1.0, 0.3, 0.89], [15, 30, 15])], abs(middles) < 0.01)
    result = quietly(Hitting(Markov(step, 0.0), above=10.5, within=60), None, rtol=0.02, seed=seed)
    assert_right(result, exact, resolves=0.05)


@pytest.mark.parametrize("share", [slow(0.03), validation(0.5)])
def test_no_tilt_is_chosen_that_leaves_a_second_route_out(share):
    """The queue may run away on either side of 0, and one tilt would lead only one way."""
    further = round(math.log2((1 - share) / share))
    model = rarely.Jump(
        lambda n: (1.0 + (n < 0), 1.0 + (n > 0)), [1, -1], lambda rng: 1 - 2 * (rng.random() < 0.5)
    )
    event = Hitting(model, lambda n: n if n > 0 else -n - further, above=20, before=lambda n: n == 0)
    result = quietly(event, None, rtol=0.01)
    assert_right(result, (1 / (2**20 - 1) + 1 / (2 ** (20 + further) - 1)) / 2, resolves=0.025)
    assert result.reliable
