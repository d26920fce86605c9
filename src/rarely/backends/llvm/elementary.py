"""exp, log, tanh and powers with no branch and no call, so that LLVM can put them into vector instructions.

Each is good to 2 units in the last place, and has the infinities and NaNs of the C library. The argument is
reduced to a short interval (Cody and Waite 1980), on which a Taylor series is cut below the rounding error.
"""

import math
from decimal import Decimal, localcontext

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

with localcontext(prec=60):
    _LOG_2 = math.log(2)
    _LOG_2_REST = float(Decimal(2).ln() - Decimal(_LOG_2))
    _TWO_THIRDS_REST = float(Decimal(2) / 3 - Decimal(2 / 3))
_EXP_FROM_SQUARE = polynomial([1 / math.factorial(n) for n in range(2, 14)])
_ATANH_FROM_CUBE = polynomial([2 / (2 * n + 1) for n in range(1, 11)])  # twice it, as a series in the square
_ATANH_FROM_FIFTH = polynomial([2 / (2 * n + 1) for n in range(2, 14)])
_BITS_OF_ONE, _BITS_OF_ROOT_HALF, _BITS_OF_ROUNDER = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x4338 << 48
_UNDERFLOW, _OVERFLOW = -746.0, 710.0  # exponents
_SMALLEST_NORMAL = 2.0**-1022


@inlined
def _reduced(x: float, rest: float) -> tuple[int, float]:
    """k and m, for which exp(x + rest) = 2^k (1 + m)."""
    rounded = fma(x, 1 / _LOG_2, ROUNDER)
    k = rounded - ROUNDER
    near, far = fma(k, -_LOG_2, x), fma(k, -_LOG_2_REST, rest)
    r = near + far
    return bits_of(rounded) - _BITS_OF_ROUNDER, near + fma(r * r, _EXP_FROM_SQUARE(r), far)


@inlined
def _two_to(k: int) -> float:
    return from_bits((k + 1023) << 52)  # type: ignore[no-any-return]


@inlined
def _exp_of_sum(x: float, rest: float) -> float:
    k, m = _reduced(where(x < _UNDERFLOW, _UNDERFLOW, where(x > _OVERFLOW, _OVERFLOW, x)), rest)
    half = ((k + 2048) >> 1 & 4095) - 1024  # in two factors, 2^k may be beyond the range of a float
    return (1 + m) * _two_to(half) * _two_to(k - half)  # type: ignore[no-any-return]


@inlined
def exp(x: float) -> float:
    return _exp_of_sum(x, 0.0)  # type: ignore[no-any-return]


@inlined
def tanh(x: float) -> float:
    """With e = exp(2 |x|) - 1, it is e / (e + 2). The errors of both are carried into the quotient."""
    k, m = _reduced(where(abs(x) > 20, 40.0, 2 * abs(x)), 0.0)
    e, e_rest = exact_sum(_two_to(k) - 1, _two_to(k) * m)
    under, under_rest = exact_sum(e, 2.0)
    quotient = e / under
    rest = fma(-quotient, under, e) + e_rest - quotient * (under_rest + e_rest)
    return math.copysign(quotient + rest / under, x)


@inlined
def _split(x: float) -> tuple[float, float]:
    """k and m, for which x = 2^k m, and m is within a factor sqrt(2) of 1."""
    is_tiny = x < _SMALLEST_NORMAL
    shifted = bits_of(where(is_tiny, x * 2.0**54, x)) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    k = from_bits((shifted >> 52 & 4095) + _BITS_OF_ROUNDER) - where(is_tiny, ROUNDER + 1077, ROUNDER + 1023)
    return k, from_bits((shifted & (2**52 - 1)) + _BITS_OF_ROOT_HALF)


@inlined
def _or_special(x: float, logarithm: float) -> float:
    special = where(x == 0, -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), logarithm, special)  # type: ignore[no-any-return]


@inlined
def log(x: float) -> float:
    """With f = m - 1 and s = f / (2 + f), log m = 2 atanh s, and 2 s = f - s f."""
    k, m = _split(x)
    f = m - 1
    s = f / (2 + f)
    small = fma(s, fma(s * s, _ATANH_FROM_CUBE(s * s), -f), k * _LOG_2_REST)
    return _or_special(x, fma(k, _LOG_2, f + small))  # type: ignore[no-any-return]


@inlined
def _long_log(x: float) -> tuple[float, float]:
    """As a sum of two floats, good to 2^-63: a power's exponent may multiply its error by 700."""
    k, m = _split(x)
    under, under_rest = exact_sum(m, 1.0)
    s = (m - 1) / under
    s_rest = (fma(-s, under, m - 1) - s * under_rest) / under
    square, square_rest = exact_product(s, s)
    cube, cube_rest = exact_product(square, s)
    third, third_rest = exact_product(cube, 2 / 3)
    third_rest += (cube_rest + square_rest * s) * (2 / 3) + cube * _TWO_THIRDS_REST
    whole, whole_rest = exact_product(k, _LOG_2)
    total, first_rest = exact_sum(whole, 2 * s)
    total, second_rest = exact_sum(total, third)
    rest = first_rest + second_rest + whole_rest + k * _LOG_2_REST + third_rest
    rest += 2 * s_rest * fma(square, 1 + square, 1.0) + cube * square * _ATANH_FROM_FIFTH(square)
    total, rest = exact_sum(total, rest)
    return _or_special(x, total), rest


@inlined
def power(x: float, y: float) -> float:
    logarithm, rest = _long_log(abs(x))
    exponent, error = exact_product(y, logarithm)
    size = _exp_of_sum(exponent, where(abs(exponent) < -_UNDERFLOW, fma(y, rest, error), 0.0))
    size = where((y == 0) | (x == 1) | ((x == -1) & (abs(y) == math.inf)), 1.0, size)
    is_whole = rint(y) == y
    signed = where(is_whole & (rint(y / 2) != y / 2), math.copysign(size, x), size)
    return where((x < 0) & (x > -math.inf) & (not is_whole), math.nan, signed)  # type: ignore[no-any-return]
