"""The stopping rule, the tail of the weights, and the error bar of work that a budget ended."""

import math

import numpy as np
import pytest
from dynamic.cases import quietly
from scipy import stats
from statistics_help import assert_close, assert_coverage, assert_right

import rarely
from rarely import Bump, ImportanceSampling, MonteCarlo, NormalMixture, Static
from rarely.errors import WorkStopped
from rarely.estimators import study
from rarely.results.intervals import Precision, variance_within
from rarely.results.pareto import MOST_KEPT, fitted_tail, largest_of
from rarely.tuning.static import allowance

Q = stats.norm.sf
SIDES = {1: "above", -1: "below"}
NORMAL = Static(1, lambda x: x[:, 0], above=1.0, mode="vectorized")


def proposal(particles, spread, mean=1.0):
    """The weights have the Pareto shape 1 - spread^2."""
    return ImportanceSampling(particles, NormalMixture([Bump((mean,), spread=spread)]))


def tail_of(weights):
    kept = np.empty(0)
    for part in np.array_split(np.log(weights / weights.sum()), 7):
        kept = largest_of(kept, part)
    assert len(kept) == min(len(weights), MOST_KEPT)
    return fitted_tail(kept, len(weights))


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.8])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    tail = tail_of(stats.genpareto(shape).rvs(200_000, random_state=1))
    assert_close(1 + tail.shape, (1 + shape) / math.sqrt(tail.size), 1 + shape, resolves=0.15)
    assert tail.is_heavy(relative_error=tail.largest) == (shape > 0.5)


def test_a_tail_that_is_tied_or_negligible_is_not_heavy():
    rng = np.random.default_rng(1)
    assert tail_of(1 + 1e-15 * rng.pareto(1, 5000)) is None
    assert tail_of(rng.pareto(1, 99)) is None
    assert not tail_of(1 + 1e-7 * rng.pareto(1, 5000)).is_heavy(relative_error=0.01)


def test_weights_on_two_levels_have_no_heavy_tail():
    rng = np.random.default_rng(1)
    weights = np.append(1 + 0.01 * rng.exponential(size=10_000), 5 + rng.exponential(size=120))
    assert not tail_of(weights).is_heavy(relative_error=1e-3)


@pytest.mark.parametrize(("rtol", "degrees"), [(0.01, math.inf), (0.5, 12)])
def test_the_variance_that_is_aimed_at_just_meets_rtol(rtol, degrees):
    assert Precision(-9.0, variance_within(rtol, degrees), degrees, 99, 0).reach == pytest.approx(rtol)


def test_an_error_bar_is_no_smaller_than_the_one_that_fixed_the_work():
    ratios = []
    for seed in range(8):
        result = quietly(NORMAL, proposal(100, 0.9), rtol=0.08, seed=seed)
        same_runs = quietly(NORMAL, result.method, runs=len(result.runs), seed=seed)
        assert same_runs.probability == result.probability
        ratios.append(result.relative_error / same_runs.relative_error)
    assert min(ratios) >= 1 and max(ratios) > 1


HEAVY = proposal(20_000, 0.3, mean=1.2)


@pytest.mark.slow
def test_a_heavy_tail_doubles_the_work_and_is_then_flagged(tmp_path):
    assert quietly(NORMAL, HEAVY, runs=2).flags == {"heavy-tail"}
    result = quietly(NORMAL, HEAVY, rtol=0.3)
    assert result.flags == {"heavy-tail"} and len(result.runs) >= 4
    for runs in 1, 3:
        options = {"rtol": 0.3, "checkpoint": tmp_path / str(runs)}
        quietly(NORMAL, HEAVY, max_calls=20_000 * runs, **options)
        assert quietly(NORMAL, HEAVY, **options).flags == {"heavy-tail"}


@pytest.mark.parametrize("budget", [{}, {"max_seconds": 600}, {"max_calls": 10**9}])
def test_a_heavy_tail_makes_the_pilot_tune_again(monkeypatch, budget):
    monkeypatch.setattr(study, "choose", lambda pilot: proposal(20_000, 1.0) if pilot.attempt else HEAVY)
    result = rarely.estimate(NORMAL, rtol=0.3, seed=1, **budget)
    assert result.reliable
    assert_right(result, Q(1))


def test_too_little_work_for_an_error_bar_is_flagged():
    flags = [quietly(NORMAL, proposal(10, 1.0), rtol=0.01, max_calls=calls).flags for calls in (5, 30, 500)]
    assert flags[0] == {"budget", "no-error-bar"} <= flags[1] and flags[2] == {"budget"}


def test_a_run_that_outlasts_all_the_others_is_flagged():
    """A path in a thousand takes very long, so the runs that end are those without one."""

    def step(x, t, rng):
        u = rng.random()
        return x or (0.5 if u < 0.001 else math.copysign(1.0, u - 0.5))

    event = rarely.Hitting(rarely.Markov(step, 0.0, mode="python"), above=1, before=-1, max_steps=10**12)
    result = quietly(event, MonteCarlo(10), rtol=0.01, max_calls=30_000)
    assert len(result.runs) and result.flags == {"budget", "no-error-bar"}


def test_a_second_pilot_that_a_budget_ends_leaves_the_doubts_of_the_first(monkeypatch):
    def choose(pilot):
        if pilot.attempt:
            raise WorkStopped
        pilot.log_least = math.log(0.9)
        return MonteCarlo(1000)

    monkeypatch.setattr(study, "choose", choose)
    assert quietly(NORMAL, None, rtol=0.3, max_calls=10**6).flags == {"starved-route"}


@pytest.mark.slow
def test_intervals_that_a_budget_cut_short_hold():
    event = Static(4, lambda x: x.sum(axis=1), above=8.0, mode="vectorized")
    method = rarely.AdaptiveSplitting(200, keep=0.5)
    results = [quietly(event, method, rtol=0.1, max_calls=25_000, seed=seed) for seed in range(100)]
    intervals = [result.interval() for result in results if result.flags == {"budget"}]
    assert len(intervals) > 50
    assert_coverage(sum(low <= Q(4) <= high for low, high in intervals), len(intervals), low=0.9)


def test_work_that_was_cut_short_and_may_be_far_too_low_has_no_upper_limit(tmp_path):
    result = quietly(NORMAL, HEAVY, rtol=0.001, max_calls=2 * HEAVY.particles)
    result.save(tmp_path / "cut.nc")
    assert {"budget", "heavy-tail"} <= result.flags
    assert 0 < result.interval()[0] < result.interval()[1] == 1
    assert rarely.load(tmp_path / "cut.nc").interval() == result.interval()


@pytest.mark.parametrize("side", [1, -1])
def test_nor_has_a_quantile_that_is_read_from_such_work(side):
    event = Static(2, lambda x: side * abs(x).max(axis=1), mode="vectorized", **{SIDES[side]: side * 5.0})
    with pytest.warns(rarely.ReliabilityWarning):
        found = rarely.quantile(event, 1e-6, max_calls=300, seed=1)
    assert "unchecked-proposal" in found.flags
    near, far = found.interval()[::side]
    assert math.isfinite(near) and far == side * math.inf


def test_a_pilot_that_has_no_time_to_learn_leaves_an_answer(monkeypatch):
    monkeypatch.setattr(allowance, "_LEARNING_SECONDS", 0.0)
    event = Static(2, lambda x: x[:, 0], above=2.5, mode="vectorized")
    result = rarely.estimate(event, rtol=0.045, max_seconds=600, seed=1)
    assert not isinstance(result.method, ImportanceSampling)
    assert_right(result, Q(2.5))


def test_only_plain_sampling_gives_an_upper_bound(tmp_path):
    event = Static(1, lambda x: x[:, 0], above=5.0, mode="vectorized")
    assert quietly(event, MonteCarlo(500), runs=2).interval() == pytest.approx((0, -math.log(0.025) / 1000))
    missed = quietly(event, proposal(500, 0.1, mean=4.0), runs=2)
    missed.save(tmp_path / "missed.nc")
    assert missed.interval(0.1) == rarely.load(tmp_path / "missed.nc").interval() == (0, 1)
    assert "0 to 1" in missed.warnings[0]


@pytest.mark.slow
def test_the_bound_on_a_share_of_time_counts_paths_and_not_steps():
    chain = rarely.Markov(
        lambda x, t, rng: 0.8 * x + 0.6 * rng.standard_normal(len(x)), 0.0, mode="vectorized"
    )
    result = quietly(rarely.SteadyState(chain, above=7.0), MonteCarlo(100), runs=1)
    assert result.interval() == pytest.approx((0, -math.log(0.025) / 100))
