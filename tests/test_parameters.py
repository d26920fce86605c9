"""A new value of a parameter compiles nothing and is never stale; what must be constant stays so."""

import gc
import math
import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple

import numba
import numpy as np
import pytest
from dynamic.cases import quietly, same_bits
from numba.core import event as numba_events
from scipy import stats
from statistics_help import assert_right
from tiers import quick, slow

import rarely
from rarely import Endpoint, Markov, MonteCarlo, Static
from rarely.backends.choice import dynamic_backend
from rarely.backends.numba.functions import NotCompilable, entry_point, return_type
from rarely.backends.numba.parameters import compile_model
from rarely.backends.numba.rewriting import BLOCK
from rarely.backends.numba.static import NUMBERS, CompiledCalls
from rarely.events import lower

RATE = 0.0
settings = ModuleType("settings")


class Law(NamedTuple):
    mean: float
    counts: np.ndarray
    order: int = 2


@contextmanager
def compiles_nothing():
    with numba_events.install_recorder("numba:compile") as recorder:
        yield
    assert not [event.data["dispatcher"] for _, event in recorder.buffer]


def translated(function):
    """A function of one float in its two forms, with no kernel around it."""

    def build(compiled):
        return_type("f", compiled.by_name["f"], numba.float64)

    return compile_model({"f": function}, "of one float", build)[1].functions["f"]


def assert_as_in_python(function):
    forms = translated(function)
    assert forms.compiled(1.5) == forms.plain(1.5) == pytest.approx(function(1.5), rel=1e-6)


# Each makes a function that reads the value v, or something made from it.


def from_a_closure(v):
    return lambda x: x + v


def from_a_global(v):
    globals()["RATE"] = v
    return lambda x: x + RATE


def from_a_module(v):
    settings.rate, settings.table = v, np.full(2, v)

    def f(x):
        alias = settings
        return x * settings.rate + alias.table[1]

    return f


def from_defaults(v):
    def helper(x, a=v, b=(v, 2 * v), c=-v):
        return x * a + b[1] + c

    return lambda x, shift=v: helper(x) + 10 * helper(x, 0.25) + 100 * helper(x, b=(x, x), c=1.0) + shift


def of_every_type(v):
    whole, turn, single, byte = int(v) + 100, v * 1j, np.float32(v), np.uint8(v)
    return lambda x: whole * x + (turn * turn).real + single + byte


def from_arrays(v):
    small, large = v * np.arange(6.0).reshape(2, 3).T, v * np.arange(3000.0)[::2]
    flags, empty, point = np.array([v > 4, v < 4]), np.empty(0), np.array(v)
    return lambda x: x + small[2, 1] + small[0, 1] ** 2 + large[1234] + flags[0] + len(empty) + point[()]


def from_records(v):
    rows = np.array([(1, v), (v, 3.0)], [("count", np.int8), ("rate", float)])
    row = rows[0]
    return lambda x: x * row["rate"] + rows[1]["count"]


def from_containers(v):
    pair, law, table = (v, (2, v + 1)), Law(v, np.array([1, int(v)])), [1, v, 2 * v]
    named = {"rate": v, "on": True, "name": "a", "inner": {0: v, 1: -v}, "rows": [(v, 1.0), (2.0, v)]}

    def f(x):
        i = int(x)
        total = pair[0] + pair[1][1] + law.mean * law.counts[i] + table[i] + table[-i] + sum(table[1:])
        return total + named["rate"] * named["on"] + named["inner"][i] + named["rows"][i][1]

    return f


def from_inner_functions(v):
    def f(x):
        def inner(y):
            return y * v

        return inner(x) + sum([inner(k) + v for k in range(3)])

    return f


def from_recursion(v):
    def power(n):
        return 1.0 if n == 0 else v * power(n - 1)

    return lambda x: power(int(2 * x))


def from_a_generator(v):
    def terms(x):
        yield v
        yield v * x

    def f(x):
        total = 0.0
        for term in terms(x):
            total += term
        return total

    return f


def from_a_helper_that_is_passed_on(v):
    def force(x, scale=v):
        return scale * x + v

    def midpoint(f, x):
        return x + f(x + f(x) / 2, scale=1.0)

    return lambda x, other=force: midpoint(force, x) + other(x)


def from_the_users_jitted_helpers(v):
    @numba.njit("float64(float64)")
    def fixed(x):
        return v * x

    @numba.njit
    def twice(f, x):
        return f(f(x)) + v

    return lambda x: twice(fixed, x)


PLACES = [
    quick(from_a_closure),
    quick(from_a_global),
    quick(from_a_module),
    quick(from_defaults),
    quick(of_every_type),
    quick(from_arrays),
    slow(from_records),
    quick(from_containers),
    slow(from_inner_functions),
    slow(from_recursion),
    slow(from_a_generator),
    quick(from_a_helper_that_is_passed_on),
    slow(from_the_users_jitted_helpers),
]


@pytest.mark.parametrize("make", PLACES)
def test_a_new_value_is_read_and_compiles_nothing(make):
    first = translated(function := make(3.25))
    before = function(1.5)
    assert first.compiled(1.5) == first.plain(1.5) == pytest.approx(before, rel=1e-6)
    now = (function := make(7.75))(1.5)
    with compiles_nothing():
        second = translated(function)
        assert second.compiled(1.5) == second.plain(1.5) == pytest.approx(now, rel=1e-6)
    assert first.compiled(1.5) == pytest.approx(before, rel=1e-6) != now


def test_an_edit_in_place_is_seen_by_the_next_estimate_alone():
    small, large, record, table = np.ones(2), np.ones(10**5), np.ones(1, [("a", float)])[0], [1.0, 1.0]

    def f(x):
        return small[0] + large[-1] + record["a"] + table[int(x)]

    first = translated(f).compiled
    small[0], large[-1], record["a"], table[1] = 10, 100, 1000, 10_000
    with compiles_nothing():
        second = translated(f).compiled
    gc.collect()
    assert (first(1.0), second(1.0)) == (4, 11_110)
    with pytest.raises(IndexError):
        second(2.0)


def test_two_names_for_one_value_may_part():
    def make(a, b):
        return lambda x: a[0] + 10 * b[0]

    one = np.ones(100)
    assert translated(make(one, one)).compiled(0.0) == 11
    with compiles_nothing():
        assert translated(make(one, 2 * one)).compiled(0.0) == 21


def test_closures_of_one_code_are_told_apart():
    def make(f, g, h):
        return lambda x: f(x) + 10 * g(x) + 100 * h(x)

    one, two = from_a_closure(1.0), from_a_closure(2.0)
    assert translated(make(one, one, two)).compiled(0.0) == 211
    assert translated(make(one, two, two)).compiled(0.0) == 221


def test_a_new_type_shape_or_switch_is_compiled_anew():
    def make(table, on):
        return lambda x: table[-1] * len(table) if on else x

    for table, on in (np.ones(2), True), (np.ones(3), True), (np.ones(3, int), True), (np.ones(3), False):
        assert_as_in_python(make(table, on))


def test_an_index_into_a_mixed_tuple_stays_constant_and_the_rest_does_not():
    def pick(row, place):
        return row[place]

    def make(place, count):
        return lambda x: count * pick((x, 7), place)

    assert_as_in_python(make(0, 3))
    assert_as_in_python(make(1, 3))
    with compiles_nothing():
        assert_as_in_python(make(0, 4))


def test_an_exponent_with_a_fast_form_stays_constant():
    def hill(x, half, order):
        return x**order / (half + x**order)

    def make(law):
        return lambda x: hill(x, law["half"], law["order"])

    def calls_pow(order):
        def build(compiled):
            entry, signature = compiled.by_name["f"], (BLOCK, numba.float64)
            return entry_point("f", lambda block, x: entry(block, x), signature).inspect_llvm(signature)

        code, _ = compile_model({"f": make({"half": 2.0, "order": order})}, "its code", build)
        return re.search(r"call [^\n]*llvm\.pow\.f64", code) is not None

    assert [calls_pow(order) for order in (2, 2.0, 1.7)] == [False, False, True]
    assert_as_in_python(make({"half": 2.0, "order": 1.7}))
    with compiles_nothing():
        assert_as_in_python(make({"half": 0.5, "order": 2.3}))


def test_a_negative_power_of_an_integer_is_still_refused():
    def make(power):
        return lambda x: int(2 * x) ** power

    assert_as_in_python(make(2))
    with pytest.raises(NotCompilable, match="negative power"):
        translated(make(-2))


def test_integers_become_constant_if_numba_needs_that():
    def make(side, scale):
        return lambda x: scale * (x, 7)[place(side)]

    def place(side):
        return side

    assert_as_in_python(make(0, 2.0))
    assert_as_in_python(make(1, 2.0))
    with compiles_nothing():
        assert_as_in_python(make(0, 3.0))


def scaled(x):
    return RATE * x


def test_everything_becomes_constant_for_a_lambda_that_is_passed_on():
    def apply(f, x):
        return f(x)

    def f(x):
        return apply(lambda y: scaled(y) + RATE, x)

    for globals()["RATE"] in 2.0, 3.0:
        assert_as_in_python(f)
    with compiles_nothing():
        assert_as_in_python(f)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaWarning")
def test_everything_is_constant_for_a_part_that_python_runs():
    def f(x):
        with numba.objmode(y="float64"):
            y = RATE * x
        return y

    for globals()["RATE"] in 2.0, 3.0:
        assert_as_in_python(f)


@pytest.mark.parametrize("table", [np.zeros(2), [0.0, 0.0]])
def test_a_function_that_changes_a_parameter_is_refused(table):
    held = {"table": table}

    def f(x):
        held["table"][0] = x
        return x

    with pytest.raises(NotCompilable, match="setitem"):
        translated(f)
    with compiles_nothing(), pytest.raises(NotCompilable, match="setitem"):
        translated(f)


# Whole estimates


def shifted_normal(mean):
    return Static(1, lambda x: mean + x[0], above=1.0, mode="compiled")


def sampled_normal(mean):
    sampler = rarely.Sampler(lambda rng: rng.normal(mean), log_density=lambda x: -((x[0] - mean) ** 2) / 2)
    return Static(sampler, lambda x: x[0], above=1.0, mode="compiled")


def walk(mean, steps=4):
    """Its end is normal, with this mean and a variance of 1."""
    deviation = steps**-0.5

    def step(x, t, rng):
        return x + rng.normal(mean / steps, deviation)

    return Endpoint(Markov(step, 0.0, mode="compiled"), above=1.0, time=steps)


def from_a_random_start(mean):
    half = mean / 2

    def score(x):
        return x + half

    model = Markov(lambda x, t, rng: x, lambda rng: half + rng.standard_normal(), mode="compiled")
    return Endpoint(model, score, above=1.0, time=1, guide=lambda x, t: score(x))


def diffusion(mean):
    model = rarely.Diffusion(lambda x, t: mean, 1.0, 0.0, dt=0.25 if mean > 0 else 0.5, mode="compiled")
    return Endpoint(model, above=1.0, time=1.0)


@pytest.mark.parametrize(
    "make",
    [quick(shifted_normal), slow(sampled_normal), quick(walk), slow(from_a_random_start), slow(diffusion)],
)
def test_an_estimate_with_a_new_value(make):
    assert_right(quietly(make(0.5), MonteCarlo(4000), runs=5), stats.norm.sf(0.5))
    with compiles_nothing():
        assert_right(quietly(make(-0.25), MonteCarlo(4000), runs=5), stats.norm.sf(1.25))


@pytest.mark.slow
def test_new_rates_and_a_new_capacity():
    def full(rate, capacity):
        model = rarely.Jump(lambda n: (rate * (n < capacity),), [1], 0, mode="compiled")
        return Endpoint(model, lambda n: n - capacity, above=0, time=1.0)

    assert_right(quietly(full(2.0, 3), MonteCarlo(4000), runs=5), stats.poisson.sf(2, 2.0))
    with compiles_nothing():
        assert_right(quietly(full(4.5, 6), MonteCarlo(4000), runs=5), stats.poisson.sf(5, 4.5))


@pytest.mark.slow
def test_a_potential_with_a_new_value():
    def method(alpha):
        def potential(x, t, memory):
            return alpha * (x - memory), x

        return rarely.Genealogical(2000, potential=potential)

    first = quietly(walk(-1.0), method(1.5), runs=20)
    with compiles_nothing():
        second = quietly(walk(-1.0), method(2.0), runs=20)
    assert_right(second, stats.norm.sf(2.0))
    assert not same_bits(first, second)


def test_estimates_on_two_threads_keep_their_own_values():
    means, together = (0.5, -0.25), threading.Barrier(2)

    def solved(mean):
        return quietly(walk(mean, steps=200), MonteCarlo(1000), runs=10)

    def at_once(mean):
        together.wait()
        return solved(mean)

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(at_once, means))
    assert all(same_bits(result, solved(mean)) for result, mean in zip(results, means, strict=True))
    assert not same_bits(*results)


def reads_a_global(x):
    return x[0] + RATE


def test_a_backend_takes_its_values_to_another_process():
    """A function that is pickled by name finds other globals there."""
    globals()["RATE"] = 2.0
    sent = pickle.dumps(CompiledCalls("score", reads_a_global, NUMBERS, np.zeros(1)))
    globals()["RATE"] = 5.0
    assert pickle.loads(sent).numbers(np.ones((1, 1)), np.zeros(1, np.int64)) == [3.0]


@pytest.mark.slow
def test_checks_of_parameters_leave_the_step_in_vector_instructions():
    def make(time, scale):
        return lambda x, t, rng: x * math.exp(-1 / time) + rng.normal(x / scale, math.sqrt(scale / time))

    event = Endpoint(Markov(make(20.0, 30.0), 0.0, mode="compiled"), above=1.0, time=4)
    kernel = dynamic_backend(lower(event)).lockstep
    assert re.search(r"fdiv <\d+ x double>", kernel.inspect_llvm(kernel.signatures[0]))
