"""What the package raises and warns of."""

import inspect
import itertools
import linecache
import re
import reprlib
import sys
import traceback
import warnings
from collections.abc import Iterable
from types import FrameType

import numpy as np

from rarely.libraries import is_library

_FLOAT_INDEX = re.compile("indices.*float|valid indices|used as indices")  # in Python's words, and in NumPy's
_GENERATOR_NAMES = {"rand": "random", "randn": "standard_normal", "randint": "integers", "gauss": "normal"}


class ModelError(Exception):
    """One of your functions raised an exception, returned NaN or a wrong shape, or failed a check.

    The message names the function, the state, the time and, where it can be found, the line.

    Examples
    --------
    >>> event = rarely.Static(1, lambda x: x[1], above=3.0, mode="python")
    >>> try:
    ...     rarely.estimate(event, seed=1)
    ... except rarely.ModelError as error:
    ...     print("IndexError" in str(error))
    True
    """


class PathTooLong(ModelError):
    """A path was still undecided at the limit on its length."""

    @property
    def seen(self) -> str:
        """The message without its advice, which is the last sentence."""
        return str(self).rpartition(". ")[0]


class ReliabilityWarning(UserWarning):
    """An interval should not be trusted, or a budget ended the work early.

    The result keeps the same text in its `warnings`, and a code for it in its `flags`.

    Examples
    --------
    >>> import warnings
    >>> event = rarely.Static(1, lambda x: x[:, 0], above=9.0, mode="vectorized")
    >>> with warnings.catch_warnings(action="ignore", category=rarely.ReliabilityWarning):
    ...     result = rarely.estimate(event, rarely.MonteCarlo(100), runs=1, seed=1)
    >>> "never-reached" in result.flags
    True
    """


class SlowModeNotice(UserWarning):
    """A model in `mode="auto"` could not be compiled as written, and so runs as plain Python.

    The answer is as good, but slower. The message gives the cause, and `mode="python"` silences it.

    Examples
    --------
    To stop with an error instead, give `mode="compiled"`, or:

    >>> import warnings
    >>> warnings.simplefilter("error", rarely.SlowModeNotice)
    """


class WorkStopped(Exception):
    """A budget ran out, or the user interrupted, in the middle of a run."""


def model_error(function: str, cause: BaseException, state: object, time: float | None = None) -> ModelError:
    when = "" if time is None else f" at time {time:g}"
    what = f"{type(cause).__name__}: {cause}{users_line(cause)}{_hint(function, cause, time)}"
    return ModelError(f"{function} failed for the state {brief(state)}{when}: {what}")


def draw_error(function: str, cause: BaseException) -> ModelError:
    """For a function that gets nothing but `rng`."""
    return ModelError(
        f"{function} failed: {type(cause).__name__}: {cause}{users_line(cause)}{_hint(function, cause, None)}"
    )


def users_line(error: BaseException) -> str:
    """Where the user's own code was when this was raised, as the end of a sentence; or nothing."""
    return _place(reversed(list(traceback.walk_tb(error.__traceback__))))


def users_frame() -> str:
    """The same for the code that is running now, as far back as our own call of it."""
    frames = traceback.walk_stack(inspect.currentframe())
    return _place(
        itertools.takewhile(
            lambda one: not _is_ours(one[0]), itertools.dropwhile(lambda one: _is_ours(one[0]), frames)
        )
    )


def _place(frames: Iterable[tuple[FrameType, int]]) -> str:
    for frame, line in frames:
        if not _is_ours(frame) and not is_library(sys.modules.get(frame.f_globals.get("__name__", ""))):
            file = frame.f_code.co_filename
            text = linecache.getline(file, line, frame.f_globals).strip()
            return f", at line {line} of {file}" + f": `{text}`" * bool(text)
    return ""


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("rarely.")


def _hint(function: str, cause: BaseException, time: float | None) -> str:
    """Advice for the mistakes that are most often made in a first model."""
    if isinstance(cause, AttributeError):
        if isinstance(cause.obj, np.random.Generator) and cause.name in _GENERATOR_NAMES:
            return f". In a numpy.random.Generator, that is rng.{_GENERATOR_NAMES[cause.name]}"
        if isinstance(cause.obj, float) and hasattr(np.random.Generator, cause.name or ""):
            return ". Check the order of the arguments: rng comes last"
    if isinstance(cause, ValueError) and function == "noise" and re.search("NaN|domain", str(cause)):
        return ". A step can carry the state past the end of its range, so guard it, as in sqrt(max(x, 0))"
    if time is not None and isinstance(cause, TypeError | IndexError) and _FLOAT_INDEX.search(str(cause)):
        return ". The time t is a float: if it is the index, write int(t)"
    return ""


def warn_user(message: str, category: type[Warning]) -> None:
    """Warns at the line that called into the package, however deep we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: object) -> str:
    """A value in at most a few lines."""
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = 300
    shortener.maxtuple = shortener.maxlist = 12
    with np.printoptions(threshold=12, legacy="1.25"):
        return shortener.repr(value)
