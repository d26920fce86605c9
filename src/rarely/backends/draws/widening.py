"""The laws of the draws under a `ChangeOfMeasure`, and their log-likelihood ratios.

Tempering. The energy of an exponential E is E, and that of a normal Z is Z^2 / 2. At the temperature T it is
multiplied by T, so the long steps that a rare event needs become common, in whichever direction they lie.
Where only some draws are tempered, the ratio is that of the mixture (Hesterberg 1995).

Tails. With the probability `tails`, a uniform is drawn within 2^-k of 0 or of 1, for a random k up to K = 40.
One that lies within 2^-m of an end then has the density 1 - tails + tails (2^m - 1) / K. This is done to the
random bits, so whole numbers and exponentials get both their tails too.
"""

import math

import numpy as np
from numba.extending import register_jitable

from rarely.backends.codegen import Pointer
from rarely.backends.draws.stream import BUFFER_WORDS, EXPONENTIAL, NORMAL, transform, write_bits
from rarely.backends.intrinsics import as_floats
from rarely.backends.measure import ChangeOfMeasure

_OCTAVES = 40  # K

Tempering = tuple[bool, float, float, float, float]


@register_jitable(forceinline=True, error_model="numpy")
def tempering(is_normal: bool, measure: ChangeOfMeasure) -> Tempering:
    """What is the same for all draws of one kind. The compiler would take these logarithms at each draw."""
    stretch = math.sqrt(measure.temperature) if is_normal else measure.temperature
    return is_normal, stretch, math.log(stretch), math.log(measure.one_in), -math.log(1 - 1 / measure.one_in)


@register_jitable(forceinline=True, error_model="numpy")
def tempered(
    number: float, is_chosen: bool, constants: Tempering, measure: ChangeOfMeasure
) -> tuple[float, float]:
    """The number and its log ratio. One in `measure.one_in` must be chosen."""
    is_normal, stretch, log_stretch, log_one_in, log_if_thinned = constants
    temperature, highest, tempers_all = measure.temperature, measure.highest_energy, measure.one_in == 1
    energy = 0.5 * number * number if is_normal else number
    # Where few are tempered, low energies are spared, so that few ratios need a logarithm.
    low, high = (-1.0 if tempers_all else 1.0), highest / temperature
    if is_chosen and low < energy <= high:
        number, energy = number * stretch, energy * temperature
    thinned = (low < energy) & (energy <= high)
    log_ratio = log_thinned = log_if_thinned if thinned else 0.0
    if low * temperature < energy <= highest:  # tempering may have made it
        log_ratio = log_stretch - (1 - 1 / temperature) * energy
        if not (tempers_all and thinned):
            log_ratio = -np.logaddexp(-log_ratio - log_one_in, -log_thinned)
    return number, log_ratio


@register_jitable(error_model="numpy")
def _in_tails(word: np.uint64, coin: np.uint64, tails: float) -> tuple[np.uint64, float]:
    """The word and its log ratio. The coin is another random word."""
    share = (coin >> np.uint64(11)) * 2.0**-53
    if share < tails:
        word >>= np.uint64(1 + int(share / tails * _OCTAVES))
        word = ~word if coin & np.uint64(1) else word
    distance = min(word, ~word) >> np.uint64(64 - _OCTAVES)
    octaves = _OCTAVES - math.frexp(float(distance))[1]
    return word, -math.log(1 - tails + tails * (2.0**octaves - 1) / _OCTAVES)


@register_jitable(error_model="numpy")
def fill_widened(
    state: Pointer, buffer: Pointer, kind: int, measure: ChangeOfMeasure, coins: Pointer, sums: Pointer
) -> None:
    """Fill a buffer with numbers of this kind. `sums[i]` becomes the log ratio of the first i."""
    write_bits(state, buffer)
    for i in range(BUFFER_WORDS + 1):
        sums[i] = 0.0
    if measure.tails > 0 and kind != NORMAL:
        write_bits(state, coins)
        for i in range(BUFFER_WORDS):
            buffer[i], sums[i + 1] = _in_tails(buffer[i], coins[i], measure.tails)
    transform(buffer, kind)
    if measure.temperature > 1 and kind in (EXPONENTIAL, NORMAL):
        write_bits(state, coins)
        numbers, one_in = as_floats(buffer, 0), np.uint64(measure.one_in)
        constants = tempering(kind == NORMAL, measure)
        for i in range(BUFFER_WORDS):
            numbers[i], log_ratio = tempered(numbers[i], coins[i] % one_in == 0, constants, measure)
            sums[i + 1] += log_ratio
    for i in range(BUFFER_WORDS):
        sums[i + 1] += sums[i]
