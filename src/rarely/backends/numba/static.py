"""A function of the inputs, inlined by Numba into a loop over a batch.

Nothing else is compiled for a model: the moves around the score are the package's own, cached on disk.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numba import from_dtype, types

from rarely.backends.numba.failures import in_python
from rarely.backends.numba.functions import NotCompilable, Translation, inline, return_type, translate
from rarely.backends.numba.intrinsics import peek, pointer, real
from rarely.backends.numba.kernels import entry_point, remembered
from rarely.backends.numba.random import new_rng, rng_type, seed_rng
from rarely.backends.numba.random.arguments import REAL
from rarely.backends.numba.threads import on_threads
from rarely.backends.references import fingerprint
from rarely.errors import draw_error, model_error

NUMBERS, DRAWS, MOVES = "numbers", "draws", "moves"
_WORTH_A_THREAD = 300e-6  # seconds of work
_PADDING = 16  # words, so that two threads never write to one cache line


class CompiledCalls:
    """Like `PythonCalls`, for the one `role` that it was compiled for. `example` is a row of inputs."""

    mode = "compiled"

    def __init__(self, name: str, function: Callable[..., Any], role: str, example: np.ndarray) -> None:
        self._recipe = name, function, role, example
        self.name, self.role, self._dtype, self._size = name, role, example.dtype, example.size
        build = {NUMBERS: _numbers_kernel, DRAWS: _draws_kernel, MOVES: _moves_kernel}[role]

        def make() -> tuple[Translation, Any]:
            translation = translate(name, function)
            return translation, build(name, translation.compiled, from_dtype(example.dtype))

        self.function, self._kernel = remembered((name, role, example.dtype, fingerprint(function)), make)
        self._seconds_a_row = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledCalls, self._recipe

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
            self._kernel(drawn, key)
        except Exception as error:
            cause = in_python(error, self.function, (), takes_rng=True) or error
            raise draw_error(self.name, cause) from cause
        return drawn

    def moves(self, x: np.ndarray, key: np.ndarray) -> np.ndarray:
        moved, place = x.copy(), np.zeros(1, np.int64)
        try:
            self._kernel(moved, key, place)
        except Exception as error:
            self._explain(error, x[place[0]])
        return moved

    def _fill(self, values: np.ndarray, x: np.ndarray, halt: np.ndarray) -> None:
        row, place = np.empty(self._size + _PADDING, self._dtype), np.empty(_PADDING, np.int64)
        try:
            if not self._kernel(x, values, row[: self._size], place, halt):
                raise ValueError("it returned NaN")
        except Exception as error:
            self._explain(error, x[place[0]])

    def _explain(self, error: Exception, x: np.ndarray) -> NoReturn:
        cause = in_python(error, self.function, (x,), takes_rng=self.role == MOVES) or error
        raise model_error(self.name, cause, x) from cause


def _numbers_kernel(name: str, function: Any, kind: Any) -> Any:
    if not isinstance(returned := return_type(name, function, kind[::1]), REAL):
        raise NotCompilable(f"{name} returns {returned} and not one real number")

    def fill(x: Any, values: Any, row: Any, place: Any, halt: Any) -> bool:
        for i in range(len(x)):
            if peek(pointer(halt), 0):
                break
            place[0] = i
            for j in range(len(row)):
                row[j] = x[i, j]
            values[i] = real(function(row))
            if np.isnan(values[i]):
                return False
        return True

    integers = types.int64[::1]
    return entry_point(name, fill, (kind[:, ::1], types.float64[::1], kind[::1], integers, integers))


def _draws_kernel(name: str, function: Any, kind: Any) -> Any:
    store = _storer(name, return_type(name, function, rng_type), kind)

    def fill(drawn: Any, key: Any) -> None:
        rng = new_rng()
        seed_rng(rng, key[0], key[1], 0)
        for i in range(len(drawn)):
            store(drawn[i], function(rng))

    return entry_point(name, fill, (kind[:, ::1], types.uint64[::1]))


def _moves_kernel(name: str, function: Any, kind: Any) -> Any:
    store = _storer(name, return_type(name, function, kind[::1], rng_type), kind)

    def move(x: Any, key: Any, place: Any) -> None:
        rng = new_rng()
        seed_rng(rng, key[0], key[1], 0)
        for i in range(len(x)):
            place[0] = i
            store(x[i], function(x[i], rng))

    return entry_point(name, move, (kind[:, ::1], types.uint64[::1], types.int64[::1]))


def _storer(name: str, returned: Any, kind: Any) -> Any:
    """(row, value): copy what a function returned, be it a number or a vector."""
    is_number = isinstance(returned, REAL)
    entry = returned if is_number else getattr(returned, "dtype", None)
    if not isinstance(entry, REAL) or getattr(returned, "ndim", 1) != 1:
        raise NotCompilable(f"{name} returns {returned} and not a vector of real numbers")
    if isinstance(entry, types.Float) and isinstance(kind, types.Integer):
        raise NotCompilable(f"{name} returns floats where the inputs are integers")

    def store_vector(row: Any, value: Any) -> None:
        if len(value) != len(row):
            raise ValueError("it returned a vector of another length than that of the inputs")
        for j in range(len(row)):
            row[j] = value[j]

    vector = inline(store_vector)
    return inline(lambda row, value: vector(row, (value,))) if is_number else vector
