"""Events too rare to wait for are reached by handing the transforms the words that cause them."""

from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from rng.drawing import KEY
from scipy import special, stats
from statistics_help import assert_close

from rarely.backends.draws import discrete, fill_normal, generator, new_rng, stream

HALF = stream.BUFFER_WORDS // 2


@numba.njit
def transform_rows(words, kind):
    for row in words:
        stream.transform(row.ctypes, kind)


def transformed(words, kind):
    words = np.array(words, np.uint64).reshape(-1, stream.BUFFER_WORDS)
    transform_rows(words, kind)
    return words.view(float)


def words_of_every_size():
    random = np.random.default_rng(1).integers(2**64, size=4096 - 320, dtype=np.uint64).tolist()
    powers = [2**k + step for k in range(64) for step in (-1, 0, 1)]
    return (
        powers
        + [2**64 - 2**k for k in range(64)]
        + list(range(64))
        + [w >> i % 64 for i, w in enumerate(random)]
    )


def exact_exponential(words):
    with localcontext(prec=40):
        return np.array([float(-((word + Decimal("0.5")) / 2**64).ln()) for word in words])


def test_uniforms_span_the_half_open_interval():
    words = words_of_every_size()
    assert transformed(words, stream.UNIFORM).ravel().tolist() == [(word >> 11) / 2**53 for word in words]


def test_exponentials_are_exact_to_rounding_and_positive():
    words = words_of_every_size()
    values = transformed(words, stream.EXPONENTIAL).ravel()
    np.testing.assert_allclose(values, exact_exponential(words), rtol=1e-15, atol=2e-16)
    assert values.min() > 0 and values.max() > 45


def test_normals_are_exact_to_rounding_beyond_nine_sigma():
    radius_words = np.array(words_of_every_size(), np.uint64).reshape(-1, HALF)
    angle_words = np.random.default_rng(2).integers(2**64, size=radius_words.shape, dtype=np.uint64)
    angle_words[0, :8] = [0, 1, 2, 3, 2**64 - 1, 2**64 - 2, 2**63, 2**63 - 1]
    pairs = transformed(np.hstack([radius_words, angle_words]), stream.NORMAL)
    first, second = pairs[:, :HALF], pairs[:, HALF:]

    radius = np.hypot(first, second)
    exact = exact_exponential(radius_words.ravel().tolist())
    np.testing.assert_allclose(radius.ravel() ** 2 / 2, exact, rtol=2e-15, atol=2e-16)
    angle = (((angle_words >> 12) + 0.5) / 2**52 - 0.5) * np.pi / 2
    along, across = np.where(angle_words & 2, -1, 1) * np.cos(angle), np.sin(angle)
    np.testing.assert_allclose(first / radius, np.where(angle_words & 1, across, along), rtol=1e-15)
    np.testing.assert_allclose(second / radius, np.where(angle_words & 1, along, across), rtol=1e-15)


@pytest.mark.parametrize("sigmas", [5, 7, 8.5, 9])
def test_far_normal_tails_have_the_right_mass(sigmas):
    """Only a small radius word gives such a normal, so draw among those and weigh by their share."""
    small = int(2**64 * np.exp(-(sigmas**2) / 2)) + 1
    words = np.random.default_rng(3).integers(
        [small] * HALF + [2**64] * HALF, size=(4000, 2 * HALF), dtype="u8"
    )
    normals = transformed(words, stream.NORMAL)
    for beyond in normals > sigmas, normals < -sigmas:
        weight = small / 2**64
        assert_close(
            beyond.mean() * weight, beyond.sum() ** 0.5 / beyond.size * weight, stats.norm.sf(sigmas)
        )


def test_tail_counts_of_a_long_stream():
    out, counts, levels, chunks = np.empty(2**20), 0, np.array([3.0, 3.5, 4.0]), 100
    for chunk in range(chunks):
        fill_normal(out, KEY[0], chunk)
        far = out[np.abs(out) > levels[0], None]
        counts += np.array([(far > levels).sum(0), (far < -levels).sum(0)])
    for count, expected in zip(
        counts.ravel(), np.tile(stats.norm.sf(levels), 2) * chunks * out.size, strict=True
    ):
        assert_close(count, expected**0.5, expected)


@numba.extending.intrinsic
def memory_of(typing_context, rng):
    return stream.words_type(rng), lambda context, builder, signature, args: builder.extract_value(args[0], 0)


NEXT_EXPONENTIAL = generator.BUFFERS + stream.EXPONENTIAL * stream.BUFFER_WORDS + 1


@numba.njit
def counts_after(exponential_bits, p):
    """A binomial and a Poisson count, each when the next exponential is the one given."""
    first, second = new_rng(), new_rng()
    for rng in first, second:
        rng.standard_exponential()
        memory_of(rng)[NEXT_EXPONENTIAL] = exponential_bits
    return first.binomial(1, p), second.poisson(p)


@pytest.mark.parametrize("p", [1e-9, 1e-12])
def test_tiny_chances_take_the_right_share_of_words(p):
    for share, count in (0.999 * p, 1), (1.001 * p, 0):
        word = 2**64 - int(share * 2**64)
        exponential = transformed([word] * stream.BUFFER_WORDS, stream.EXPONENTIAL)[0, 0]
        assert counts_after(exponential.view(np.uint64), p) == (count, count)


def test_rejection_uses_exact_poisson_probabilities():
    for mean in 10.0, 123.4:
        counts = np.arange(400.0)
        values = [discrete.log_poisson(count, mean, count - mean) for count in counts]
        np.testing.assert_allclose(
            values, counts * np.log(mean) - mean - special.gammaln(counts + 1), rtol=1e-12
        )
    assert discrete.log_poisson(1e18 + 8e9, 1e18, 8e9) == pytest.approx(
        stats.norm.logpdf(8e9, 0, 1e9), abs=1e-5
    )
