"""A Jump's rates or a Diffusion's drift at given states, in any mode, with no particle moved."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numba import types

from rarely.backends import intrinsics
from rarely.backends.dynamics import Dynamics
from rarely.backends.intrinsics import pointer
from rarely.backends.numba.calls import assign
from rarely.backends.numba.functions import entry_point
from rarely.backends.numba.layout import Access, Layout
from rarely.backends.numba.parameters import CompiledFunctions, compile_model
from rarely.backends.numpy.batch_calls import BatchCalls
from rarely.models.transition import Context, Function, shown

# (states, times) -> values, each with one row a state
Values = Callable[[np.ndarray, np.ndarray], np.ndarray]
_BYTES, _FLOATS = types.uint8[::1], types.float64[::1]


def values_of(dynamics: Dynamics, name: str, mode: str) -> Values:
    """Of the function whose vector is the transition's first. States come as floats, whatever they were."""
    assert dynamics.vector is not None
    kind = dynamics.vector.dtype
    values = {"compiled": _compiled, "vectorized": _vectorized}.get(mode, _one_by_one)(dynamics, name)
    return lambda x, times: values(np.ascontiguousarray(x, kind), times)


def _compiled(dynamics: Dynamics, name: str) -> Values:
    layout, width = replace(Layout.of(dynamics.vector), is_vector=True), dynamics.transition.scratch[0]
    seen_as, is_timed = layout.seen_as(dynamics.example), dynamics.takes_time(name)
    build = partial(_kernel, name, Access.of(layout, seen_as), width, is_timed)
    key = "values", layout, seen_as, width, is_timed
    kernel, parameters = compile_model({name: dynamics.functions()[name]}, key, build)

    def values(x: np.ndarray, times: np.ndarray) -> np.ndarray:
        table, work = np.empty((len(x), width)), np.zeros(2 * layout.stride + 64, np.uint8)
        kernel(
            parameters.block,
            x.reshape(-1).view(np.uint8),
            np.ascontiguousarray(times),
            table.reshape(-1),
            work,
        )
        return table

    return values


def _kernel(name: str, access: Access, width: int, is_timed: bool, compiled: CompiledFunctions) -> Function:
    (make_room, load, _, lend, _), function, open_block = access, compiled.by_name[name], compiled.open_block

    def fill(
        block: np.ndarray, batch: np.ndarray, times: np.ndarray, table: np.ndarray, work: np.ndarray
    ) -> None:
        parameters, room = open_block(pointer(block)), make_room(pointer(work))
        for i in range(len(times)):
            x, row = lend(load(pointer(batch), i, room), room), intrinsics.shifted(pointer(table), i * width)
            if is_timed:
                assign(row, width, function(parameters, x, times[i]))
            else:
                assign(row, width, function(parameters, x))

    return entry_point(name, fill, (_BYTES, _BYTES, _FLOATS, _FLOATS, _BYTES))


def _vectorized(dynamics: Dynamics, name: str) -> Values:
    call, dt = BatchCalls(dynamics, dynamics.functions()).vector(name, 0), dynamics.problem.dt
    return lambda x, times: call(x.T, times / dt, Context(None, None, [None], dt, None, None)).T


def _one_by_one(dynamics: Dynamics, name: str) -> Values:
    function, example = dynamics.functions()[name], dynamics.example

    def values(x: np.ndarray, times: np.ndarray) -> np.ndarray:
        if dynamics.takes_time(name):
            rows = [
                function(shown(example, row), t) for row, t in zip(x.tolist(), times.tolist(), strict=True)
            ]
            return np.array(rows, float).reshape(len(x), -1)
        distinct, places = np.unique(x, axis=0, return_inverse=True)
        rows = [function(shown(example, row)) for row in distinct.tolist()]
        return np.array(rows, float).reshape(len(distinct), -1)[places.ravel()]

    return values
