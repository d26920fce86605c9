"""sin and cos in the manner of `elementary`, for every float.

The argument is M 2^e with a whole M, so only 2^e (2 / pi) modulo 4 bears on the quarter of the circle in
which it lies (Payne and Hanek 1983). A table holds that for each e, to 200 bits.
"""

import math
from fractions import Fraction

import numpy as np

from rarely.backends.intrinsics import rint
from rarely.backends.llvm.arithmetic import (
    ROUNDER,
    bits_of,
    exact_product,
    exact_sum,
    fma,
    from_bits,
    inlined,
    polynomial,
    where,
)

_BITS = 1400  # of pi
_FIRST_EXPONENT = 1022  # as a float stores that of 1/2


def _scaled_pi() -> int:
    """pi 2^`_BITS`, by Machin's formula."""

    def arccot(n: int) -> int:
        return sum((-1) ** k * ((1 << _BITS) // n ** (2 * k + 1) // (2 * k + 1)) for k in range(_BITS // 4))

    return 16 * arccot(5) - 4 * arccot(239)


def _in_floats(scaled: int, count: int) -> list[float]:
    """Their sum is `scaled` / 2^`_BITS`."""
    parts = list[float]()
    for _ in range(count):
        parts.append(scaled / (1 << _BITS))
        scaled -= int(Fraction(parts[-1]) * (1 << _BITS))
    return parts


_PI = _scaled_pi()
_QUARTER, _QUARTER_REST = _in_floats(_PI // 2, 2)
_TURNS = np.array(
    [
        _in_floats(((2 << (2 * _BITS + stored - 1075)) // _PI) % (4 << _BITS), 4)
        for stored in range(_FIRST_EXPONENT, 2048)
    ]
).ravel()
_SINE_FROM_CUBE = polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)])
_COSINE_FROM_FOURTH = polynomial([(-1) ** n / math.factorial(2 * n) for n in range(2, 10)])


@inlined
def _reduced(x: float) -> tuple[int, float, float]:
    """For x >= 0: its quarter turns, and the angle that is left, as a sum of two floats."""
    place = np.uint64(4 * max((bits_of(x) >> 52 & 2047) - _FIRST_EXPONENT, 0))
    whole = from_bits((bits_of(x) & (2**52 - 1)) | (1075 << 52))
    first, first_rest = exact_product(whole, _TURNS[place])
    second, second_rest = exact_product(whole, _TURNS[place + np.uint64(1)])
    third, third_rest = exact_product(whole, _TURNS[place + np.uint64(2)])
    total, a = exact_sum(first - 4 * rint(first / 4), first_rest)
    total, b = exact_sum(total, second)
    turns = total + ROUNDER
    total, a = exact_sum(total - (turns - ROUNDER), a)
    total, b = exact_sum(total, b)
    total, c = exact_sum(total, second_rest)
    total, d = exact_sum(total, third)
    total, rest = exact_sum(total, a + b + c + d + fma(whole, _TURNS[place + np.uint64(3)], third_rest))
    angle, error = exact_product(total, _QUARTER)
    error += total * _QUARTER_REST + rest * _QUARTER
    is_small = x < 0.75
    return where(is_small, 0, bits_of(turns)), where(is_small, x, angle), where(is_small, 0.0, error)


@inlined
def _sine_after(quarters: int, x: float) -> float:
    turns, angle, rest = _reduced(abs(x))
    square, turns = angle * angle, turns + quarters
    sine = angle + fma(angle * square, _SINE_FROM_CUBE(square), rest - rest * square / 2)
    cosine = 1 + fma(square, fma(square, _COSINE_FROM_FOURTH(square), -0.5), -angle * rest)
    value = where(turns & 1 == 0, sine, cosine)
    return where(abs(x) < math.inf, where(turns & 2 == 0, value, -value), math.nan)  # type: ignore[no-any-return]


@inlined
def sin(x: float) -> float:
    return math.copysign(1.0, x) * _sine_after(0, x)  # type: ignore[no-any-return]


@inlined
def cos(x: float) -> float:
    return _sine_after(1, x)  # type: ignore[no-any-return]
