"""Rounding in clocks and in moves, and time steps, do not turn a model into another."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from dynamic.cases import chain, quietly, same_bits
from scipy import stats
from statistics_help import assert_right

from rarely import Diffusion, Endpoint, FixedEffort, Genealogical, Hitting, Jump, ModelError, MonteCarlo

MODES = [pytest.param("compiled", marks=pytest.mark.slow), "vectorized", "python"]


def up_and_down(x):
    return 1.0, 4.0


def climbed(unit, start, top, mode):
    event = Hitting(Jump(up_and_down, [unit, -unit], start, mode=mode), above=top, before=0.0)
    return quietly(event, FixedEffort(60, top * np.arange(1.5, 9) / 10), runs=2)


@pytest.mark.parametrize("mode", MODES)
def test_sums_of_fractions_are_as_in_whole_units(mode):
    units = [
        (0.1, 1.0),
        (np.float32(0.1), 1.0),
        (0.1 + 0.2, 3.0),
        (1 / 3, 10 / 3),
        (math.pi / 10, math.pi),
        (1e-13, 1e-12),
    ]
    whole = climbed(1.0, 1.0, 10.0, mode)
    assert whole.probability > 0
    for unit, top in units[: 1 if mode == "compiled" else None]:
        assert same_bits(climbed(unit, unit, top, mode), whole)


@pytest.mark.slow
def test_the_right_value_in_tenths():
    event = Hitting(Jump(up_and_down, [0.1, -0.1], 0.1), above=1.0, before=0.0)
    assert_right(quietly(event, None, rtol=0.045), 3 / (4**10 - 1))


def test_rates_and_scores_see_the_true_sums():
    def tank(unit):
        model = Jump(lambda x: (1.0, 2.0 * (x[0] > 0)), [(unit, 0), (-unit, 0)], (0, 7 * unit), mode="python")
        return quietly(Endpoint(model, sum, above=8 * unit, time=9), MonteCarlo(200), runs=1)

    assert same_bits(tank(0.1), tank(1))


@pytest.mark.parametrize("single", [np.float32, lambda value: float(np.float32(value))])
def test_a_clock_in_single_precision(single):
    for dt, time, steps in (single(0.1), 1.3, 13), (0.1, single(1.3), 13), (single(1 / 3), 100, 300):
        counter = chain(lambda x, t, z: x + 1, 0, "python", dt=dt)
        for event in Hitting(counter, above=999, within=time), Endpoint(counter, above=0, time=time):
            assert quietly(event, MonteCarlo(1), runs=1).calls == steps
    assert quietly(Hitting(counter, above=999, within=0.99), MonteCarlo(1), runs=1).calls == 2


def relaxing(rate, mode):
    model = Diffusion(lambda x, t: -rate * x, math.sqrt(2 * rate), 0.0, dt=0.01, mode=mode)
    return quietly(Endpoint(model, above=4.0, time=0.2), Genealogical(100, alpha=1.0), runs=1)


@pytest.mark.parametrize("mode", MODES)
def test_a_stiff_drift_is_flagged_with_dt_as_the_cause(mode):
    for rate in 300, 150, 60:
        result = relaxing(rate, mode)
        assert "time-step" in result.flags
        assert "dt=0.01 is too long" in " ".join(result.warnings)
    assert "time-step" not in relaxing(5, mode).flags


@pytest.mark.parametrize(
    ("drift", "is_stiff"),
    [
        (lambda x, t: np.append(-x[:-1], -250 * x[-1]), True),
        (lambda x, t: np.append([x[1], -(90.0**2) * x[0]], -x[2:]), True),
        (lambda x, t: np.append([x[1], -(10.0**2) * x[0]], -x[2:]), False),
        (lambda x, t: -np.sign(x), False),
    ],
)
def test_one_fast_mode_among_many_is_found_and_a_jump_is_not_one(drift, is_stiff):
    model = Diffusion(drift, 1.0, np.zeros(40), dt=0.01, mode="python")
    result = quietly(Endpoint(model, np.sum, above=5.0, time=0.2), Genealogical(10, alpha=0.5), runs=1)
    assert ("time-step" in result.flags) == is_stiff


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("mode", MODES)
def test_a_noise_that_fails_is_named(mode):
    model = Diffusion(lambda x, t: 0 * x, lambda x, t: np.sqrt(x), 0.05, dt=0.1, mode=mode)
    for particles in 50, 5000:
        with pytest.raises(ModelError, match=r"noise failed for the state -.*NaN.*sqrt\(max\(x, 0\)\)"):
            quietly(Endpoint(model, above=3.0, time=1), MonteCarlo(particles), runs=1)


@pytest.mark.parametrize("mode", MODES[:2])
def test_the_score_is_called_a_fixed_number_of_times_a_step_and_the_bridge_still_holds(mode):
    """The mean of 36 coordinates is one Brownian motion."""
    model = Diffusion(lambda x, t: 0.0 * x, 6.0, np.zeros(36), dt=0.25, mode=mode)
    score = np.mean if mode == "compiled" else lambda x: x.mean(axis=1)
    assert_right(
        quietly(Hitting(model, score, above=1.0, within=1), MonteCarlo(4000), runs=1), 2 * stats.norm.sf(1)
    )


def test_a_large_diffusion_costs_calls_in_proportion():
    calls = []
    model = Diffusion(lambda x, t: -x, 1.0, np.zeros(1000), dt=0.01, mode="python")
    event = Hitting(model, lambda x: calls.append(None) or x[0], above=0.1, within=0.02)
    quietly(event, MonteCarlo(1), runs=1)
    assert len(calls) < 1000


@pytest.mark.slow
def test_with_numba_switched_off_every_model_runs_as_plain_python():
    program = """
import warnings, rarely, scipy.stats
warnings.simplefilter("ignore", rarely.SlowModeNotice)
walk = rarely.Markov(lambda x, t, rng: 0.5 * x + rng.normal(), 0.0)
for event in (
    rarely.Hitting(walk, above=3.0, before=-0.1),
    rarely.Endpoint(walk, above=3.0, time=3),
    rarely.SteadyState(walk, above=3.0),
    rarely.Static(2, sum, above=4.0),
    rarely.Static([scipy.stats.expon()], sum, above=6.0),
):
    result = rarely.estimate(event, rtol=0.3, seed=1, paths=3)
    print(result.mode, result.reliable)
"""
    ran = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert ran.stdout.split("\n")[:-1] == ["python True"] * 5, ran.stderr
