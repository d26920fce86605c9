"""A compiled step's arrays hold the numbers that NumPy's do, wherever they lie, and cost no allocation."""

import re

import numpy as np
import pytest

import rarely
from rarely.backends.llvm import temporaries
from rarely.backends.numba.static import NUMBERS, CompiledCalls
from rarely.events import lower
from rarely.factory import EngineFactory

pytestmark = pytest.mark.slow

STEPS = 12


def tendency(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 33) - x + np.linalg.norm(x) / len(x)


def fixed_sizes(x, t, rng):
    return x + 0.01 * tendency(x + 0.005 * tendency(x))


def outliving_their_turn(x, t, rng):
    """The same place makes arrays that are alive together: in variables, in a view and in a list."""
    older, old, view, kept = x.copy(), x + 1, x[1:], [x * 2]
    for turn in range(int(t) + 2):
        older, old, earlier = old, np.cos(older + old), view
        view = (older * turn)[1:]
        old[1:] += 0.1 * earlier
        kept.append(old / 2)
    return older + old + kept[1] + kept[-1]


def growing(x, t, rng):
    """From no numbers to more than any slot holds, and entries picked at run time from either end."""
    ramp, y = np.arange(3 ** int(t) - 1) * x[0], x / 2
    y[int(t) % 6 - 3] = np.sin(np.roll(ramp, int(t) - 5)[:4].sum())
    return y + y[-1 - int(t) % 3] + np.linalg.norm(x, 1) / 9


def engine_for(step, start):
    event = rarely.Endpoint(rarely.Markov(step, start, mode="compiled"), lambda x: x[0], above=9, time=STEPS)
    return EngineFactory(lower(event), 1).engine(0, 0)


@pytest.mark.parametrize(("step", "size"), [(fixed_sizes, 32), (outliving_their_turn, 3), (growing, 3)])
def test_the_kernel_agrees_with_numpy(step, size):
    engine = engine_for(step, x := np.sin(np.arange(1.0, size + 1)))
    for time in range(STEPS):
        x = step(x, time, None)
    np.testing.assert_allclose(engine.advance(engine.start(3)).states, [x] * 3, rtol=1e-9)


def test_arrays_of_fixed_sizes_are_not_allocated():
    kernel = engine_for(fixed_sizes, np.ones(32)).backend.kernels.loop
    code = kernel.inspect_llvm(kernel.signatures[0])
    assert not re.search(r"call [^\n]*@(NRT_MemInfo_alloc|rarely\.acquire)", code)


def test_an_array_may_be_the_argument_of_an_error():
    def step(x, t, rng):
        if t == STEPS - 1:
            raise ValueError("too far", x + 1)
        return x + 1

    engine = engine_for(step, np.zeros(2))
    with pytest.raises(rarely.ModelError, match=r"too far.*12\., 12\."):
        engine.advance(engine.start(3))


def shifted_first(x):
    """LLVM copies these in one call, which must be known to read the stack."""
    return np.roll(np.array([x[0], x[1], x[2], x[3]]), int(x[4] > 0))[0]


def test_a_static_score_agrees_with_numpy():
    rows = np.random.default_rng(1).standard_normal((200, 5))
    calls = CompiledCalls("score", shifted_first, NUMBERS, rows[0])
    np.testing.assert_array_equal(calls.numbers(rows, np.zeros(1, np.int64)), list(map(shifted_first, rows)))


def halve(arrays, turns):
    arrays[0] = arrays[0] / 2
    if turns > 0:
        halve_again(arrays, turns - 1)


def halve_again(arrays, turns):
    arrays[0] = arrays[0] / 2
    if turns > 0:
        halve(arrays, turns - 1)


def test_a_mutual_recursion_may_release_an_array():
    def step(x, t, rng):
        arrays = [x + 15.0]
        halve(arrays, 3)
        return arrays[0]

    engine = engine_for(step, np.ones(2))
    np.testing.assert_array_equal(engine.advance(engine.start(3)).states, 1.0)


@pytest.mark.parametrize("is_static", [True, False])
def test_the_audit_sees_a_kernel_that_differs_from_its_functions(is_static, monkeypatch):
    exposed = temporaries.exposed
    wrong = "2.500000e-01", "7.500000e-01"
    monkeypatch.setattr(temporaries, "exposed", lambda text: exposed(text).replace(*wrong))
    if is_static:
        event = rarely.Static(2, lambda x: (x + 0.25).sum(), above=1.0, mode="compiled")
    else:
        model = rarely.Markov(
            lambda x, t, rng: x + 0.25 + rng.standard_normal(2), np.zeros(2), mode="compiled"
        )
        event = rarely.Endpoint(model, lambda x: x[0], above=1.0, time=5)
    with pytest.raises(rarely.ModelError, match="is not the function that Python runs"):
        rarely.estimate(event, rarely.MonteCarlo(100), runs=1, seed=1)
