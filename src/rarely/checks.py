"""Checks of arguments. Each names the argument, what came and what was expected."""

import inspect
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real


def number(name: str, value: object) -> float:
    """A finite real number."""
    if isinstance(value, bool) or not isinstance(value, (float, Real)):  # the first is much quicker to tell
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    if (checked := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return checked


def fraction(name: str, value: object) -> float:
    if not 0 < (checked := number(name, value)) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return checked


def count(name: str, value: object, least: int = 1) -> int:
    """A whole number; 1e6 passes, since that is how people write a million."""
    if isinstance(value, bool) or not (isinstance(value, Integral) or number(name, value).is_integer()):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if (whole := int(value if isinstance(value, Integral) else number(name, value))) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return whole


def numbers(name: str, values: object) -> tuple[float, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of numbers, not {values!r}")
    return tuple(number(f"each of {name}", value) for value in values)


def choice(name: str, value: object, options: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def function(name: str, value: object, *arguments: str) -> None:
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
