"""The slips of a first model are named, and none gives a wrong number with confidence."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import rarely

SEASONS = [0.0, 1.0]
NESTED = [SEASONS, stats.norm()]
RATES = {"drift": 0.1, "law": stats.norm()}


def common(step, mode="python"):
    event = rarely.Endpoint(rarely.Markov(step, 0.0, mode=mode), above=0.3, time=4)
    return rarely.estimate(event, rarely.MonteCarlo(100), runs=1, seed=1)


def reseeds(x, t, rng):
    np.random.seed(0)
    return x + np.random.normal()


def noise(seed=None):
    if seed is not None:
        np.random.seed(seed)
    return np.random.normal()


@pytest.mark.parametrize("step", [reseeds, lambda x, t, rng: x + np.random.default_rng(0).normal()])
def test_a_seed_set_in_the_step_is_flagged(step):
    with pytest.warns(rarely.ReliabilityWarning, match="all particles moved alike"):
        assert not common(step).reliable


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, rng: x + noise(),
        lambda x, t, rng: x + (t > 2) * np.random.default_rng(rng.integers(2**32)).normal(),
    ],
)
def test_sound_seeding_is_not_flagged(step):
    assert common(step).reliable


@pytest.mark.parametrize(
    ("step", "cure"),
    [
        (lambda x, t, rng: x + rng.randn(), "rng.standard_normal"),
        (lambda x, rng, t: x + rng.normal(), "rng comes last"),
        (lambda x, t, rng: x + SEASONS[t % 2], r"int\(t\)"),
        (lambda x, t, rng: x + np.array(SEASONS)[t % 2], r"int\(t\)"),
    ],
)
def test_a_usual_slip_comes_with_its_cure(step, cure):
    with pytest.raises(rarely.ModelError, match=cure):
        common(step)


def test_the_time_is_not_blamed_for_an_index_of_another_kind():
    with pytest.raises(rarely.ModelError, match="not tuple") as raised:
        common(lambda x, t, rng: x + SEASONS[0, 1])
    assert "int(t)" not in str(raised.value)


def test_the_slow_mode_notice_points_at_the_users_line():
    with pytest.warns(rarely.SlowModeNotice) as caught:
        common(lambda x, t, rng: x + np.random.normal(), mode="auto")
    assert caught[0].filename == __file__


def test_the_class_of_a_state_is_not_a_start():
    @dataclass
    class Book:
        loss: float = 0.0

    with pytest.raises(TypeError, match=r"write Book\(\.\.\.\)"):
        rarely.Markov(reseeds, Book)


@pytest.mark.parametrize("side", ["above", "below"])
def test_a_quantile_beyond_every_sample_on_the_likely_side_is_flagged(side):
    event = rarely.Static(1, lambda x: x[:, 0], mode="vectorized", **{side: 0.0})
    with pytest.warns(rarely.ReliabilityWarning, match="rare side, 1e-06"):
        assert not rarely.quantile(event, 0.999999, rtol=0.2, seed=1).reliable


def test_a_likely_quantile_within_the_samples_is_given():
    event = rarely.Static(1, lambda x: x[:, 0], mode="vectorized", below=0.0)
    found = rarely.quantile(event, 0.95, rarely.MonteCarlo(2000), rtol=0.1, seed=1)
    low, high = found.interval(0.9999)
    assert found.reliable and low < stats.norm.ppf(0.95) < high


def test_what_to_draw_of_a_path_must_be_a_function():
    with pytest.raises(TypeError, match=r"of must be a function of\(path\)"):
        rarely.plots.paths(common(lambda x, t, rng: x + rng.normal()), of="loss")


def halved(n):
    return 2**-n


@pytest.mark.parametrize(
    ("step", "cure"),
    [
        (lambda x, t, rng: x + NESTED[0][int(t) % 2], "`NESTED` is a list"),
        (lambda x, t, rng: x + RATES["drift"], "`RATES` is a dict"),
        (lambda x, t, rng: x + halved(int(t) + 2), "make the base a float"),
        (lambda x, t, rng: x + (int(t) + 2) ** -1, "make the base a float"),
    ],
)
def test_what_numba_cannot_do_as_python_does_runs_in_python_and_names_the_cure(step, cure):
    with pytest.warns(rarely.SlowModeNotice, match=cure):
        assert common(step, mode="auto").probability == 1


@pytest.mark.slow
def test_a_negative_power_of_a_float_is_compiled():
    assert common(lambda x, t, rng: x + 2.0 ** -int(t) + (t + 1) ** -2, mode="auto").mode == "compiled"


def test_a_start_in_before_is_named_as_a_cause_of_no_hit():
    walk = rarely.Markov(lambda x, t, rng: x + rng.normal(), 0.0, mode="python")
    with pytest.warns(rarely.ReliabilityWarning, match="already in `before`"):
        rarely.estimate(rarely.Hitting(walk, above=3, before=0), rarely.MonteCarlo(10), runs=1, seed=1)


@pytest.mark.slow
def test_a_list_of_numbers_is_compiled_and_a_change_to_it_is_seen():
    table = [1, 0.5]
    model = rarely.Markov(lambda x, t, rng: x + table[int(t) % 2], 0.0, mode="compiled")
    for table[1], final in (0.5, 3.0), (2.0, 6.0):
        result = rarely.estimate(
            rarely.Endpoint(model, above=1.0, time=4), rarely.MonteCarlo(50), runs=1, paths=1
        )
        assert result.paths[0].states[-1] == final
