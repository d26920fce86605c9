"""Extinction, mass deaths, underflow and other things that go wrong between the steps."""

import math

import numpy as np
import pytest
from dynamic.cases import (
    TOO_FEW_FOR_LANES,
    chain,
    climb_or_die,
    driven,
    every_mode,
    gaussian_walk,
    modes,
    quietly,
    sharply,
    splitters,
)
from scipy import stats
from statistics_help import assert_close, assert_mean, assert_right
from tiers import slow, validation

from rarely import (
    AdaptiveSplitting,
    Endpoint,
    FixedEffort,
    Genealogical,
    Hitting,
    ImportanceSampling,
    LastParticle,
    Markov,
    theory,
)
from rarely.smc import resampling as selection

JUST_UNDER_ONE = np.nextafter(1.0, 0.0)


@modes(compiled=validation, vectorized=validation, python=slow)
def test_extinct_runs_count_as_zero(mode):
    chance = 0.1 if mode == "compiled" else 0.2
    event = Hitting(climb_or_die(chance, mode), above=3, before=-1)
    result = sharply(event, FixedEffort(10, [1, 2]))
    assert_right(result, chance**3)
    assert_mean(result.runs == 0, theory.extinction_probability([chance] * 3, particles=10), resolves=0.15)


@modes(python=slow)
@pytest.mark.parametrize("keep", [0.2, 0.5, 0.9, None])
def test_several_killed_at_once(mode, keep):
    steps = {"compiled": 100, "vectorized": 50, "python": 20}[mode]
    event = Hitting(climb_or_die(0.9, mode), above=steps, before=-1)
    method = LastParticle(2000) if keep is None else AdaptiveSplitting(2000, keep)
    assert_right(sharply(event, method), 0.9**steps)


@modes(python=validation)
def test_a_jump_over_several_levels(mode):
    leaps = chain(lambda x, t, u: (x + 4) * (u < 0.4) - 1, 0, mode, "uniform")
    for method in splitters(1000, range(1, 9), 1.3):
        assert_right(sharply(Hitting(leaps, above=9, before=-1), method), 0.4**3)


@modes(python=slow)
@pytest.mark.parametrize("threshold", [28.0, 40.0])
def test_weights_too_small_for_a_float(mode, threshold):
    def shifted(x, t, z):
        return x + z + threshold, -threshold * (z + threshold / 2)

    event = Endpoint(gaussian_walk(mode), above=threshold, time=1)
    result = sharply(event, ImportanceSampling(TOO_FEW_FOR_LANES, driven(shifted, "normal", mode)))
    exact = stats.norm.logsf(threshold) / math.log(10)
    assert_close(10 ** (result.log10 - exact), result.relative_error, 1.0)
    low, high = result.log10_interval()
    assert result.log10 - 0.1 < low < result.log10 < high < result.log10 + 0.1
    assert f"e{math.floor(exact)}" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [FixedEffort(20_000, range(1, 1150)), validation(AdaptiveSplitting(20_000, 0.6))]
)
def test_splitting_down_to_a_probability_too_small_for_a_float(method):
    result = quietly(Hitting(climb_or_die(0.5, "compiled"), above=1150, before=-1), method, runs=1)
    assert result.probability == 0
    assert_close(
        result.log10, math.sqrt(1150 / 20_000) / math.log(10), 1150 * math.log10(0.5), resolves=0.002
    )
    assert 0 < result.relative_error < math.inf


@modes(compiled=validation, python=slow)
@pytest.mark.parametrize("every", [1, 3, 10])
def test_selection_at_every_step_at_some_or_at_none(mode, every):
    threshold = {"compiled": 12.0, "vectorized": 8.0, "python": 4.0}[mode]
    event = Endpoint(gaussian_walk(mode), above=threshold, time=10)
    method = Genealogical(10_000 if mode == "python" else 200_000, alpha=threshold / 12, every=every)
    assert_right(sharply(event, method), stats.norm.sf(threshold / math.sqrt(10)))


@pytest.mark.parametrize("offset", [0.0, 0.5, JUST_UNDER_ONE])
@pytest.mark.parametrize(
    "weights", [[0.1] * 10 + [0.0], [0.0, 0.0] + [0.1] * 10, [1 / 3, 0.0, 1 / 3, 1e-300, 0.0]]
)
def test_rounding_never_picks_a_particle_without_weight(weights, offset):
    weights = np.array(weights)
    for count in 1, 10, 11, 1000:
        points = (offset + np.arange(count)) / count
        for parents in (
            selection.systematic(weights, weights.sum(), count, offset),
            selection.at_points(weights, points),
        ):
            assert len(parents) == count
            assert weights[parents].all()


@pytest.mark.parametrize("scheme", selection.SCHEMES)
def test_each_particle_expects_its_share_of_copies(scheme):
    weights, rng = np.array([0.5, 0.0, 2.2, 0.7, 1.6]), np.random.default_rng(1)
    copies = [
        np.bincount(selection.draw_ancestors(weights, 5, scheme, rng)[0], minlength=5) for _ in range(4000)
    ]
    for column, weight in zip(np.transpose(copies), weights, strict=True):
        assert_mean(column, weight)


@every_mode
def test_one_ancestor_left_is_flagged(mode):
    event = Endpoint(gaussian_walk(mode), above=60.0, time=40)
    for resampling in selection.SCHEMES:
        result = quietly(event, Genealogical(30, alpha=3.0, resampling=resampling), runs=1)
        assert result.probability > 0
        assert result.relative_error > 0.3
        assert not result.reliable
        assert "collapsed" in result.warnings[0]


@modes(compiled=validation, python=slow)
def test_an_error_bar_from_one_small_run_is_positive_or_flagged(mode):
    event = Hitting(chain(lambda x, t, z: x + z - 0.5, 0.5, mode), above=5.0, before=0.0)
    for seed in range(1000 if mode == "compiled" else 100):
        result = quietly(event, AdaptiveSplitting(20, keep=0.1), runs=1, seed=seed)
        low, high = result.interval()
        assert 0 <= low <= result.probability < high <= 1
        assert 0 < result.relative_error < math.inf or (result.probability == 0 and not result.reliable)


def test_a_vectorized_model_gets_batches_of_one_but_never_of_none():
    shapes = set()

    def step(x, t, rng):
        shapes.add(x.shape)
        assert t.shape == x.shape[:1]
        return x + rng.standard_normal(x.shape) - 0.3

    def score(x):
        shapes.add(x.shape)
        return x.sum(axis=1)

    event = Hitting(Markov(step, np.ones(3), mode="vectorized"), score, above=9.0, before=0.0)
    for method in AdaptiveSplitting(10, keep=0.1), *splitters(10, [5, 7], 2):
        assert quietly(event, method, runs=10, paths=3).probability > 0
    assert min(shapes) == (1, 3)
    assert {shape[1:] for shape in shapes} == {(3,)}
