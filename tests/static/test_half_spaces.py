"""Events that are unions of many half-spaces."""

import numpy as np
import pytest
from dynamic.cases import quietly
from scipy import stats
from statistics_help import assert_right

import rarely
from rarely import HalfSpaces, ImportanceSampling, Static, estimate

Q = stats.norm.sf


def widest_block(x):
    """Of 40 blocks of 5 inputs, on either side."""
    return abs(x.reshape(len(x), 40, 5).sum(axis=2)).max(axis=1) / 5**0.5


BLOCKS, EXACT = Static(200, widest_block, above=5.0, mode="vectorized"), 1 - (1 - 2 * Q(5.0)) ** 40
FIRST = [1.0] * 5 + [0.0] * 195


@pytest.mark.parametrize("distance", [5.0, 5.3, 4.6], ids=["exact", "too far", "too near"])
def test_the_estimate_is_right_wherever_the_planes_lie(distance):
    copies = [(0, lag, side * distance) for lag in range(0, 200, 5) for side in (1, -1)][1:]
    method = ImportanceSampling(20_000, HalfSpaces([FIRST], [distance], copies))
    assert_right(estimate(BLOCKS, method, runs=1, seed=1), EXACT, resolves=0.12)


def test_the_pilot_finds_copies_in_time_and_its_method_can_be_saved(tmp_path):
    def widest_window(x):
        sums = np.cumsum(x, axis=1)
        return abs(sums[:, 9::10] - np.pad(sums[:, 9:-1:10], ((0, 0), (1, 0)))).max(axis=1) / 10**0.5

    event = Static(400, widest_window, above=5.0, mode="vectorized")
    result = estimate(event, rtol=0.048, seed=2)
    assert result.reliable and "half-spaces" in result.account
    assert_right(result, EXACT)
    result.save(tmp_path / "tuned.nc")
    loaded = rarely.load(tmp_path / "tuned.nc").method
    assert loaded == result.method == eval(repr(loaded), vars(rarely) | {"HalfSpaces": HalfSpaces})
    assert estimate(event, loaded, rtol=0.048, seed=2).probability == result.probability


@pytest.mark.slow
def test_planes_that_span_few_dimensions_need_few_whole_gradients():
    """A polygon of 200 sides, in an oblique plane among 1,000 inputs, is nearly a circle."""
    plane = np.linalg.qr(np.random.default_rng(0).standard_normal((1000, 2)))[0]
    angles = np.arange(200) * np.pi / 100
    sides = np.array([np.cos(angles), np.sin(angles)])
    event = Static(1000, lambda x: (x @ plane @ sides).max(axis=1), above=5.0, mode="vectorized")
    result = estimate(event, rtol=0.048, seed=3)
    assert_right(result, np.exp(-12.5))
    assert len(result.method.proposal.normals) > 5 and result.calls < 40_000


@pytest.mark.slow
def test_a_route_off_the_planes_is_found():
    event = Static(
        150, lambda x: np.where(x[:, 0] > 5, 9.0, x[:, 1:].sum(1) / 149**0.5), above=5, mode="vectorized"
    )
    result = quietly(event, None, rtol=0.048, seed=4)
    assert result.reliable
    assert_right(result, 2 * Q(5.0))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, 0], [1]], [3, 3]), "one length"),
        (([[0, 0]], [3]), "no normal may be 0"),
        (([[1, 0]], [-3]), "positive"),
        (([[1, 0]], [3], [(1, 0, 3)]), "an index of normals"),
        (([[1, 0]], [3], [(0, 0.5, 3)]), "whole numbers"),
        (([[1, 0]], [3], [(0, 2, 3)]), "past the inputs"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        HalfSpaces(*arguments)
