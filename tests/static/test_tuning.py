"""Static events with no method given."""

import numpy as np
import pytest
from dynamic.cases import quietly
from scipy import stats
from statistics_help import assert_coverage, assert_right
from tiers import validation

import rarely
from rarely import AdaptiveSplitting, ImportanceSampling, MonteCarlo, Static, estimate, gallery
from rarely.tuning.static import choice

Q = stats.norm.sf
GALLERY = [
    ("linear", {}, 9.865876e-10),
    ("linear", {"dimension": 100}, 9.865876e-10),
    validation("linear", {"dimension": 1000}, 9.865876e-10),
    ("four-branch", {}, 2.489714e-10),
    ("cone", {}, 4.703951e-11),
    ("decoy", {}, 3.398660e-6),
    ("exponential-sum", {}, 7.412920e-11),
    ("knapsack", {"items": 4, "capacity": 3}, 5 / 2**4),
    ("knapsack", {"items": 4, "capacity": 3, "moves": "flip"}, 5 / 2**4),
    validation("knapsack", {}, 5049886 / 2**50),
    validation("knapsack", {"moves": "flip"}, 5049886 / 2**50),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "parameters", "exact"), GALLERY)
def test_the_gallery(name, parameters, exact):
    problem = gallery.get(name, **parameters)
    assert problem.exact == pytest.approx(exact, rel=1e-6, abs=0)
    result = problem.solve(rtol=0.048, seed=1)
    assert result.reliable
    assert_right(result, exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, AdaptiveSplitting(20_000, keep=0.5)])
def test_every_mode_of_failure_is_found(method):
    def ends(name):
        result = estimate(gallery.get(name).event, method, rtol=0.2, paths=2000, seed=2)
        return np.array([path.states[0] for path in result.paths])

    assert len(np.unique(np.sign(ends("four-branch")), axis=0)) == 4
    assert len(np.unique(np.sign(ends("cone")[:, 0]))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", validation("four-branch"), validation("decoy")])
def test_intervals_hold(name):
    problem = gallery.get(name)
    results = [problem.solve(rtol=0.1, seed=seed) for seed in range(100)]
    assert_coverage(
        sum(low <= problem.exact <= high for low, high in (one.interval() for one in results)), 100
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "exact"),
    [
        (Static([stats.cauchy()] * 10, np.sum, above=1e7), stats.cauchy.sf(1e6)),
        (Static(100, np.max, above=5.0), 100 * Q(5)),
        (Static(30, lambda x: 9.0 if x[0] < -5 else x[1:].sum() / 29**0.5, above=5), 2 * Q(5)),
        (Static(5, lambda x: x.sum() > 11, above=1), Q(11 / 5**0.5)),
    ],
    ids=["heavy tails", "a hundred modes", "a hidden mode", "pass or fail"],
)
def test_hard_shapes(event, exact):
    assert_right(estimate(event, rtol=0.045, seed=3), exact)


def test_the_method_follows_the_problem():
    assert isinstance(estimate(Static(2, np.sum, above=1), seed=4).method, MonteCarlo)
    assert isinstance(estimate(Static(2, np.sum, above=7), seed=4).method, ImportanceSampling)
    assert isinstance(gallery.get("knapsack", moves="flip").solve(rtol=0.5, seed=4).method, AdaptiveSplitting)


@pytest.mark.slow
def test_a_hidden_route_among_a_hundred_open_ones_is_not_lost():
    """The hidden one is half of the answer."""
    event = Static(101, lambda x: 9.0 if x[100] > 4.6 else x[:100].max(), above=5.5)
    exact = 1 - (1 - Q(4.6)) * (1 - Q(5.5)) ** 100
    result = estimate(event, rtol=0.1, seed=1003)
    assert result.reliable
    assert abs(result.probability / exact - 1) < 4 * result.relative_error


@pytest.mark.slow
def test_splitting_that_starves_a_route_is_flagged(monkeypatch):
    monkeypatch.setattr(choice._Tuner, "_wins", lambda *_: False)
    result = quietly(Static(2, lambda x: 9.0 if x[1] > 6 else x[0], above=7), None, rtol=0.3, seed=5)
    assert any("starve" in warning for warning in result.warnings)


@pytest.mark.validation
def test_a_hidden_route_that_cannot_be_fitted_is_flagged():
    event = Static(901, lambda x: 9.0 if x[900] > 4.6 else (x[:450] + x[450:900]).max(), above=5.8 * 2**0.5)
    assert any("gives no warning" in warning for warning in quietly(event, None, runs=2, seed=5).warnings)


def test_the_chosen_method_can_be_printed_saved_and_passed_back(tmp_path):
    event = gallery.get("four-branch").event
    tuned = estimate(event, seed=6)
    tuned.save(tmp_path / "tuned.nc")
    loaded = rarely.load(tmp_path / "tuned.nc")
    names = {name: getattr(rarely, name) for name in ("ImportanceSampling", "NormalMixture", "Bump")}
    assert eval(repr(tuned.method), names) == tuned.method == loaded.method
    again = estimate(event, loaded.method, seed=6)
    assert again.probability == tuned.probability
    assert again.calls < tuned.calls
    assert (loaded.importance == tuned.importance).all()


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "most"), [(2, 5), (100, 10)])
def test_variance_times_calls(dimension, most):
    result = gallery.get("linear", dimension=dimension).solve(rtol=0.01, seed=7)
    assert result.relative_error**2 * result.calls < most


@pytest.mark.parametrize("budget", [1, 30, 300, 3000, 5000])
def test_a_budget_of_calls_is_kept(budget):
    calls = []
    event = Static(3, lambda x: calls.append(1) or x.sum(), above=8, mode="python")
    result = quietly(event, None, rtol=0.2, max_calls=budget, seed=8)
    assert len(calls) <= result.calls <= budget
    assert result.reliable == (budget >= 300)
    if result.reliable:
        assert_right(result, Q(8 / 3**0.5), resolves=0.4)
