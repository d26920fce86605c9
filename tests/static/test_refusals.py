"""Wrong calls, scores that fail, and events out of reach: the work stops, and says why."""

import math

import numpy as np
import pytest
from dynamic.cases import every_mode, quietly
from scipy import stats
from statistics_help import assert_right
from tiers import validation

from rarely import (
    AdaptiveSplitting,
    Bump,
    FixedEffort,
    Genealogical,
    ImportanceSampling,
    LastParticle,
    ModelError,
    MonteCarlo,
    NormalMixture,
    Sampler,
    SlowModeNotice,
    Static,
    estimate,
)

every_method = pytest.mark.parametrize(
    "method", [None, MonteCarlo(10**4), AdaptiveSplitting(100), FixedEffort(100, (0.5,)), LastParticle(50)]
)


def first(x):
    return x.T[0]


def normal(rng):
    return rng.standard_normal()


def density(x):
    return -(x[0] ** 2) / 2


@pytest.mark.parametrize(
    ("inputs", "error", "message"),
    [
        (0, ValueError, "inputs must be at least 1"),
        (2.5, TypeError, "whole number"),
        (10**6, ValueError, "at most 100,000"),
        ([], ValueError, "at least one"),
        ("norm", TypeError, "a dimension, a list or a dict of frozen"),
        ([stats.norm(), stats.gamma], TypeError, r"inputs\[1\] is not frozen"),
        ([1.0, 2.0], TypeError, r"inputs\[0\] must be a frozen"),
        (stats.multivariate_normal, TypeError, "not frozen"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), ValueError, "singular"),
        (stats.multivariate_normal([0, 0], [[1, 0.5], [0, 1]]), ValueError, "not symmetric"),
        (stats.multivariate_t([0, 0]), TypeError, "Sampler"),
    ],
)
def test_wrong_inputs(inputs, error, message):
    with pytest.raises(error, match=message):
        Static(inputs, first, above=1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Static(1, first), TypeError, "exactly one"),
        (lambda: Static(1, first, above=1, below=0), TypeError, "exactly one"),
        (lambda: Static(1, None, above=1), TypeError, "score must be a function"),
        (lambda: Static(1, first, above=1, mode="fast"), ValueError, "mode must be"),
        (lambda: Sampler(normal, kernel=density), TypeError, r"kernel\(x, rng\)"),
        (lambda: Bump((1, 2), axes=[(1,)], spreads=[1]), ValueError, "one number for each input"),
        (lambda: Bump((1, 2), axes=[(1, 0)]), ValueError, "one of spreads for each"),
        (lambda: Bump((1, math.nan)), ValueError, "finite"),
        (lambda: Bump((1,), spread=0), ValueError, "positive"),
        (lambda: NormalMixture([Bump((1,)), Bump((1, 2))]), ValueError, "one length"),
    ],
)
def test_wrong_descriptions(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("inputs", "method", "error", "message"),
    [
        (2, Genealogical(10, alpha=1), TypeError, "not for Static"),
        (1000, AdaptiveSplitting(10**7), ValueError, "particles times inputs must be at most"),
        (2, FixedEffort(10, (2, 1)), ValueError, "must increase"),
        (2, AdaptiveSplitting(10, proposal=[stats.norm()]), TypeError, "takes no proposal"),
        (2, ImportanceSampling(10, [stats.norm()]), ValueError, "has 1 inputs, where the event has 2"),
        (2, ImportanceSampling(10, NormalMixture([Bump((1,))])), ValueError, "has 1 inputs"),
        (1, ImportanceSampling(10, first), TypeError, "proposal must be"),
        (1, ImportanceSampling(10, [stats.poisson(3)]), ValueError, "discrete where the inputs are"),
        (1, ImportanceSampling(10, Sampler(normal)), TypeError, "log_density of the proposal"),
        (Sampler(normal), ImportanceSampling(10, [stats.norm()]), TypeError, "log_density of the inputs"),
        (Sampler(normal), LastParticle(10), TypeError, "a log_density or a kernel"),
        (
            Sampler(normal, density),
            ImportanceSampling(10, NormalMixture([Bump((1,))])),
            TypeError,
            "own units",
        ),
    ],
)
def test_methods_that_do_not_fit(inputs, method, error, message):
    with pytest.raises(error, match=message):
        estimate(Static(inputs, first, above=3, mode="python"), method)


@every_mode
@every_method
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_failing_score_is_named_with_its_inputs(mode, method):
    with pytest.raises(ModelError, match=r"score failed for the state array\(\[[2-9].*NaN"):
        estimate(Static(1, lambda x: x.T[0] + 0 * np.sqrt(2 - x.T[0]), above=4, mode=mode), method, seed=1)
    with pytest.raises(ModelError, match=r"score.* failed for the state .*IndexError"):
        estimate(Static(1, lambda x: x.T[3], above=4, mode=mode), method, seed=1)


@every_mode
def test_a_score_of_the_wrong_shape(mode):
    with pytest.raises(ModelError, match=r"one real number|numbers of shape \(5,\)"):
        estimate(Static(2, lambda x: x, above=4, mode=mode), MonteCarlo(5))


def test_a_score_may_fail_where_inputs_are_far_less_likely_than_the_event():
    event = Static(2, lambda x: x[0] + 0 * math.sqrt(6.5 - x[1]), above=5, mode="python")
    assert_right(estimate(event, rtol=0.04, seed=2), stats.norm.sf(5))


@pytest.mark.slow
@every_mode
@pytest.mark.parametrize("method", [None, MonteCarlo(10**4), AdaptiveSplitting(10**4), LastParticle(10**4)])
def test_a_flat_score(mode, method):
    result = quietly(Static(1, lambda x: 0 * x.T[0], above=1, mode=mode), method, seed=3)
    assert result.probability == 0
    high = result.interval()[1]
    assert 0 < high < 1e-3 if isinstance(result.method, MonteCarlo) else high == 1
    assert "never rose" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, AdaptiveSplitting(100, keep=0.5), LastParticle(50)])
@pytest.mark.parametrize("mode", [validation("compiled"), "vectorized"])
def test_events_out_of_reach(mode, method):
    for event, highest in [
        (Static([stats.uniform()], first, above=2, mode=mode), "1,"),
        (Static(1, lambda x: -np.exp(-x.T[0]), above=0, mode=mode), "-"),
    ]:
        result = quietly(event, method, seed=4)
        assert result.probability == 0
        assert f"highest score seen was {highest}" in result.warnings[0]


@pytest.mark.parametrize("method", [None, AdaptiveSplitting(200, keep=0.5), LastParticle(100)])
def test_chains_that_do_not_mix_are_flagged(method):
    sluggish = Sampler(normal, kernel=lambda x, rng: x if rng.random() > 1e-5 else rng.standard_normal(1))
    result = quietly(Static(sluggish, first, above=4), method, runs=2, seed=5)
    assert any("do not mix" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (Sampler(lambda rng: 1 / 0, density), "sample failed: ZeroDivisionError"),
        (Sampler(lambda rng: np.ones(rng.integers(1, 3)), density), "of one length"),
        (Sampler(lambda rng: math.nan, density), "sample failed .*NaN"),
        (Sampler(normal, lambda x: -math.inf), "log_density failed .*-inf"),
        (Sampler(normal, kernel=lambda x, rng: None), "kernel failed .*next inputs"),
        (Sampler(normal, kernel=lambda x, rng: x * math.nan), "kernel failed .*NaN"),
        (Sampler(lambda rng: rng.integers(9), kernel=lambda x, rng: x + 0.5), "let sample return floats"),
    ],
)
@pytest.mark.filterwarnings("ignore::rarely.SlowModeNotice")
@pytest.mark.parametrize("mode", ["auto", "python"])
def test_a_failing_sampler(sampler, message, mode):
    with pytest.raises(ModelError, match=message):
        estimate(Static(sampler, first, above=8, mode=mode), AdaptiveSplitting(50), seed=6)


def test_randomness_from_elsewhere_is_seeded_or_flagged():
    own = np.random.default_rng(1)
    with pytest.warns(SlowModeNotice):
        noisy = quietly(Static(1, lambda x: x[0] + np.random.normal(), above=1), MonteCarlo(50), runs=1)
    assert "np.random.normal" in noisy.warnings[0]
    private = Static(Sampler(lambda rng: own.normal()), first, above=1, mode="python")
    assert quietly(private, MonteCarlo(50), runs=1).warnings[-1].startswith("sample takes randomness")
    shared = Static(Sampler(lambda rng: np.random.normal()), first, above=1, mode="python")
    assert len({estimate(shared, MonteCarlo(500), runs=2, seed=7).log10 for _ in range(2)}) == 1
