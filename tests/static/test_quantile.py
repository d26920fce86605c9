"""The threshold that has a given probability."""

import math
from dataclasses import replace

import pytest
from scipy import stats
from statistics_help import assert_close, assert_coverage
from tiers import validation

import rarely
from rarely import AdaptiveSplitting, FixedEffort, Genealogical, ReliabilityWarning, Static, gallery, quantile

ISF = stats.norm.isf


def first(x):
    return x[0]


@pytest.mark.validation
def test_the_interval_holds_far_out_in_a_sum_of_exponentials():
    event, exact = gallery.get("exponential-sum").event, stats.gamma.isf(1e-11, 10)
    intervals = [quantile(event, 1e-11, rtol=0.2, seed=seed).interval() for seed in range(40)]
    assert_coverage(sum(low <= exact <= high for low, high in intervals), 40)
    assert max(high - low for low, high in intervals) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "probability", "exact", "method"),
    [
        (Static(1, first, below=-15), 1e-6, -ISF(1e-6), None),
        (Static(1, first, above=-100), 1e-30, ISF(1e-30), None),
        (Static(1, first, above=5), 0.1, ISF(0.1), None),
        (Static([stats.pareto(1.0)], first, above=2), 1e-12, 1e12, None),
        (Static([stats.uniform(-1, 1)], first, above=3), 1e-8, -1e-8, None),
        (Static(1, first, above=6), 1e-6, ISF(1e-6), FixedEffort(3000, (1, 2, 3, 4, 5))),
        (Static(1, first, above=1), 1e-6, ISF(1e-6), rarely.LastParticle(3000)),
        validation(gallery.get("gaussian-walk", threshold=10).event, 1e-9, 15**0.5 * ISF(1e-9), None),
        (gallery.get("gaussian-walk").event, 1e-9, 15**0.5 * ISF(1e-9), Genealogical(10_000, alpha=1.5)),
        (
            replace(gallery.get("brownian-maximum").event, above=2),
            1e-4,
            ISF(0.5e-4),
            AdaptiveSplitting(2000, keep=0.5),
        ),
    ],
)
def test_from_any_first_guess(event, probability, exact, method):
    found = quantile(event, probability, method, rtol=0.04 if method is None else 0.1, seed=1)
    assert found.reliable
    assert_close(found.value, found.error, exact)
    assert found.interval(0.99)[0] < found.interval()[0] < found.value < found.interval()[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "probability", "exact", "method"),
    [
        (Static([stats.poisson(2)], first, above=5), 1e-7, 13, None),
        (Static([stats.binom(60, 0.5)], first, below=25), 1e-7, stats.binom.ppf(1e-7, 60, 0.5), None),
        (replace(gallery.get("mm1-overflow").event, above=5), 1e-8, 26, AdaptiveSplitting(2000, keep=0.5)),
    ],
)
def test_whole_scores_give_a_whole_quantile(event, probability, exact, method):
    found = quantile(event, probability, method, rtol=0.1, seed=2)
    assert (found.value, *found.interval()) == (exact,) * 3


def test_a_quantile_repeats_resumes_and_is_saved(tmp_path):
    event = Static([stats.pareto(1.0)], first, above=2)
    found = quantile(event, 1e-6, rtol=0.3, checkpoint=tmp_path / "kept")
    found.save(tmp_path / "quantile.nc")
    resumed = quantile(event, 1e-6, rtol=0.3, checkpoint=tmp_path / "kept")
    for same in (
        quantile(event, 1e-6, rtol=0.3, seed=found.seed),
        resumed,
        rarely.load(tmp_path / "quantile.nc"),
    ):
        assert (same.value, same.interval(0.9), same.calls) == (found.value, found.interval(0.9), found.calls)


@pytest.mark.parametrize("budget", [1, 100])
def test_a_spent_budget_is_flagged(budget):
    with pytest.warns(ReliabilityWarning):
        found = quantile(Static(1, first, above=1), 1e-20, max_calls=budget, seed=3)
    assert found.calls <= budget
    assert found.flags >= {"budget", "no-error-bar"}
    assert "warning" in repr(found)


@pytest.mark.slow
def test_a_score_that_never_gets_so_rare_is_flagged():
    with pytest.warns(ReliabilityWarning):
        found = quantile(Static([stats.bernoulli(0.5)], first, above=1), 1e-30, seed=4)
    assert (found.value, *found.interval()) == (1, 1, math.inf)


@pytest.mark.parametrize("probability", [0, 1, -0.1, math.nan, "1e-6"])
def test_a_wrong_probability(probability):
    with pytest.raises((TypeError, ValueError), match="probability must"):
        quantile(Static(1, first, above=1), probability)
