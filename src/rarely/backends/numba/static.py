"""A function of the inputs, inlined by Numba into a loop over a batch.

Nothing else is compiled for a model: the moves around the score are the package's own, cached on disk.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numba import from_dtype, types

from rarely.backends.draws import new_rng, rng_type, seed_rng
from rarely.backends.draws.arguments import REAL
from rarely.backends.intrinsics import peek, pointer, real
from rarely.backends.numba.failures import in_python
from rarely.backends.numba.functions import Dispatcher, NotCompilable, entry_point, inline, return_type
from rarely.backends.numba.named import argument_reader, argument_types, by_position
from rarely.backends.numba.parameters import CompiledFunctions, Values, compile_model
from rarely.backends.numba.threads import on_threads
from rarely.errors import draw_error, model_error
from rarely.models.inputs.names import UNNAMED, Binding

NUMBERS, DRAWS, MOVES = "numbers", "draws", "moves"
_WORTH_A_THREAD = 300e-6  # seconds of work
_PADDING = 16  # words, so that two threads never write to one cache line
_BLOCK, _INTEGERS, _KEY = types.uint8[::1], types.int64[::1], types.uint64[::1]


class CompiledCalls:
    """Like `PythonCalls`, for the one `role` that it was compiled for. `example` is a row of inputs."""

    mode = "compiled"

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        role: str,
        example: np.ndarray,
        values: Values | None = None,
        binding: Binding = UNNAMED,
    ) -> None:
        self.name, self.role, self._dtype, self._size = name, role, example.dtype, example.size
        positional, self.binding = by_position(name, function, binding)
        kernels: dict[str, Callable[..., Dispatcher]] = {
            NUMBERS: partial(_numbers_kernel, self.binding),
            DRAWS: _draws_kernel,
            MOVES: _moves_kernel,
        }
        build = partial(kernels[role], name, from_dtype(example.dtype))
        structure = role, example.dtype, self.binding
        self._kernel, parameters = compile_model({name: positional}, structure, build, values)
        self.function, self._block = parameters.functions[name], parameters.block
        self._arguments = name, function, role, example, parameters.values, binding
        self._seconds_a_row = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledCalls, self._arguments

    def numbers(self, x: np.ndarray, halt: np.ndarray, threads: int = 1) -> np.ndarray:
        x, values, began = np.ascontiguousarray(x, self._dtype), np.zeros(len(x)), time.perf_counter()
        threads = int(min(threads, len(x), 1 + len(x) * self._seconds_a_row / _WORTH_A_THREAD))
        if threads > 1:
            stride = math.ceil(len(x) / (4 * threads))
            parts = iter([slice(first, first + stride) for first in range(0, len(x), stride)])

            def work() -> None:
                for part in parts:
                    self._fill(values[part], x[part], halt)

            on_threads(work, threads)
        else:
            self._fill(values, x, halt)
        self._seconds_a_row = (time.perf_counter() - began) * threads / len(x)
        return values

    def draws(self, count: int, key: np.ndarray) -> np.ndarray:
        drawn = np.empty((count, self._size), self._dtype)
        try:
            self._kernel(self._block, drawn, key)
        except Exception as error:
            cause = in_python(error, self.function, (), takes_rng=True) or error
            raise draw_error(self.name, cause) from cause
        return drawn

    def moves(self, x: np.ndarray, key: np.ndarray) -> np.ndarray:
        x_next, place = x.copy(), np.zeros(1, np.int64)
        try:
            self._kernel(self._block, x_next, key, place)
        except Exception as error:
            self._explain(error, x[place[0]])
        return x_next

    def _fill(self, values: np.ndarray, x: np.ndarray, halt: np.ndarray) -> None:
        row, place = np.empty(self._size + _PADDING, self._dtype), np.empty(_PADDING, np.int64)
        try:
            if not self._kernel(self._block, x, values, row[: self._size], place, halt):
                raise ValueError("it returned NaN")
        except Exception as error:
            self._explain(error, x[place[0]])

    def _explain(self, error: Exception, x: np.ndarray) -> NoReturn:
        cause = (
            in_python(error, self.function, self.binding.arguments(x), takes_rng=self.role == MOVES) or error
        )
        raise model_error(self.name, cause, self.binding.shown(x)) from cause


def _numbers_kernel(binding: Binding, name: str, kind: types.Type, compiled: CompiledFunctions) -> Dispatcher:
    function, open_block = compiled.by_name[name], compiled.open_block
    arguments = argument_reader(binding, kind)
    if not isinstance(returned := return_type(name, function, *argument_types(binding, kind)), REAL):
        raise NotCompilable(f"{name} returns {returned} and not one real number")

    def fill(
        block: np.ndarray,
        x: np.ndarray,
        values: np.ndarray,
        row: np.ndarray,
        place: np.ndarray,
        halt: np.ndarray,
    ) -> bool:
        parameters = open_block(pointer(block))
        for i in range(len(x)):
            if peek(pointer(halt), 0):
                break
            place[0] = i
            for j in range(len(row)):
                row[j] = x[i, j]
            values[i] = real(function(parameters, *arguments(row)))
            if np.isnan(values[i]):
                return False
        return True

    return entry_point(
        name, fill, (_BLOCK, kind[:, ::1], types.float64[::1], kind[::1], _INTEGERS, _INTEGERS)
    )


def _draws_kernel(name: str, kind: types.Type, compiled: CompiledFunctions) -> Dispatcher:
    function, open_block = compiled.by_name[name], compiled.open_block
    store = _storer(name, return_type(name, function, rng_type), kind)

    def fill(block: np.ndarray, drawn: np.ndarray, key: np.ndarray) -> None:
        parameters, rng = open_block(pointer(block)), new_rng()
        seed_rng(rng, key[0], key[1], 0)
        for i in range(len(drawn)):
            store(drawn[i], function(parameters, rng))

    return entry_point(name, fill, (_BLOCK, kind[:, ::1], _KEY))


def _moves_kernel(name: str, kind: types.Type, compiled: CompiledFunctions) -> Dispatcher:
    function, open_block = compiled.by_name[name], compiled.open_block
    store = _storer(name, return_type(name, function, kind[::1], rng_type), kind)

    def move(block: np.ndarray, x: np.ndarray, key: np.ndarray, place: np.ndarray) -> None:
        parameters, rng = open_block(pointer(block)), new_rng()
        seed_rng(rng, key[0], key[1], 0)
        for i in range(len(x)):
            place[0] = i
            store(x[i], function(parameters, x[i], rng))

    return entry_point(name, move, (_BLOCK, kind[:, ::1], _KEY, _INTEGERS))


def _storer(name: str, returned: types.Type, kind: types.Type) -> Dispatcher:
    """(row, value): copy what a function returned, be it a number or a vector."""
    is_number = isinstance(returned, REAL)
    entry = returned if is_number else getattr(returned, "dtype", None)
    if not isinstance(entry, REAL) or getattr(returned, "ndim", 1) != 1:
        raise NotCompilable(f"{name} returns {returned} and not a vector of real numbers")
    if isinstance(entry, types.Float) and isinstance(kind, types.Integer):
        raise NotCompilable(f"{name} returns floats where the inputs are integers")

    def store_vector(row: np.ndarray, value: Any) -> None:
        if len(value) != len(row):
            raise ValueError("it returned a vector of another length than that of the inputs")
        for j in range(len(row)):
            row[j] = value[j]

    vector = inline(store_vector)
    return inline(lambda row, value: vector(row, (value,))) if is_number else vector
