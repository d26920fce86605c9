"""How the event happens, and the law of the score, from every method in every mode."""

import numpy as np
import pytest
from dynamic.cases import (
    assert_mean_is,
    every_mode,
    gaussian_walk,
    quietly,
    ruin,
    ruin_probability,
    splitters,
)
from scipy import stats
from statistics_help import assert_close
from tiers import slow

import rarely
from rarely import AdaptiveSplitting, Endpoint, FixedEffort, Genealogical, Hitting, MonteCarlo

TOP = 5
every_method = pytest.mark.parametrize(
    "method", [MonteCarlo(3000), *splitters(800, [2, 3, 4], 1.8)], ids=lambda method: type(method).__name__
)


def time_to(top):
    """The mean steps of `ruin` to `top`, given that it gets there: from the chain's expected visits."""
    inside = 0.4 * np.eye(top - 1, k=1) + 0.6 * np.eye(top - 1, k=-1)
    visits = np.linalg.inv(np.eye(top - 1) - inside)
    return (visits @ visits)[0, -1] / visits[0, -1]


def assert_curve(curve, exact, resolves=0.1):
    for value, error, wanted in zip(curve.values, curve.relative_error, exact, strict=True):
        assert_close(value, error * value, wanted, resolves=resolves)
    assert (curve.low < curve.values).all() and (curve.values < curve.high).all()


@pytest.mark.parametrize("mode", ["compiled", slow("vectorized"), slow("python")])
@every_method
def test_paths_durations_and_the_highest_score_of_a_hitting_event(mode, method):
    result = quietly(Hitting(ruin(mode), above=TOP, before=0), method, runs=12, paths=2500)
    assert sum(path.weight for path in result.paths) == pytest.approx(1)
    for path in result.paths[::10]:
        assert (path.states[0], path.states[-1]) == (1, TOP)
        assert 0 < path.states[:-1].min() <= path.states[:-1].max() < TOP
        assert (abs(np.diff(path.states)) == 1).all()
        assert path.times.tolist() == list(range(len(path.states)))
    assert_mean_is(result.duration, time_to(TOP))
    assert_mean_is(result.expect(lambda path: path.times[-1]), time_to(TOP))
    assert_mean_is(result.level_times([3, TOP]), [time_to(3), time_to(TOP) - time_to(3)], resolves=0.15)
    tails = ruin_probability(np.arange(2, TOP + 1))
    assert_curve(result.tail([2, 3, 4, 5]), tails, resolves=0.12)
    assert_curve(result.density([2, 3, 4]), -np.diff(tails)[:2], resolves=0.15)


@every_mode
def test_paths_of_an_endpoint_are_whole_and_end_in_the_event(mode):
    event = Endpoint(gaussian_walk(mode), lambda x: 2 * x, below=-8.0, time=6)
    result = quietly(event, Genealogical(5000, alpha=0.35, every=2), runs=8, paths=3000)
    for path in result.paths[::10]:
        assert path.times.tolist() == list(range(7))
        assert (path.scores == 2 * path.states).all()
        assert path.scores[-1] <= -8
    end = stats.norm(0, np.sqrt(6))
    mean = -6 * end.pdf(4) / end.sf(4)
    assert_mean_is(result.expect(lambda path: path.states[[3, 6]]), [mean / 2, mean])
    assert_curve(result.tail([-6.0, -8.0, -10.0]), end.cdf([-3, -4, -5]), resolves=0.12)
    assert_curve(result.density([-10.0, -8.0, -6.0]), np.diff(end.cdf([-5, -4, -3])) / 2, resolves=0.12)


def test_paths_part_in_the_ancestral_tree_and_never_join_again():
    event = Hitting(ruin("compiled"), above=12, before=0)
    result = quietly(event, FixedEffort(200, [3, 6, 9]), runs=1, paths=50)
    tree = result.ancestry([3, 6, 9, 12])
    lines = [len(set(column)) for column in tree.T]
    assert lines == sorted(lines) and lines[0] < lines[-1] == len(result.paths)
    for level in range(1, 4):
        assert len(set(zip(tree[:, level - 1], tree[:, level], strict=True))) == lines[level]


def test_what_was_not_kept_or_not_covered_says_so():
    result = quietly(Hitting(ruin("compiled"), above=TOP, before=0), AdaptiveSplitting(100), runs=1)
    for ask in lambda: result.paths, lambda: result.expect(len):
        with pytest.raises(ValueError, match="no paths were kept: pass paths="):
            ask()
    with pytest.raises(ValueError, match=r"outside the range covered.* from 1 to 5"):
        result.tail([6, 7])
    with pytest.warns(rarely.ReliabilityWarning, match="NaN at 1 of 2 points"):
        assert np.isnan(result.tail([4, 7]).values).tolist() == [False, True]
    with pytest.raises(ValueError, match="increasing order"):
        result.density([3, 2])
    with pytest.raises(ValueError, match="repeat the same runs"):
        rarely.combine([result, result])
