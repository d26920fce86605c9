"""Compiled functions give what the user's own give, or the model runs as plain Python and says why."""

import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from dynamic.cases import quietly, same_bits
from scipy import stats
from statistics_help import assert_right

import rarely
from rarely import Endpoint, Genealogical, Jump, Markov, ModelError, MonteCarlo, SlowModeNotice, Static

PARAMETERS = {"drift": 0.5, "steps": 2, "by_phase": {0: 1, 1: 0.25}, "table": np.arange(3.0), "name": "walk"}
RECORD = np.zeros(1, [("drift", float)])[0]


def doubled(z):
    """Numba ignores the keyword, and gives z."""

    def kick(z, scale=1.0):
        return scale * z

    return kick(z, scale=2.0)


def kicked(x, t, rng):
    return x + doubled(rng.standard_normal())


def walk(step, above=4.0, time=4, **options):
    return Endpoint(Markov(step, 0.0, **options), above=above, time=time)


def end_of(step, time=1):
    result = quietly(walk(step, -99.0, time, mode="compiled"), MonteCarlo(1), runs=1, paths=1)
    return result.paths[0].states[-1]


def test_a_step_that_numba_changes_runs_as_plain_python():
    method = Genealogical(12_000, alpha=0.25)
    with pytest.warns(SlowModeNotice, match=f"step \\(line {kicked.__code__.co_firstlineno} of"):
        result = quietly(walk(kicked), method, runs=1)
    assert (result.mode, result.reliable) == ("python", True)
    assert_right(result, stats.norm.sf(1))
    with pytest.raises(ModelError, match=r"step .* is not the function that Python runs"):
        quietly(walk(kicked, mode="compiled"), method, runs=1)


@pytest.mark.slow
def test_the_same_untuned_and_far_out():
    with pytest.warns(SlowModeNotice, match="step"):
        assert_right(quietly(walk(kicked, above=16.0), None, rtol=0.045), stats.norm.sf(4))


def only_deep(x, t, rng):
    z = rng.standard_normal()
    return x + (doubled(z) if x > 9 else z)


def only_seldom(x, t, rng):
    return x + rng.standard_normal() + (doubled(4.0) if rng.random() < 1e-7 else 0.0)


def test_a_difference_at_deep_states_alone_is_found_and_nothing_of_that_work_is_kept(tmp_path):
    def solved(mode, **options):
        return quietly(walk(only_deep, 12.0, 12, mode=mode), Genealogical(200, alpha=1.0), runs=2, **options)

    for _ in "begun", "resumed":
        with pytest.warns(SlowModeNotice, match="step"):
            result = solved("auto", checkpoint=tmp_path)
        assert result.mode == "python"
        assert same_bits(result, solved("python"))
    with ThreadPoolExecutor(2) as executor, pytest.warns(SlowModeNotice, match="step"):
        assert same_bits(result, solved("auto", executor=executor))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "event"),
    [
        ("step", walk(only_seldom)),
        ("step", walk(lambda x, t, rng: x + doubled(rng.gamma(2.0) + rng.choice([0, 1], p=[0.5, 0.5])))),
        ("start", Endpoint(Markov(lambda x, t, rng: x, lambda rng: doubled(rng.normal())), above=1, time=1)),
        ("score", Endpoint(Markov(lambda x, t, rng: x + rng.normal(), 0.0), doubled, above=1, time=1)),
        ("drift", Endpoint(rarely.Diffusion(lambda x, t: doubled(-x), 1.0, 0.0, dt=0.01), above=0, time=1)),
        ("rates", Endpoint(Jump(lambda n: (1.0, doubled(1e-13)), [1, -1], 0), above=1, time=1)),
        ("score", Static(1, lambda x: doubled(x[0]), above=1.0)),
        ("sample", Static(rarely.Sampler(lambda rng: doubled(rng.normal())), lambda x: x[0], above=1.0)),
    ],
)
def test_every_function_is_compared_and_named(name, event):
    with pytest.warns(SlowModeNotice, match=f"compiled by Numba, {name} "):
        assert quietly(event, MonteCarlo(50), runs=1).mode == "python"


WEIGHTS = np.linspace(0.1, 0.7, 300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "start", "score"),
    [
        (lambda x, t, rng: x + rng.normal(0, 1, 300), np.zeros(300), lambda x: np.sum(x - np.mean(x))),
        (lambda x, t, rng: x + 0.1 * (rng.random() < 0.5), WEIGHTS, lambda x: np.floor(np.sum(x) + 1e-13)),
        (lambda x, t, rng: np.float32(x * 0.9 + rng.uniform(-1, 1)), np.float32(0.3), lambda x: x * 0.1),
        (lambda x, t, rng: x + 1 / (1 + math.exp(800 * rng.random())), 0.0, None),
        (lambda x, t, rng: x + rng.poisson(3.0) + rng.integers(5) + rng.permutation(3)[0], 0, None),
    ],
)
def test_rounding_and_the_limits_of_floats_raise_no_alarm(step, start, score):
    event = Endpoint(Markov(step, start, mode="compiled"), score, above=0.0, time=20)
    assert quietly(event, MonteCarlo(200), runs=5).mode == "compiled"


@numba.njit("int64(float64)")
def cut(z):
    return z


@numba.njit(locals={"whole": numba.int64})
def cut_inside(z):
    whole = z
    return whole


@numba.njit(error_model="numpy")
def reciprocal(z):
    return 1.0 / z


def test_a_users_own_compile_options_are_kept():
    def step(x, t, rng):
        return x + cut(1.75) + 10 * cut_inside(2.5) + 100 * min(reciprocal(x), 3.0)

    assert end_of(step) == step(0.0, 0.0, None) == 321


@pytest.mark.slow
def test_a_step_and_a_score_with_signatures_of_their_own():
    @numba.njit(numba.float64(numba.float64, numba.float64, numba.typeof(np.random.default_rng())))
    def step(x, t, rng):
        return x + rng.standard_normal()

    event = Endpoint(Markov(step, 0.0, mode="compiled"), cut, above=0.1, time=1)
    assert_right(quietly(event, MonteCarlo(20_000), runs=1), stats.norm.sf(1))


def hill(n):
    return 2.0 * n**4 / (50000**4 + n**4)


@pytest.mark.filterwarnings("ignore::rarely.SlowModeNotice")
def test_whole_numbers_do_not_wrap():
    event = Endpoint(Jump(lambda n: (hill(n),), [1], 66_000), above=66_003, time=1)
    assert_right(quietly(event, MonteCarlo(8000), runs=1), stats.poisson.sf(2, hill(66_000)))


@pytest.mark.parametrize(
    ("mode", "start", "rates"),
    [
        ("vectorized", 66_000, lambda n: (hill(n),)),
        ("vectorized", np.array([66_000]), lambda x: hill(np.maximum(x, 0))),
        ("python", np.array([66_000]), lambda x: (hill(x[0]),)),
        pytest.param("auto", np.array([66_000]), lambda x: (hill(x.sum()),), marks=pytest.mark.slow),
    ],
)
def test_an_overflow_that_numpy_has_too_is_refused(mode, start, rates):
    event = Endpoint(
        Jump(rates, [1], start, mode=mode), lambda x: x.T[0] if np.ndim(start) else x, above=66_003, time=1
    )
    with (
        pytest.raises(ModelError, match=r"rates has an integer overflow .*n\*\*4"),
        warnings.catch_warnings(action="ignore"),
    ):
        quietly(event, MonteCarlo(20), runs=1)


def test_an_overflow_that_is_never_used_is_let_be():
    model = Jump(lambda n: (np.where(n < 10, n**40, 1.0),), [1], 100, mode="vectorized")
    assert quietly(Endpoint(model, above=101, time=1), MonteCarlo(100), runs=1).reliable


def test_a_dict_of_numbers_is_compiled_and_a_change_to_it_or_to_a_record_is_seen(monkeypatch):
    def step(x, t, rng):
        phase, known = PARAMETERS["by_phase"], PARAMETERS.get("absent", 0.0) + ("drift" in PARAMETERS)
        read = (
            PARAMETERS["drift"] + PARAMETERS["table"][PARAMETERS["steps"]] + phase[int(t)] + phase.get(7, 0)
        )
        return x + read + known + RECORD["drift"]

    assert end_of(step, time=2) == 8.25
    monkeypatch.setitem(PARAMETERS["by_phase"], 1, 10.0)
    assert end_of(step, time=2) == 18
    RECORD["drift"] = 1.0
    assert end_of(step, time=2) == 20


def lookup(x, z):
    return WEIGHTS[300 * (z > 4.5)] + np.sqrt(40 - x)


def line_of(function, offset=1):
    return re.escape(f"at line {function.__code__.co_firstlineno + offset} of {__file__}: `return")


def test_an_error_in_compiled_code_shows_the_users_line():
    def step(x, t, rng):
        return x + 0 * lookup(x, rng.standard_normal()) + 1

    with pytest.raises(ModelError, match=f"step failed .*IndexError: index 300 .*{line_of(lookup)}"):
        quietly(walk(step, time=10), MonteCarlo(10**6), runs=100)
    with pytest.raises(
        ModelError, match=f"step failed for the state 41.0 at time 41: .*NaN, {line_of(lookup)}"
    ):
        quietly(walk(step, time=50), MonteCarlo(1), runs=1)


@pytest.mark.slow
def test_so_does_one_in_a_static_score_and_in_a_function_that_the_user_compiled():
    @numba.njit
    def score(x):
        return x[2]

    with pytest.raises(ModelError, match=f"score failed .*IndexError.*{line_of(score.py_func, 2)}"):
        quietly(Static(2, score, above=1.0), MonteCarlo(10), runs=1)


@pytest.mark.slow
def test_what_fails_only_when_compiled_runs_as_plain_python():
    def step(x, t, rng):
        return x + min(1.0 / (x[0] - 3), 1.0) * (t == 3) + (t < 3)

    event = Endpoint(Markov(step, np.zeros(1)), lambda x: x[0], above=4.0, time=4)
    with pytest.warns(SlowModeNotice, match="ZeroDivisionError"), np.errstate(divide="ignore"):
        assert quietly(event, MonteCarlo(5), runs=1).probability == 1
