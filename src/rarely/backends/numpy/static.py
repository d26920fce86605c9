"""Calling a function of the inputs on a batch, one row a particle, as plain Python or vectorized."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely.backends.numpy.python_calls import real
from rarely.backends.randomness import BlockStreams, Seeding
from rarely.errors import ModelError, brief, draw_error, model_error
from rarely.models.inputs.names import UNNAMED, Binding


@dataclass
class PythonCalls:
    """One of the user's functions. It gets copies, so it may edit them."""

    name: str
    function: Callable[..., Any]
    binding: Binding = UNNAMED
    mode = "python"

    def __post_init__(self) -> None:
        self._seeding = Seeding({self.name: self.function})

    def numbers(self, x: np.ndarray, halt: np.ndarray, threads: int = 1) -> np.ndarray:
        """`function(x)` for each row. Once `halt[0]` is set, the rest are left at 0."""
        values, function, halted = [0.0] * len(x), self.binding.bound(self.function), halt.data
        try:
            for i, row in enumerate(x.copy()):
                if halted[0]:
                    break
                value = values[i] = real(function(row))
                if value != value:
                    raise ValueError("it returned NaN")
        except ModelError:
            raise
        except Exception as error:
            raise model_error(self.name, error, self.binding.shown(x[i])) from error
        return np.array(values)

    def draws(self, count: int, key: np.ndarray) -> np.ndarray:
        """`function(rng)`, this many times."""

        def draw(streams: BlockStreams) -> np.ndarray:
            rng = streams.enter(0)
            return _rows([np.array(self.function(rng)) for _ in range(count)])

        try:
            return self._seeding.run(draw, key)
        except Exception as error:
            raise draw_error(self.name, error) from error

    def moves(self, x: np.ndarray, key: np.ndarray) -> np.ndarray:
        """`function(x, rng)` for each row."""
        return self._seeding.run(lambda streams: self._moved(x, streams.enter(0)), key)

    def _moved(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        moved = x.copy()
        try:
            for i, row in enumerate(moved):
                moved[i] = _like(row, self.function(row, rng))
        except Exception as error:
            raise model_error(self.name, error, x[i]) from error
        return moved


class VectorizedCalls(PythonCalls):
    mode = "vectorized"

    def numbers(self, x: np.ndarray, halt: np.ndarray, threads: int = 1) -> np.ndarray:
        try:
            values = np.asarray(self.binding.bound(self.function)(x.copy()))
            if values.shape != (len(x),) or values.dtype.kind not in "biuf":
                shape = x.shape if self.binding.names is None else f"{(len(x),)} for each input"
                raise ValueError(
                    f"given the shape {shape}, it must return numbers of shape {(len(x),)}, "
                    f"not {values.dtype} of shape {values.shape}"
                )
        except Exception as error:
            raise self._batch_error(error, x) from error
        refuse_nan(self.name, values, x, self.binding)
        return values.astype(float)

    def _moved(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        try:
            return _like(x, self.function(x.copy(), rng)).astype(x.dtype)
        except Exception as error:
            raise self._batch_error(error, x) from error

    def _batch_error(self, error: Exception, x: np.ndarray) -> ModelError:
        return model_error(f"{self.name}, on a batch of {len(x)},", error, self.binding.shown(x[0]))


def refuse_nan(name: str, values: np.ndarray, x: np.ndarray, binding: Binding = UNNAMED) -> None:
    """`values` has an entry, or a row, for each row of `x`."""
    if np.count_nonzero(unsound := values != values):
        error = ValueError("it returned NaN")
        row = x[unsound.reshape(len(x), -1).any(axis=1).argmax()]
        raise model_error(name, error, binding.shown(row)) from error


def _rows(drawn: list[np.ndarray]) -> np.ndarray:
    """Whole numbers stay whole, so that they can serve as indices."""
    for one in drawn:
        if one.ndim > 1 or one.dtype.kind not in "biuf" or one.size != drawn[0].size or not one.size:
            raise ValueError(f"it must return a vector of real numbers, of one length, not {brief(one)}")
    rows = np.array([one.ravel() for one in drawn])
    return rows.astype(float if rows.dtype.kind == "f" else np.int64)


def _like(x: np.ndarray, returned: Any) -> np.ndarray:
    moved = np.atleast_1d(returned)
    if moved.shape != x.shape or moved.dtype.kind not in "biuf":
        raise ValueError(f"it must return the next inputs, of shape {x.shape}, not {brief(returned)}")
    if x.dtype.kind == "i" and moved.dtype.kind == "f" and (moved % 1).any():
        raise ValueError("it returned fractions where sample gave integers: let sample return floats")
    return moved
