"""What the package raises and warns of."""

import reprlib
from typing import Any

import numpy as np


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
    return ModelError(
        f"{function} failed for the state {brief(state)}{when}: {type(cause).__name__}: {cause}"
    )


def brief(value: Any) -> str:
    """A value in at most a few lines."""
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = 300
    shortener.maxtuple = shortener.maxlist = 12
    with np.printoptions(threshold=12, legacy="1.25"):
        return shortener.repr(value)
