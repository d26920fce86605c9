"""Checks of arguments. Each names the argument, what came and what was expected."""

import inspect
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def number(name: str, value: Any) -> float:
    """A finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < number(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number; 1e6 passes, since that is how people write a million."""
    if isinstance(value, bool) or not (isinstance(value, Integral) or number(name, value).is_integer()):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return int(value)


def numbers(name: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise TypeError(f"{name} must be a sequence of numbers, not {values!r}")
    return tuple(number(f"each of {name}", value) for value in values)


def choice(name: str, value: Any, options: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def function(name: str, value: Any, *arguments: str) -> None:
    """A callable that takes these positional arguments."""
    expected = f"{name} must be a function {name}({', '.join(arguments)})"
    if not callable(value):
        raise TypeError(f"{expected}, not {value!r}")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):  # some built-ins do not tell
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(f"{expected}, but it takes {signature}") from None
