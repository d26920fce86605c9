"""How a system moves: plain descriptions, which the engines bring to life."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from rarely import checks
from rarely.models import states

MODES = ("auto", "compiled", "vectorized", "python")


class Model:
    """What every model has. A particle's clock counts in units of `dt`."""

    start: Any
    dt: float
    mode: str

    def _check(self) -> None:
        checks.choice("mode", self.mode, MODES)
        checks.positive("dt", self.dt)
        if _is_record_class(self.start):
            raise TypeError(f"start must be a state and not its class: write {self.start.__name__}(...)")
        if callable(self.start):
            checks.function("start", self.start, "rng")
        elif states.is_numeric(self.start) and np.isnan(np.asarray(self.start, complex)).any():
            raise ValueError(f"start must not hold NaN, but is {self.start!r}")


@dataclass(frozen=True, eq=False)
class Markov(Model):
    """A chain in discrete time: `step(x, t, rng)` returns the state that follows `x`, whose time is `t`.

    `start` is a state, or a function `start(rng)` that draws one.
    """

    step: Callable[..., Any]
    start: Any
    _: KW_ONLY
    dt: float = 1.0
    mode: str = "auto"

    def __post_init__(self) -> None:
        checks.function("step", self.step, "x", "t", "rng")
        self._check()


@dataclass(frozen=True, eq=False)
class Diffusion(Model):
    """The Ito equation dX = `drift(x, t)` dt + `noise` dW, in steps of `dt`.

    `noise` is a number, a vector (a diagonal), a matrix with one row a coordinate, or a function of
    `(x, t)` that gives one of these. Barriers are watched between the steps too.
    """

    drift: Callable[..., Any]
    noise: Any
    start: Any
    _: KW_ONLY
    dt: float
    mode: str = "auto"

    def __post_init__(self) -> None:
        checks.function("drift", self.drift, "x", "t")
        self._check()
        if callable(self.noise):
            checks.function("noise", self.noise, "x", "t")
        else:
            _finite_array("noise", self.noise)
        if not callable(self.start):
            size = as_vector(self.start).size
            if not callable(self.noise):
                check_noise_shape(np.shape(self.noise), size)


@dataclass(frozen=True, eq=False)
class Jump(Model):
    """A chain in continuous time: `moves[i]` is added to the state at the rate `rates(x)[i]`."""

    rates: Callable[..., Any]
    moves: Any
    start: Any
    _: KW_ONLY
    mode: str = "auto"
    dt: ClassVar[float] = 1.0  # type: ignore[misc]

    def __post_init__(self) -> None:
        checks.function("rates", self.rates, "x")
        self._check()
        if _finite_array("moves", self.moves).ndim not in (1, 2) or not len(self.moves):
            raise ValueError(f"moves must list at least one change of the state, not {self.moves!r}")
        if not callable(self.start):
            self._table(as_vector(self.start).size)

    def _table(self, size: int) -> np.ndarray:
        """One row a move, for a state of this size."""
        table = np.asarray(self.moves).reshape(len(self.moves), -1)
        if table.shape[1] != size:
            raise ValueError(f"each of moves has {table.shape[1]} numbers, but the state has {size}")
        return table


def as_vector(state: Any) -> np.ndarray:
    """The state of a Diffusion or a Jump, as the engines hold it."""
    vector = np.atleast_1d(_finite_array("start", state))
    if vector.ndim > 1 or not vector.size:
        raise ValueError(f"start must be a number, a tuple or a 1-d array, not of shape {vector.shape}")
    return vector


def check_noise_shape(shape: tuple[int, ...], size: int) -> None:
    if len(shape) > 2 or (shape and shape[0] != size) or 0 in shape:
        raise ValueError(
            f"noise has shape {shape}, but a state of {size} numbers needs a number, "
            f"a vector of {size} or a matrix of {size} rows"
        )


def _is_record_class(value: Any) -> bool:
    """A class whose first field is a number, which as `start(rng)` would be given the generator."""
    fields: Any = getattr(value, "__match_args__", ()) if isinstance(value, type) else ()
    kind = inspect.get_annotations(value).get(fields[0]) if fields else None
    return getattr(kind, "__name__", kind) in ("int", "float")


def _finite_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"the rows of {name} have different lengths: {value!r}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be made of real numbers, not {value!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value!r}")
    return array
