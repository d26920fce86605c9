"""Exponential tilts of the draws (Siegmund 1976): the density of a number x is multiplied by exp(a x - b).

`a` is the tilt, and `b` the cumulant that keeps the total at 1. A normal is shifted by a, and an exponential
gets the rate 1 - a. The log ratio is b - a x, so it takes no logarithm.
"""

import numpy as np
from numba.extending import register_jitable

from rarely.backends.codegen import Pointer
from rarely.backends.draws.stream import EXPONENTIAL, NORMAL
from rarely.backends.llvm.arithmetic import where
from rarely.backends.llvm.elementary import exp, log

# Of the tilt of a uniform. Under the least it is taken for 0, and past the most, digits would be lost.
LEAST_UNIFORM_TILT, MOST_UNIFORM_TILT = 1e-3, 30.0
_UNDER_ONE = 1 - 2.0**-53


def cumulants(kinds: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """For a table with a column of each of these kinds. Random bits count as a uniform."""
    with np.errstate(all="ignore"):
        of_uniforms = np.where(abs(tilts) < LEAST_UNIFORM_TILT, 0.0, np.log(np.expm1(tilts) / tilts))
        return np.select(
            [kinds == NORMAL, kinds == EXPONENTIAL], [tilts**2 / 2, -np.log1p(-tilts)], of_uniforms
        )


@register_jitable(error_model="numpy")
def tilt_numbers(kind: int, count: int, numbers: Pointer, tilts: Pointer, log_ratios: Pointer) -> None:
    """In place. Each number has its own tilt, and `log_ratios` come in as the cumulants."""
    if kind == NORMAL:
        for i in range(count):
            numbers[i] += tilts[i]
            log_ratios[i] -= tilts[i] * numbers[i]
    elif kind == EXPONENTIAL:
        for i in range(count):
            numbers[i] /= 1 - tilts[i]
            log_ratios[i] -= tilts[i] * numbers[i]
    else:
        for i in range(count):
            tilt, is_tilted = tilts[i], abs(tilts[i]) >= LEAST_UNIFORM_TILT
            number = abs(log(1 + numbers[i] * (exp(tilt) - 1)) / tilt)
            numbers[i] = where(is_tilted, where(number < _UNDER_ONE, number, _UNDER_ONE), numbers[i])
            log_ratios[i] -= where(is_tilted, tilt * numbers[i], 0.0)
