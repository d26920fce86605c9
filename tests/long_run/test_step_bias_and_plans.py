import numpy as np
import pytest
from statistics_help import assert_close, assert_right

import rarely
from rarely import AdaptiveSplitting, FixedSplitting, gallery


def heun_tail(dt):
    """The scheme turns an Ornstein-Uhlenbeck process into an autoregression, whose law is known."""
    from scipy import stats

    variance = 2 * dt * (1 - dt / 2) ** 2 / (1 - (1 - dt + dt**2 / 2) ** 2)
    return stats.norm.sf(2.0 / np.sqrt(variance))


@pytest.mark.validation
def test_step_bias_shows_the_ratio_of_the_two_schemes():
    event = rarely.SteadyState(rarely.Diffusion(lambda x, t: -x, 2**0.5, 0.0, dt=0.8), above=2.0)
    bias = rarely.step_bias(event, rtol=0.02, seed=1)
    assert_close(bias.ratio.value, bias.ratio.error, heun_tail(0.8) / heun_tail(0.4))
    assert bias.ratio.interval()[1] < 1
    assert "too low" in repr(bias)
    assert "time-step" in bias.coarse.flags and bias.ratio.reliable and "too long for the drift" in repr(bias)


def test_step_bias_is_for_diffusions():
    with pytest.raises(TypeError, match="Diffusion"):
        rarely.step_bias(gallery.get("mm1-overflow").event)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "parameters"), [("mm1-overflow", {}), ("drifted-walk", {"threshold": 5})])
def test_a_plan_and_a_pilot_give_a_method(name, parameters):
    problem = gallery.get(name, **parameters)
    pilot = rarely.estimate(problem.event, AdaptiveSplitting(2000), runs=1, seed=2)
    plan = rarely.plan(pilot.probability, budget=1e6)
    method = FixedSplitting.from_plan(plan, pilot)
    assert (method.particles, len(method.levels)) == (plan.particles, plan.thresholds)
    result = rarely.estimate(problem.event, method, runs=1, seed=3)
    assert_right(result, problem.exact, resolves=0.3)
    assert plan.relative_error / 1.5 < result.relative_error < 1.5 * plan.relative_error


def test_from_plan_needs_a_plan_and_a_result():
    with pytest.raises(TypeError, match="Plan"):
        FixedSplitting.from_plan(1e-9, None)
