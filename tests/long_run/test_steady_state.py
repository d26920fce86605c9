import numpy as np
import pytest
from dynamic.cases import autoregression, queue
from scipy import stats
from statistics_help import assert_close, assert_coverage, assert_right

import rarely
from rarely import Jump, Markov, MonteCarlo, Restart, SteadyState, estimate


@pytest.mark.slow
@pytest.mark.parametrize("factors", [4, 3.5, (1, 4, 5, 3.2, 4, 4)])
def test_whole_and_fractional_factors(factors):
    method = Restart(2000, [1, 3, 5, 7, 9, 11], factors)
    assert_right(estimate(SteadyState(queue(), above=13), method, rtol=0.03, seed=2), 2.0**-13)


@pytest.mark.validation
def test_a_jump_over_several_levels():
    method = Restart(500, np.linspace(0.1, 2.9, 29), 1.2)
    assert_right(
        estimate(SteadyState(autoregression(), above=3.0), method, rtol=0.03, seed=3), stats.norm.sf(3.0)
    )


def test_levels_under_the_usual_states_are_dropped():
    method = Restart(500, [-1, 0, 2, 4, 6], 3)
    assert_right(estimate(SteadyState(queue(), above=8), method, rtol=0.03, seed=4), 2.0**-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, MonteCarlo(200), Restart(200, [2, 4], 3)])
def test_a_start_deep_in_the_event_leaves_no_bias(method):
    assert_right(estimate(SteadyState(queue(start=500), above=6), method, rtol=0.03, seed=5), 2.0**-6)


@pytest.mark.slow
def test_a_window_shorter_than_the_climb_leaves_no_bias():
    """The queue takes about 30 to fill, and excursions count by when they begin."""
    method = Restart(20_000, range(1, 30, 2), 4, burn_in=20, window=2)
    assert_right(estimate(SteadyState(queue(), above=30), method, rtol=0.045, seed=6), 2.0**-30)


@pytest.mark.validation
def test_below_and_a_guide():
    event = SteadyState(autoregression(), below=-3.5)
    assert_right(
        estimate(event, Restart(500, [-1, -2, -2.6, -3.1], 4), rtol=0.04, seed=7), stats.norm.sf(3.5)
    )
    guided = SteadyState(autoregression(), below=-3.5, guide=lambda x, t: -10 * x)
    assert_right(estimate(guided, rtol=0.04, seed=7), stats.norm.sf(3.5))


@pytest.mark.parametrize(("above", "exact"), [(0.0, 0.5), (-100.0, 1.0)])
def test_an_event_that_is_not_rare_goes_to_monte_carlo(above, exact):
    result = estimate(SteadyState(autoregression(), above=above), rtol=0.02, seed=8)
    assert isinstance(result.method, MonteCarlo)
    assert result.reliable
    assert_right(result, exact)


@pytest.mark.slow
def test_a_periodic_chain_is_averaged_over_its_phases():
    model = Markov(lambda x, t, rng: (x + 1) % 7, 0)
    assert estimate(SteadyState(model, above=6), seed=9).probability == pytest.approx(1 / 7, rel=0.01)


@pytest.mark.slow
def test_two_absorbing_states_share_the_time():
    model = Jump(lambda x: (1.0 * (0 < x < 10), 1.0 * (0 < x < 10)), [1, -1], 3)
    assert_right(estimate(SteadyState(model, above=8), rtol=0.04, seed=10), 0.3)


@pytest.mark.slow
def test_the_tail_and_the_paths():
    event, method = SteadyState(queue(), above=12), Restart(3000, range(1, 12, 2), 4)
    result = estimate(event, method, runs=2, seed=11, paths=400)
    tail = result.tail([1, 4, 9, 12, 14])
    for at, value, error in zip(tail.at, tail.values, tail.relative_error, strict=True):
        assert_close(value, value * error, 2.0**-at, resolves=0.2)
    assert all(path.states[0] == 0 and path.states[-1] >= 12 for path in result.paths)
    assert all((abs(np.diff(path.states)) <= 1).all() for path in result.paths)
    last = result.expect(lambda path: path.states[-1])
    assert_close(last.value, last.error, 13.0)
    assert estimate(event, method, runs=2, seed=11).probability == result.probability


def test_a_tuned_method_prints_as_code_and_repeats_the_runs():
    event = SteadyState(queue(), above=15)
    tuned = estimate(event, rtol=0.1, seed=12, workers=1)
    again = estimate(event, eval(repr(tuned.method), vars(rarely)), rtol=0.1, seed=12, workers=2)
    assert again.probability == tuned.probability
    assert again.calls < tuned.calls


@pytest.mark.validation
def test_intervals_allow_for_correlation_in_time():
    event, method = (
        SteadyState(autoregression(), above=2.5),
        Restart(64, [0.5, 1.4, 2.0], 3, burn_in=60, window=150),
    )
    intervals = [estimate(event, method, runs=1, seed=seed).interval() for seed in range(300)]
    assert_coverage(sum(low <= stats.norm.sf(2.5) <= high for low, high in intervals), len(intervals))
