"""Finding where many values lie among a few knots, several times faster than by bisection."""

import numpy as np

from rarely import jit


@jit.cached
def located(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value the last knot at or under it; the first, for a value under them all or NaN."""
    buckets = 16 * len(knots)
    origin, width = knots[0] / 2, knots[-1] / 2 - knots[0] / 2  # halved, so as not to overflow
    scale = min(buckets / width, 1e308) if width > 0 else 0.0
    # An even grid says where to begin looking.
    firsts = np.zeros(buckets + 2, np.uint16)
    for knot in range(1, len(knots)):
        firsts[min(int((knots[knot] / 2 - origin) * scale), buckets) + 1] = knot
    for bucket in range(1, buckets + 1):
        firsts[bucket] = max(firsts[bucket], firsts[bucket - 1])
    places, nexts = np.empty(len(values), np.uint16), np.append(knots[1:], np.nan)
    for i in range(len(values)):
        along = (values[i] / 2 - origin) * scale
        along = along if along > 0 else 0.0
        places[i] = np.uint16(along if along < buckets else buckets)
    for i in range(len(values)):
        place = np.uint64(firsts[places[i]])
        place += np.uint64(nexts[place] <= values[i])
        while nexts[place] <= values[i]:
            place += np.uint64(1)
        places[i] = place
    return places
