"""The splitting methods vary as their papers say, and one run gives an interval that holds."""

import math
from itertools import pairwise

import numpy as np
import pytest
from dynamic.cases import chain, peak_memory, quietly
from statistics_help import assert_close, assert_coverage, assert_mean
from tiers import validation

from rarely import (
    AdaptiveSplitting,
    FixedEffort,
    FixedSplitting,
    Hitting,
    LastParticle,
    MonteCarlo,
    gallery,
    theory,
)

pytestmark = pytest.mark.slow

WALK, QUEUE = gallery.get("drifted-walk"), gallery.get("mm1-overflow")
SHORT_WALK = gallery.get("drifted-walk", threshold=3.0)
LEVELS = np.linspace(1, 12, 29)[1:-1]
QUEUE_LEVELS = range(2, 40, 2)
QUEUE_CHANCES = [(2**low - 1) / (2**high - 1) for low, high in pairwise([1, *QUEUE_LEVELS, 40])]


def assert_variance(samples, exact):
    """Within 25%, for samples that are nearly normal."""
    assert_close(np.var(samples, ddof=1), exact * math.sqrt(2 / (len(samples) - 1)), exact, resolves=0.25)


@pytest.mark.validation
def test_fixed_effort_has_the_variance_of_cerou_del_moral_le_gland_and_lezaud():
    reached = [1.0, *(gallery.get("drifted-walk", threshold=level).exact for level in LEVELS), WALK.exact]
    chances = np.divide(reached[1:], reached[:-1])
    runs = quietly(WALK.event, FixedEffort(100, LEVELS), runs=520).runs
    assert_variance(np.log(runs), theory.fixed_effort_variance(chances, particles=100))


@pytest.mark.validation
def test_adaptive_splitting_has_the_variance_of_cerou_and_guyader():
    runs = quietly(WALK.event, AdaptiveSplitting(100, keep=0.5), runs=520).runs
    assert_variance(np.log(runs), theory.adaptive_variance(WALK.exact, keep=0.5, particles=100))


@pytest.mark.validation
def test_the_last_particle_has_the_variance_of_a_poisson_count():
    runs = quietly(SHORT_WALK.event, LastParticle(20), runs=520).runs
    assert_variance(np.log(runs), -20 * math.log(SHORT_WALK.exact) * math.log1p(-1 / 20) ** 2)


def test_fixed_splitting_has_the_variance_of_lagnoux_and_stays_under_her_bounds():
    design = (QUEUE_CHANCES, 4)
    errors = quietly(QUEUE.event, FixedSplitting(200, QUEUE_LEVELS, 4), runs=600).runs / QUEUE.exact - 1
    assert_mean(errors + 1, 1.0)
    assert_variance(errors, theory.branching_variance(*design, particles=200))
    for miss in 0.3, 0.5, 0.8:
        assert np.mean(abs(errors) >= miss) <= theory.deviation_bound(miss, *design, particles=200) < 1.5


@pytest.mark.validation
def test_roulette_cuts_the_cost_threefold():
    def cost(roulette):
        levels = np.arange(1.35, 11.9, math.log(2) / 2)
        result = quietly(WALK.event, FixedSplitting(100, levels, 2, roulette), runs=300)
        return np.var(result.runs / WALK.exact, ddof=1) * result.calls

    assert cost(False) > 3 * cost(True)


@pytest.mark.parametrize(
    "method",
    [
        MonteCarlo(1000),
        FixedEffort(300, [1.5, 2.0, 2.5]),
        FixedEffort(300, [1.5, 2.0, 2.5], "redraw"),
        AdaptiveSplitting(300, keep=0.7),
        validation(LastParticle(40)),
        FixedSplitting(500, [1.5, 2.0, 2.5], 2.7, roulette=True),
    ],
    ids=repr,
)
def test_the_interval_of_a_single_run_holds(method):
    intervals = [quietly(SHORT_WALK.event, method, runs=1, seed=seed).interval() for seed in range(300)]
    held = sum(low <= SHORT_WALK.exact <= high for low, high in intervals)
    assert_coverage(held, 300, low=0.95, high=0.98)


def test_the_memory_of_adaptive_splitting_does_not_grow_with_the_length_of_a_path():
    def walk(spread):
        model = chain(lambda x, t, z: (x[0] - x[1] ** 2 + x[1] * z, x[1]), (1.0, spread), "compiled")
        return Hitting(model, lambda x: x[0], above=3.0, before=0.0)

    short, long = (peak_memory(walk(spread), AdaptiveSplitting(1000, 0.5)) for spread in (0.2, 0.01))
    assert long < 1.2 * short


def test_the_memory_of_fixed_splitting_does_not_grow_with_the_tree():
    event = gallery.get("mm1-overflow", capacity=8).event
    small, large = (
        peak_memory(event, FixedSplitting(1000, [2, 4, 6], [30, factor, 4])) for factor in (300, 2400)
    )
    assert large < 1.5 * small
