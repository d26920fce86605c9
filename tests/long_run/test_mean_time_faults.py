import math

import pytest
from dynamic.cases import queue
from statistics_help import assert_close

from rarely import (
    AdaptiveSplitting,
    ImportanceSampling,
    Jump,
    Markov,
    ModelError,
    ReliabilityWarning,
    Restart,
    mean_time,
)

QUEUE = queue()


@pytest.mark.validation
def test_a_state_with_no_way_out_makes_the_time_infinite():
    model = Jump(lambda x: (1.0 * (x > 0), 1.0 * (x > 0)), [1, -1], 3)
    with pytest.warns(ReliabilityWarning, match="state 0, which has no way out"):
        assert mean_time(model, above=6, seed=1).value == math.inf


@pytest.mark.validation
def test_a_threshold_out_of_reach():
    with pytest.warns(ReliabilityWarning, match="highest score seen was 5, so the mean time is unknown"):
        assert mean_time(QUEUE, lambda x: min(x, 5), above=6, seed=2).value == math.inf


@pytest.mark.slow
def test_a_model_that_runs_away():
    with pytest.raises(ModelError, match="probably infinite"):
        mean_time(Markov(lambda x, t, rng: 1.5 * x - rng.random(), 0.0), above=5.0, seed=3)


@pytest.mark.slow
def test_a_second_well_is_not_passed_over():
    def rates(x):
        return (2.0, 1.0) if 20 <= x < 40 else (1.0, 2.0 * (x > 0))

    with pytest.raises(ModelError, match="another well"):
        mean_time(Jump(rates, [1, -1], 0), above=70, seed=4)


@pytest.mark.slow
def test_a_model_that_ages_is_flagged():
    def step(x, t, rng):
        return 0.9 * x + 1e-8 * t + math.sqrt(0.19) * rng.standard_normal()

    with pytest.warns(ReliabilityWarning, match="changes with time"):
        assert not mean_time(Markov(step, 0.0), above=6.0, rtol=0.3, seed=5).reliable


@pytest.mark.slow
def test_a_parameter_drawn_at_the_start_is_flagged():
    model = Markov(
        lambda x, t, rng: ((x[0] + 1) * (rng.random() < x[1]), x[1]), lambda rng: (0, rng.uniform(0.4, 0.5))
    )
    with pytest.warns(ReliabilityWarning, match="Number 1 of the state"):
        mean_time(model, lambda x: x[0], above=25, rtol=0.5, seed=6)


@pytest.mark.parametrize("max_calls", [100, 50_000])
def test_a_small_budget_is_kept(max_calls):
    with pytest.warns(ReliabilityWarning) as caught:
        found = mean_time(QUEUE, above=30, rtol=0.05, max_calls=max_calls, seed=7)
    assert found.calls <= max_calls
    assert any(f"max_calls={max_calls:,}" in str(warning.message) for warning in caught)


@pytest.mark.validation
def test_a_budget_is_shared_out_when_the_accuracy_is_beyond_it():
    with pytest.warns(ReliabilityWarning, match="not 0.1%"):
        found = mean_time(QUEUE, above=30, rtol=0.001, max_calls=3 * 10**7, seed=8)
    assert_close(found.value, found.error, 2.0**31 - 32)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, TypeError, "exactly one"),
        ({"above": 5, "below": 1}, TypeError, "exactly one"),
        ({"above": 5, "rtol": 0}, ValueError, "rtol"),
        ({"above": 5, "max_steps": 0}, ValueError, "max_steps"),
        ({"above": 5, "method": Restart(9, [2], 2)}, TypeError, "SteadyState"),
        ({"above": 5, "method": ImportanceSampling(9, lambda x: (2.0, 1.0))}, TypeError, "no proposal"),
        ({"above": 1, "method": AdaptiveSplitting(9)}, ValueError, "would be ignored"),
    ],
)
def test_a_wrong_call(options, error, words):
    with pytest.raises(error, match=words):
        mean_time(QUEUE, **options)
