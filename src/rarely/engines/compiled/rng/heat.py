"""Rations drawn wider than their law, with the likelihood ratio that makes up for it.

The energy of an exponential E is E, and that of a normal Z is Z^2 / 2. At a temperature T it is multiplied by
T, so the long steps that a rare event needs become common, in whichever direction they lie. An energy that
would pass `hottest` is left as it was, which spares the model numbers far less likely than the event.
"""

import math
from typing import Any

import numpy as np
from numba import float64, int64, types

from rarely.engines.compiled.rng.generator import ROW_WORDS, precompiled
from rarely.engines.compiled.rng.stream import words_type


@precompiled(
    types.void,
    words_type,
    int64,
    int64,
    int64,
    types.boolean,
    types.UniTuple(float64, 2),
    types.CPointer(float64),
)
def heat_row(
    rng: Any, stock: Any, row: int, first: int, count: int, normal: bool, heat: Any, log_ratios: Any
) -> None:
    """Heat `count` numbers in one row of the stock, and add to the log ratio of the lane that gets each."""
    temperature, hottest = heat
    stretch = math.sqrt(temperature) if normal else temperature
    log_stretch, cooling = math.log(stretch), 1 - 1 / temperature
    for lane in range(count):
        place = row * ROW_WORDS + first + lane
        number: Any = np.uint64(stock[place]).view(np.float64)
        energy = 0.5 * number * number if normal else number
        if energy * temperature <= hottest:
            stock[place], energy = np.float64(number * stretch).view(np.uint64), energy * temperature
        log_ratio = log_stretch - cooling * energy
        if energy * temperature > hottest:  # a number that was left as it was could be this one too
            log_ratio = -math.log1p(math.exp(-log_ratio)) if energy <= hottest else 0.0
        log_ratios[lane] += log_ratio
