"""Passes over many weights, written so that LLVM vectorises them, and compiled code can call them."""

import math

import numpy as np

from rarely import jit

_LANES = 32
# The even and the odd terms of exp, which need not wait for each other: to 4e-15, within log(2) / 2 of 0.
_SERIES = tuple((1 / math.factorial(n), 1 / math.factorial(n + 1)) for n in range(10, -1, -2))
_ROUNDER = 1.5 * 2**52  # added to a number, it leaves the nearest whole one in the lowest bits
_SIZE_BITS = 2**63 - 1


@jit.cached
def total(values: np.ndarray) -> float:
    """In a fixed order, whatever the width of the processor's vectors."""
    sums = np.zeros(_LANES)
    for start in range(0, len(values), _LANES):
        part = values[start : start + _LANES]
        for lane in range(len(part)):
            sums[lane] += part[lane]
    return sums.sum()


@jit.cached
def extremes(values: np.ndarray) -> tuple[float, float]:
    """Floats are compared through whole numbers in the same order, since those have no NaN to allow for."""
    words, least, most = values.view(np.int64), _SIZE_BITS, -_SIZE_BITS
    for i in range(len(words)):
        rank = words[i] ^ (words[i] >> 63 & _SIZE_BITS)
        least, most = min(least, rank), max(most, rank)
    low, high = least ^ (least >> 63 & _SIZE_BITS), most ^ (most >> 63 & _SIZE_BITS)
    return np.int64(low).view(np.float64), np.int64(high).view(np.float64)


@jit.cached
def exponentiate(logs: np.ndarray) -> float:
    """Turn logs into weights of at most 1, in place. Returns the log of their unit."""
    log_unit = extremes(logs)[1]
    exponentiate_from(logs, log_unit)
    return log_unit


@jit.cached
def exponentiate_from(logs: np.ndarray, log_unit: float) -> None:
    """No log may be over `log_unit`. Weights under 1e-304 become 0."""
    for i in range(len(logs)):
        power = logs[i] - log_unit
        rounded = power * (1 / math.log(2)) + _ROUNDER
        rest = power - (rounded - _ROUNDER) * math.log(2)
        square, (even, odd) = rest * rest, _SERIES[0]
        for next_even, next_odd in _SERIES[1:]:
            even, odd = even * square + next_even, odd * square + next_odd
        scale = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        logs[i] = (even + odd * rest) * scale if power > -700 else 0.0
