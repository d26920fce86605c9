"""With a coarse step, the papers' diffusions come within a few percent of their exact answers."""

import math

import numpy as np
import pytest
from dynamic.cases import assert_mean_is, quietly, sharply
from statistics_help import assert_right
from tiers import validation

from rarely import FixedEffort, FixedSplitting, gallery

pytestmark = pytest.mark.slow

OU_DURATIONS = {1: 3.869097, 2: 14.01477, 3: 20.35453, 4: 23.70264}


def ou_levels(b, factor):
    """Where the exact probability has fallen by about this factor again."""
    grid = np.linspace(0.11, b, 400)
    logs = np.array([gallery.get("ou-exit", b=level).exact_log10 for level in grid])
    return grid[np.flatnonzero(np.diff(-logs // math.log10(factor)))]


@pytest.mark.validation
def test_drifted_brownian_motion_is_within_2_percent_with_a_coarse_step():
    problem = gallery.get("drifted-brownian", dt=0.05)
    method = FixedSplitting(50_000, np.arange(1.7, 11.9, math.log(4) / 2), 4, roulette=True)
    assert_right(sharply(problem.event, method, rtol=0.0095), problem.exact, resolves=0.02)


@pytest.mark.parametrize("b", [1, validation(2), validation(3), validation(4)])
def test_ornstein_uhlenbeck_exits_are_within_3_percent(b):
    problem = gallery.get("ou-exit", b=b)
    result = sharply(problem.event, FixedSplitting(50_000, ou_levels(b, 3), 3, roulette=True), rtol=0.014)
    assert_right(result, problem.exact, resolves=0.03)
    assert_mean_is(result.duration, OU_DURATIONS[b], resolves=0.03)


def test_880_runs_of_8_particles_pool_by_their_weight():
    result = quietly(gallery.get("ou-exit", b=4).event, FixedEffort(8, ou_levels(4, 2)), runs=880)
    low, high = result.duration.interval()
    assert 0.5 * OU_DURATIONS[4] < low < OU_DURATIONS[4] < high < 1.5 * OU_DURATIONS[4]
