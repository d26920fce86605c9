"""`Tilts` in the lanes of a vector. Each lane carries its own law, in a row for each number of that law.

The noise is tilted before a pass. A number adds to its lane's log ratio only if the step has drawn it.
"""

from typing import NamedTuple

import numpy as np

from rarely.backends import intrinsics
from rarely.backends.codegen import Pointer
from rarely.backends.draws.noise_buffer import kinds_of_rows, ratio_of_drawn, tilt_row
from rarely.backends.draws.stream import KINDS
from rarely.backends.intrinsics import copy_bytes, shifted
from rarely.backends.numba.functions import inline
from rarely.backends.steering import Tilts
from rarely.models.transition import DrawCounts, Draws, Function


def laws_in_lanes(tilts: Tilts, draws: DrawCounts) -> np.ndarray | None:
    """A row a law: its factors, or a tilt for each row of the noise and then their cumulants.

    None if the noise lacks a row for some slot.
    """
    if tilts.moves:
        return tilts.laws
    if any(slots > rows for slots, rows in zip(tilts.slots, (0, *draws), strict=True)):
        return None
    firsts = np.cumsum((0, 0, *draws))
    rows = np.concatenate([firsts[kind] + np.arange(tilts.slots[kind]) for kind in KINDS])
    laws = np.zeros((len(tilts.laws), 2, sum(draws)))
    laws[:, :, rows] = tilts.laws.reshape(len(laws), 2, -1)
    return laws.reshape(len(laws), -1)


class LaneTilts(NamedTuple):
    """For compiled code."""

    allocate: Function  # () -> the laws of the lanes, the ratios of their noise, and one lane's factors
    put: Function  # (lane laws, lane, a row of `laws_in_lanes`)
    move: Function  # (lane laws, to this lane, from this one)
    tilt: Function  # (rng, noise, first column, lanes, lane laws, ratios)
    get_factors: Function  # (lane laws, lane, factors)
    weigh: Function  # (a lane's rng, its column of the ratios) -> the log ratio of what it has drawn

    @classmethod
    def of(cls, draws: DrawCounts, moves: int, row: int) -> "LaneTilts":
        """In rows of so many lanes. A Jump is tilted by its factors alone."""
        kinds = [] if moves else kinds_of_rows(draws)
        count, width, kind_table = len(kinds), moves + 2 * len(kinds), (*kinds, 0)

        @inline
        def put(laws: Pointer, lane: int, law: Pointer) -> None:
            for i in range(width):
                laws[i * row + lane] = law[i]

        @inline
        def move(laws: Pointer, lane: int, other: int) -> None:
            for i in range(width):
                laws[i * row + lane] = laws[i * row + other]

        @inline
        def tilt(rng: Draws, noise: Pointer, first: int, lanes: int, laws: Pointer, ratios: Pointer) -> None:
            for i in range(count):
                copy_bytes(shifted(ratios, i * row), shifted(laws, (count + i) * row), 8 * lanes)
                tilts = shifted(laws, i * row)
                tilt_row(rng, noise, i, kind_table[i], first, lanes, tilts, shifted(ratios, i * row))

        @inline
        def get_factors(laws: Pointer, lane: int, factors: Pointer) -> None:
            for i in range(moves):
                factors[i] = laws[i * row + lane]

        allocate = intrinsics.stack_vectors((width * row, count * row, moves))
        return cls(allocate, put, move, tilt, get_factors, ratio_of_drawn(kinds, row))
