"""Rations drawn wider than their law, with the likelihood ratio that makes up for it.

The energy of an exponential E is E, and that of a normal Z is Z^2 / 2. At a temperature T it is multiplied by
T, so the long steps that a rare event needs become common, in whichever direction they lie. `Tempering` says
which draws are left as they were. The ratio is that of the mixture of both kinds (Hesterberg 1995).
"""

import math
from typing import Any

import numpy as np
from numba import float64, int64, types

from rarely.backends.numba.random.generator import ROW_WORDS, next_uniform, precompiled
from rarely.backends.numba.random.stream import words_type
from rarely.backends.protocol import Tempering

_HEAT = types.NamedUniTuple(float64, 3, Tempering)


@precompiled(types.void, words_type, int64, int64, int64, types.boolean, _HEAT, types.CPointer(float64))
def temper_row(
    rng: Any, noise: Any, row: int, first: int, count: int, normal: bool, tempering: Any, log_ratios: Any
) -> None:
    """Heat `count` numbers in one row of the stock, and add to the log ratio of the lane that gets each."""
    temperature, hottest, one_in = tempering
    stretch = math.sqrt(temperature) if normal else temperature
    log_stretch, cooling = math.log(stretch), 1 - 1 / temperature
    # Where few are heated, low energies are spared, so that few ratios need a logarithm.
    low, high = (-1.0 if one_in == 1 else 1.0), hottest / temperature
    left, turn = 1 - 1 / one_in, int(next_uniform(rng) * one_in)
    log_thinned = -math.log(left)
    for lane in range(count):
        place = row * ROW_WORDS + first + lane
        number: Any = np.uint64(noise[place]).view(np.float64)
        energy = 0.5 * number * number if normal else number
        if lane == turn:
            turn += int(one_in)
            if low < energy <= high:
                noise[place], energy = np.float64(number * stretch).view(np.uint64), energy * temperature
        thinned = (low < energy) & (energy <= high)
        log_ratio = log_thinned if thinned else 0.0
        if low * temperature < energy <= hottest:  # heat may have made it
            log_ratio = log_stretch - cooling * energy
            if left or not thinned:
                log_ratio = -np.logaddexp(-log_ratio - math.log(one_in), -log_thinned if thinned else 0.0)
        log_ratios[lane] += log_ratio
