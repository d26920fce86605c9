"""Calling a vectorized function on a batch, and checking what it returns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rarely.backends.dynamics import Dynamics
from rarely.errors import ModelError, model_error
from rarely.models import states


class BatchCalls:
    def __init__(self, dynamics: Dynamics, functions: dict[str, Any]) -> None:
        self.dynamics, self.functions = dynamics, functions
        self.dt, self.sign = float(dynamics.model.dt), dynamics.problem.sign

    def lend(self, x: np.ndarray) -> Any:
        """The batch as the user's functions get it, safe to edit."""
        if self.dynamics.vector is not None:
            return self.dynamics.shown_batch(x)
        if x.dtype.names:
            return states.retuple(self.dynamics.example, [x[name].copy() for name in x.dtype.names])
        return x.copy()

    def call(self, name: str, x: np.ndarray, clock: np.ndarray, *more: Any) -> Any:
        timed = (clock * self.dt,) if self.dynamics.takes_time(name) else ()
        try:
            return self.functions[name](self.lend(x), *timed, *more)
        except Exception as error:
            raise self._batch_error(name, error, x, clock) from error

    def score(self, x: np.ndarray, clock: np.ndarray) -> np.ndarray:
        values = self.numbers("score", x, clock) if "score" in self.functions else x.reshape(len(x))
        return values if self.sign > 0 else -1.0 * values

    def numbers(self, name: str, x: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """One real number a particle."""
        values = np.asarray(self.call(name, x, clock))
        if values.shape != (len(x),) or values.dtype.kind not in "biuf":
            self.refuse_shape(name, values, (len(x),), x, clock)
        self.require(name, values == values, "it returned NaN", x, clock)
        return values

    def columns(self, name: str, x: np.ndarray, clock: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """An array of this shape for each particle: a batch, a tuple of columns, or one for all."""
        returned, wanted = self.call(name, x, clock), (len(x), *shape)
        with self.blamed(name, x, clock):
            if isinstance(returned, tuple | list) and len(shape) == 1:
                returned = np.stack([np.broadcast_to(column, len(x)) for column in returned], axis=1)
            values = np.asarray(returned, float)
        if shape == (1,) and values.ndim < 2 and values.size in (1, len(x)):
            values = np.broadcast_to(values, len(x))[:, None]
        if values.shape not in (wanted, shape):
            self.refuse_shape(name, values, wanted, x, clock)
        return values if values.shape == wanted else np.broadcast_to(values, wanted)

    def next_states(self, name: str, returned: Any, x: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """What a step returned, as a batch like `x`."""
        if x.dtype.names:
            with self.blamed(name, x, clock):
                if not isinstance(returned, tuple) or len(returned) != len(x.dtype.names):
                    raise TypeError(f"it must return a tuple of {len(x.dtype.names)} arrays, like the state")
                parts = [np.broadcast_to(column, len(x)) for column in returned]
            moved = states.records(parts)
        else:
            moved = np.array(returned)  # a copy: the step may use its array again
            parts = [moved]
            if moved.shape != x.shape or moved.dtype.kind not in "biufc":
                self.refuse_shape(name, moved, x.shape, x, clock)
        for part in parts:
            self.require(name, part == part, "it returned NaN", x, clock)
        return moved

    def require(self, name: str, holds: np.ndarray, cause: str, x: np.ndarray, clock: np.ndarray) -> None:
        if np.count_nonzero(holds) < holds.size:
            culprit = int(holds.reshape(len(x), -1).all(axis=1).argmin())
            error = ValueError(cause)
            raise model_error(name, error, self._one(x, culprit), clock[culprit] * self.dt) from error

    def refuse_shape(
        self, name: str, values: np.ndarray, wanted: tuple[int, ...], x: np.ndarray, clock: np.ndarray
    ) -> None:
        error = ValueError(
            f"it must return numbers of shape {wanted}, not {values.dtype} of shape {values.shape}"
        )
        raise self._batch_error(name, error, x, clock) from error

    @contextmanager
    def blamed(self, name: str, x: np.ndarray, clock: np.ndarray) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._batch_error(name, error, x, clock) from error

    def _batch_error(self, name: str, error: Exception, x: np.ndarray, clock: np.ndarray) -> ModelError:
        return model_error(f"{name}, on a batch of {len(x)},", error, self._one(x, 0), clock[0] * self.dt)

    def _one(self, x: np.ndarray, i: int) -> Any:
        if self.dynamics.vector is not None:
            return self.dynamics.shown(x[i].tolist())
        return x[i] if x.ndim > 1 else x[i].item()
