"""The python engine: the particle loop as plain Python, on any state that can be copied."""

import copy
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from rarely.backends import loop
from rarely.backends.assembly import assemble
from rarely.backends.dynamics import Dynamics
from rarely.backends.kit import DOING, FUNCTIONS, WHEN, Kit
from rarely.backends.numpy.interpreted import InterpretedBackend
from rarely.backends.particles import CLOCK, GUIDE, ROWS, Particles
from rarely.backends.protocol import FINISHED, TRACE_FULL, Propagated, Propagation, Trace
from rarely.backends.randomness import BlockStreams, clone
from rarely.errors import ModelError, brief, model_error
from rarely.models import states

_IMMUTABLE = frozenset({float, int, bool, complex, str, type(None), np.float64, np.int64, np.bool_})
_TRACE_ROOM = 2**40  # a dictionary stands in for each buffer, so a trail is never full


class PythonBackend(InterpretedBackend):
    mode = "python"
    max_steps = 10**7

    def block_size(self, count: int) -> int:
        # Small blocks, so that a few costly particles can be spread over as many workers.
        return min(64, -(-count // 2048))

    def shown(self, batch: np.ndarray) -> Any:
        return _lender(self.dynamics)(batch[:1].tolist()[0], None)

    def weigh(self, potential: Callable[..., Any], particles: Particles, memory: np.ndarray) -> np.ndarray:
        answers, lend = np.empty((2, len(particles))), _lender(self.dynamics)
        for i, state in enumerate(particles.states):
            time = float(particles.clock[i]) * self.dynamics.model.dt
            try:
                answers[0, i], answers[1, i] = potential(lend(state, None), time, float(memory[i]))
            except Exception as error:
                raise model_error("potential", error, lend(state, None), time) from error
        return answers

    def _batch(self, drawn: list[Any]) -> np.ndarray:
        return states.objects(drawn) if self.dynamics.vector is None else np.array(drawn)

    def _propagate(self, part: Propagation, halt: np.ndarray, streams: BlockStreams) -> Propagated:
        slots, source, vector = len(part.parents) * part.records, part.source, self.dynamics.vector
        out_states = [None if vector is None else vector.tolist()] * slots
        table = np.zeros((ROWS, slots))
        table[GUIDE] = -math.inf
        # Memory views read and write Python's floats twice as fast as arrays do.
        numbers = (source.table, part.parents, part.bounds, part.key)
        buffers = (source.states.tolist(), *(array.ravel().data for array in numbers), out_states)
        trace: Any = ({}, {}, {}, np.full(slots, -1))
        counters, work, scene = [0] * loop.COUNTERS, [None], [0.0, 0.0]
        propagate = assemble(_kit(self.dynamics, streams), self.dynamics, self.functions)
        settings = loop.settings(part, _TRACE_ROOM if part.traced else 0)
        try:
            ending = propagate(
                settings, (*buffers, table.ravel().data), trace, counters, halt.data, work, scene
            )
        except ModelError:
            raise
        except Exception as error:
            state = work[0] if vector is None else self.dynamics.shown(work[0])
            function, time = FUNCTIONS[int(scene[DOING])], scene[WHEN] * self.dynamics.model.dt
            raise model_error(function, error, state, time) from error
        assert ending != TRACE_FULL
        if ending != FINISHED:
            last = Particles.unseen(self._batch(work))
            last.table[CLOCK] = scene[WHEN]
            return Propagated(last, counters[loop.CALLS], ending)
        kept = self._trace(trace, counters[loop.TRACE_LENGTH], out_states[0]) if part.traced else None
        return Propagated(Particles(self._batch(out_states), table), counters[loop.CALLS], FINISHED, kept)

    def _trace(self, buffers: Any, length: int, filler: Any) -> Trace:
        passed, numbers, previous, ends = buffers
        table = np.zeros((ROWS, length))
        for row in range(GUIDE + 1):
            table[row] = [numbers[row * _TRACE_ROOM + i] for i in range(length)]
        batch = self._batch([*(passed[i] for i in range(length)), filler])[:-1]
        return Trace(Particles(batch, table), np.array([previous[i] for i in range(length)], np.int64), ends)


def _kit(dynamics: Dynamics, streams: BlockStreams) -> Kit:
    rng, is_vector = streams.rng, dynamics.vector is not None

    def load(batch: list[Any], i: int, _: Any) -> Any:
        x = batch[i]
        if type(x) in _IMMUTABLE:
            return x
        return copied(x, lambda state: clone(state, rng)) if not is_vector else list(x)

    def store(batch: list[Any], i: int, x: Any) -> None:
        batch[i] = x if type(x) in _IMMUTABLE else copied(x)

    def note(work: list[Any], x: Any) -> None:
        work[0] = x

    def add(counters: list[int], i: int, amount: int) -> int:
        counters[i] += amount
        return counters[i] - amount

    return Kit(
        inline=lambda function: function,
        constant=np.ndarray.tolist,
        pointer=lambda buffer: buffer,
        scratch=lambda size: lambda: [0.0] * size,
        room=lambda work: None,
        load=load,
        store=store,
        note=note,
        lend=_lender(dynamics),
        adopt=_adopt,
        assign=_assign,
        real=real,
        sqrt=math.sqrt,
        rint=round,
        new_rng=lambda: rng,
        seed=lambda _, key, block: streams.enter(block),
        add=add,
        peek=operator.getitem,
    )


def _lender(dynamics: Dynamics) -> Callable[[Any, Any], Any]:
    if dynamics.vector is None:
        return lambda x, _: x if type(x) in _IMMUTABLE else copied(x)
    if states.is_number(dynamics.example):
        return lambda x, _: x[0]
    return lambda x, _: dynamics.shown(x)


def copied(x: Any, deep: Callable[[Any], Any] = copy.deepcopy) -> Any:
    if type(x) is np.ndarray and x.dtype != object:
        return x.copy()
    if (isinstance(x, tuple) or type(x) is list) and _IMMUTABLE.issuperset(map(type, x)):
        return x if isinstance(x, tuple) else x.copy()
    try:
        return deep(x)
    except Exception as error:
        raise ModelError(
            f"the state {brief(x)} cannot be copied, and particles are cloned by copying: copy.deepcopy says "
            f"{type(error).__name__}: {error}. Keep open files, locks and running generators out of the "
            "state, or give it a __deepcopy__."
        ) from error


def real(value: Any) -> float:
    if type(value) is float:
        return value
    if (
        isinstance(value, str | complex | type(None))
        or getattr(value, "shape", ()) != ()
        or isinstance(value, tuple | list)
    ):
        raise TypeError(f"it must return one real number, not {brief(value)}")
    return float(value)


def _adopt(x: Any, y: Any, _: Any) -> Any:
    if type(y) is float and y == y:
        return y
    if y is None:
        raise TypeError("it returned None; it must return the next state, even one changed in place")
    if _holds_nan(y):
        raise ValueError(f"it returned NaN, in {brief(y)}")
    return y


def _holds_nan(x: Any) -> bool:
    if isinstance(x, float | complex | np.inexact):
        return bool(x != x)
    if isinstance(x, np.ndarray):
        return x.dtype.kind in "fc" and bool(np.count_nonzero(x != x))
    if isinstance(x, tuple | list | dict):
        return any(map(_holds_nan, x.values() if isinstance(x, dict) else x))
    return False


def _assign(floats: list[float], offset: int, count: int, value: Any) -> None:
    values = [value] if type(value) is float else np.asarray(value, float).ravel().tolist()
    if len(values) != count:
        raise ValueError(f"it returned {len(values)} numbers where the model needs {count}")
    floats[offset : offset + count] = values
