"""Reading `NAME=VALUES` from a command line. A number without a point or an exponent is a whole one."""

import math
from argparse import ArgumentTypeError
from contextlib import suppress

_MOST_VALUES = 10_000

Number = int | float


def listed(text: str) -> tuple[str, list[Number | bool | str]]:
    name, given = _split(text, "NAME=A,B,C or NAME=A:B:N")
    if "," in given or ":" not in given:
        if not all(words := [word.strip() for word in given.split(",")]):
            raise ArgumentTypeError(f"{text!r} has an empty value")
        return name, [_value(word) for word in words]
    first, last, *more = _numbers(text, given, (2, 3), "NAME=A:B:N, such as load=0.5:0.9:5")
    are_whole = isinstance(first, int) and isinstance(last, int)
    if not (more or are_whole):
        raise ArgumentTypeError(f"{text!r} needs the number of values, as in {text}:10")
    count = more[0] if more else abs(last - first) + 1
    if not isinstance(count, int) or not 1 + bool(more) <= count <= _MOST_VALUES:
        raise ArgumentTypeError(
            f"{text!r} must give 2 to {_MOST_VALUES:,} values: in A:B:N, N is their number"
        )
    gaps = max(count - 1, 1)
    if are_whole and not (last - first) % gaps:
        return name, [first + (last - first) // gaps * k for k in range(count)]
    return name, [float(f"{(first * (gaps - k) + last * k) / gaps:.15g}") for k in range(count)]


def single(text: str) -> tuple[str, Number]:
    name, given = _split(text, "NAME=VALUE")
    return name, _numbers(text, given, (1,), "NAME=VALUE, such as load=0.7")[0]


def bounded(text: str) -> tuple[str, tuple[Number, ...]]:
    name, given = _split(text, "NAME=LOW:HIGH")
    return name, tuple(_numbers(text, given, (2,), "NAME=LOW:HIGH, such as size=10:200"))


def _split(text: str, form: str) -> tuple[str, str]:
    name, _, given = (part.strip() for part in text.partition("="))
    if not (name and given):
        raise ArgumentTypeError(f"expected {form}, not {text!r}")
    return name, given


def _numbers(text: str, given: str, counts: tuple[int, ...], form: str) -> list[Number]:
    values = [_value(word) for word in given.split(":")]
    numbers = [one for one in values if not isinstance(one, str | bool) and abs(one) < math.inf]
    if len(numbers) != len(values) or len(numbers) not in counts:
        raise ArgumentTypeError(f"expected {form}, not {text!r}")
    return numbers


def _value(word: str) -> Number | bool | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return {"True": True, "False": False}.get(word, word)
