"""The bookkeeping between two vectorized steps, which in NumPy would cost more than a simple step."""

import math

import numpy as np

from rarely import jit
from rarely.backends.particles import CLOCK, GUIDE, LARGEST, ROWS, SCORE, TALLY

# Rows that the moving particles carry beyond those of their table.
LOW, HIGH, STOP, SLOT, LINK, WIDTH = range(ROWS, ROWS + 6)


@jit.cached
def judge(rows: np.ndarray, scores: np.ndarray, target: float, floor: float, keeps_highest: bool) -> None:
    """Enter new scores, and the fates and the default guides that follow from them."""
    values, heights, tallies = rows[SCORE], rows[GUIDE], rows[TALLY]
    for i in range(len(scores)):
        values[i] = value = scores[i]
        height = -LARGEST if value < -LARGEST else LARGEST if value > LARGEST else value
        heights[i] = math.inf if value >= target else -math.inf if value <= floor else height
    for i in range(len(scores) * keeps_highest):
        tallies[i] = values[i] if values[i] > tallies[i] else tallies[i]


@jit.cached
def sift(
    rows: np.ndarray, count: int, records: int, paused: bool, out: np.ndarray, notes: np.ndarray
) -> tuple[int, int]:
    """Copy the particles that fill a slot into `out`, and give the place of each that stops to the last one.

    Returns how many filled a slot and how many go on. For the states to follow suit, `notes` gets a row
    each of the places that filled a slot, their slots, and the particles that now stand there.
    """
    heights, clocks, lows, highs, stops = rows[GUIDE], rows[CLOCK], rows[LOW], rows[HIGH], rows[STOP]
    going = 0
    for i in range(count):
        going += (lows[i] <= heights[i]) & (heights[i] <= highs[i]) & (clocks[i] < stops[i])
    waiting, filled, place = count if paused else count - going, 0, count
    origins = notes[3]  # where the particle at a place came from, for the places seen so far
    while filled < waiting:
        place -= 1
        origins[place] = place
        if not paused and lows[place] <= heights[place] <= highs[place] and clocks[place] < stops[place]:
            continue
        slot = int(rows[SLOT, place])
        for row in range(WIDTH):
            out[row, slot] = rows[row, place]
        climbs = highs[place] < heights[place] < math.inf and clocks[place] < stops[place]
        if climbs and (slot + 1) % records and not paused:
            highs[place], rows[SLOT, place] = heights[place], slot + 1
        else:
            count -= 1
            origins[place] = origins[count]
            for row in range(WIDTH):
                rows[row, place] = rows[row, count]
        notes[0, filled], notes[1, filled], notes[2, filled] = place, slot, origins[place]
        filled += 1
    return filled, count
