import math

import pytest
from dynamic.cases import autoregression, queue
from scipy import stats
from statistics_help import assert_right

from rarely import (
    AdaptiveSplitting,
    Hitting,
    Jump,
    Markov,
    ModelError,
    MonteCarlo,
    ReliabilityWarning,
    Restart,
    SteadyState,
    estimate,
)

QUEUE, CHAIN = queue(), autoregression()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda x, t, rng: x + 0.1 + rng.standard_normal(), "still rising"),
        (lambda x, t, rng: x + rng.standard_normal(), "still spreading"),
        (lambda x, t, rng: 1.5 * x + rng.standard_normal(), "overflowed"),
    ],
)
def test_a_chain_with_no_steady_state(step, cause):
    with pytest.raises(ModelError, match=f"no steady state.*{cause}"):
        estimate(SteadyState(Markov(step, 0.0), above=10.0), seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Restart(500, range(1, 20, 2), 4)])
def test_a_rare_absorbing_state_is_named(method):
    model = Jump(lambda x: (1.0 * (x < 20), 2.0 * (0 < x < 20)), [1, -1], 0)
    with pytest.raises(ModelError, match="the state 20 has no way out"):
        estimate(SteadyState(model, above=20), method, seed=2)


@pytest.mark.slow
def test_a_counter_in_the_state_does_no_harm():
    model = Jump(lambda x: (1.0, 2.0 * (x[0] > 0)), [(1, 1), (-1, 0)], (0, 0))
    assert_right(estimate(SteadyState(model, lambda x: x[0], above=10), rtol=0.04, seed=3), 2.0**-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "score", [lambda x: x if x > 2 else -math.inf, lambda x: math.inf if x > 3.7 else x, math.floor]
)
def test_sentinels_infinities_and_ties(score):
    assert_right(estimate(SteadyState(CHAIN, score, above=3.0), rtol=0.04, seed=4), stats.norm.sf(3.0))


@pytest.mark.slow
def test_a_flat_score():
    with pytest.warns(ReliabilityWarning, match="never rose"):
        result = estimate(SteadyState(CHAIN, lambda x: 0.0, above=1.0), seed=5)
    assert result.probability == 0 < result.interval()[1] < 1


@pytest.mark.validation
def test_out_of_reach():
    with pytest.warns(ReliabilityWarning, match="highest score seen was 5,"):
        assert estimate(SteadyState(QUEUE, lambda x: min(x, 5), above=6), seed=6).probability == 0


@pytest.mark.slow
def test_nan_names_the_state():
    with pytest.raises(ModelError, match="score failed for the state"):
        estimate(SteadyState(CHAIN, lambda x: math.nan if x > 3.5 else x, above=5.0), seed=7)


def test_an_exploding_population():
    with pytest.raises(ValueError, match="exploding"):
        estimate(SteadyState(QUEUE, above=30), Restart(100, range(1, 30), 20), seed=8)


@pytest.mark.parametrize("method", [None, MonteCarlo(100)])
def test_a_small_budget_is_kept(method):
    with pytest.warns(ReliabilityWarning) as caught:
        result = estimate(SteadyState(QUEUE, above=30), method, max_calls=200_000, seed=9)
    assert result.calls <= 200_000
    assert any("max_calls" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Restart(0, [1], 2), ValueError, "particles"),
        (lambda: Restart(9, [1, 3, 2], 2), ValueError, "sorted"),
        (lambda: Restart(9, [1, 2], 0.5), ValueError, "at least 1"),
        (lambda: Restart(9, [1, 2, 3], [2]), ValueError, "one for each"),
        (lambda: Restart(9, [1], 2, window=0), ValueError, "window"),
        (lambda: Restart(9, [1], 2, burn_in=-1), ValueError, "burn_in"),
        (lambda: estimate(SteadyState(QUEUE, above=5), Restart(9, [7], 2)), ValueError, "past the threshold"),
        (lambda: estimate(SteadyState(QUEUE, above=5), AdaptiveSplitting(9)), TypeError, "SteadyState"),
        (lambda: estimate(Hitting(QUEUE, above=5, within=1), Restart(9, [2], 2)), TypeError, "Hitting"),
        (
            lambda: estimate(SteadyState(QUEUE, above=5), Restart(9, [2], 2, lookahead=(1, 1))),
            ValueError,
            "2 weights",
        ),
    ],
)
def test_a_wrong_call(call, error, words):
    with pytest.raises(error, match=words):
        call()
