"""From random words to uniform, exponential and normal numbers, without a branch.

An exponential is E = -log U. A pair of normals is sqrt(2 E) (cos A, sin A), with A a uniform angle
(Box and Muller 1958). The U here keeps all 64 bits of its word near 0, so exponentials reach 45 and
normals 9.49. Each function is a Taylor series on a short interval, cut where the next term is
below the rounding error.
"""

import math

from rarely.backends.draws.lanes import REALS, WORDS, Lanes

_ATANH = [1 / (2 * n + 1) for n in range(10)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(9)]

_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_2_TO_52 = 0x4330000000000000
_MANTISSA = 2**52 - 1


def uniform(word: Lanes) -> Lanes:
    """A multiple of 2^-53 in [0, 1), as in NumPy."""
    return (word >> 11).to_real() * 2.0**-53


def exponential(word: Lanes) -> Lanes:
    """-log((word + 1/2) / 2^64), kept above zero."""
    return _minus_log(word.to_real().polynomial([2.0**-65, 2.0**-64]).at_most(1 - 2.0**-53))


def normal_pair(energy: Lanes, angle_word: Lanes) -> tuple[Lanes, Lanes]:
    """Two normals from an exponential and a word.

    The top 52 bits of the word pick a point on a quarter of the circle, and the last two pick the quarter.
    """
    radius = (energy * 2.0).sqrt()
    one_to_two = ((angle_word >> 12) | _BITS_OF_ONE).view(REALS)
    angle = (one_to_two - 1.5 + 2.0**-53) * (math.pi / 2)
    square = angle * angle
    across = radius * angle * square.polynomial(_SINE)
    along = radius * square.polynomial(_COSINE)
    along = (along.view(WORDS) ^ (angle_word >> 1 << 63)).view(REALS)
    return angle_word.choose(across, along), angle_word.choose(along, across)


def _minus_log(x: Lanes) -> Lanes:
    """With x = 2^k m and m within a factor sqrt(2) of 1, log x = k log 2 + 2 atanh((m - 1) / (m + 1))."""
    shifted = x.view(WORDS) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    k = ((shifted >> 52) | _BITS_OF_2_TO_52).view(REALS) - (2.0**52 + 1023)
    m = ((shifted & _MANTISSA) + _BITS_OF_ROOT_HALF).view(REALS)
    ratio = (m - 1.0) / (m + 1.0)
    return k * -math.log(2) - ratio * (ratio * ratio).polynomial([2 * term for term in _ATANH])
