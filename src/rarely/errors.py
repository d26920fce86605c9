"""What the package raises and warns of."""

import inspect
import reprlib
import warnings
from typing import Any

import numpy as np

_GENERATOR_NAMES = {"rand": "random", "randn": "standard_normal", "randint": "integers", "gauss": "normal"}


class ModelError(Exception):
    """A user's function failed or misbehaved. The message names it, the state and the time."""


class PathTooLong(ModelError):
    """A path was still undecided at the limit on its length."""

    @property
    def seen(self) -> str:
        """The message without its advice, which is the last sentence."""
        return str(self).rpartition(". ")[0]


class ReliabilityWarning(UserWarning):
    """An interval should not be trusted, or a budget ended the work early."""


class SlowModeNotice(UserWarning):
    """Numba could not compile a model, which therefore runs as plain Python."""


class WorkStopped(Exception):
    """A budget ran out, or the user interrupted, in the middle of a run."""


def model_error(function: str, cause: BaseException, state: Any, time: float | None = None) -> ModelError:
    when = "" if time is None else f" at time {time:g}"
    what = f"{type(cause).__name__}: {cause}{_hint(cause, time)}"
    return ModelError(f"{function} failed for the state {brief(state)}{when}: {what}")


def _hint(cause: BaseException, time: float | None) -> str:
    """The cure for the slips that are most often made in a first model."""
    if isinstance(cause, AttributeError):
        if isinstance(cause.obj, np.random.Generator) and cause.name in _GENERATOR_NAMES:
            return f". In a numpy.random.Generator, that is rng.{_GENERATOR_NAMES[cause.name]}"
        if isinstance(cause.obj, float) and hasattr(np.random.Generator, cause.name or ""):
            return ". Check the order of the arguments: rng comes last"
    if time is not None and isinstance(cause, TypeError | IndexError) and "indices" in str(cause):
        return ". The time t is a float: if it is the index, write int(t)"
    return ""


def warn_user(message: str, category: type[Warning]) -> None:
    """Warns at the line that called into the package, however deep we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rarely."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: Any) -> str:
    """A value in at most a few lines."""
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = 300
    shortener.maxtuple = shortener.maxlist = 12
    with np.printoptions(threshold=12, legacy="1.25"):
        return shortener.repr(value)
