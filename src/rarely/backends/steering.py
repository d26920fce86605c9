"""Steering: a change of measure that differs from particle to particle, so that it can follow a committor.

A *slot* is a place among the draws of one step: its first normal, say, or its second uniform. The number in a
slot is a function of a standard normal z, which steering draws from the mixture

    (1 - tail share) Normal(shift, spread^2) + (tail share) (the slot's histogram on [-8, 8]).

The shift serves many small pushes, and the histogram a rare branch or one long jump. A `Jump` also chooses
its move in proportion to rate times factor, or, with the chance `even_share`, evenly among the moves that
are possible (balanced failure biasing: Shahabuddin 1994). Each particle gathers the ratio that weights it
back, and a summary of its draws, from which a better law can be fitted. `draws.slots` does the drawing.

`Tilts` are a plainer kind, with no defence against a rare branch, which costs little more than no steering.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from rarely.backends.draws.slots import HEADER, KINDS, TAIL_BINS
from rarely.backends.draws.tilts import cumulants

Slots = tuple[int, ...]  # how many there are of bits, uniforms, exponentials and normals
NO_SLOTS: Slots = (0,) * len(KINDS)


class DrawSummary(NamedTuple):
    """What each particle drew in one propagation, in a row of its own."""

    moves: np.ndarray  # how often a Jump made each move
    uses: np.ndarray  # how often each slot was used,
    sums: np.ndarray  # the sum of its z,
    extremes: np.ndarray  # and the z that lay furthest from 0

    def take(self, rows: np.ndarray) -> "DrawSummary":
        return DrawSummary(*(part.take(rows, 0) for part in self))

    @classmethod
    def joined(cls, parts: Iterable["DrawSummary"]) -> "DrawSummary":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Steering:
    """A table of laws, a row each. A request says which row each particle follows."""

    slots: Slots
    histograms: np.ndarray  # a row of `TAIL_BINS` probabilities for each slot
    shifts: np.ndarray  # a column for each slot
    tail_shares: np.ndarray  # the same
    factors: np.ndarray  # a column for each move of a Jump
    even_share: float = 0.0
    spread: float = 1.0

    tilted: ClassVar[bool] = False
    in_lanes: ClassVar[bool] = False

    @cached_property
    def plan(self) -> np.ndarray:
        """What all rows have in common, as `draws.slots` reads it."""
        header = np.array([*self.slots, self.factors.shape[1], self.spread, self.tilted], float)
        assert len(header) == HEADER and self.histograms.shape == (sum(self.slots), TAIL_BINS)
        return np.append(header, self.histograms)

    @cached_property
    def laws(self) -> np.ndarray:
        return np.hstack([self.factors, self.shifts, self.tail_shares])

    def empty_notes(self, count: int) -> np.ndarray:
        """For a backend to note the draws of so many particles in."""
        return np.zeros((count, self.factors.shape[1] + len(KINDS) + 3 * sum(self.slots)))

    def summary(self, notes: np.ndarray | None) -> DrawSummary:
        assert notes is not None
        moves = self.factors.shape[1]
        tables = notes[:, moves + len(KINDS) :].reshape(len(notes), 3, sum(self.slots))
        return DrawSummary(notes[:, :moves], tables[:, 0], tables[:, 1], tables[:, 2])


@dataclass(frozen=True, eq=False)
class Tilts:
    """A table of laws, a row each, with a tilt for each slot (`draws.tilts`) or for each move of a Jump.

    A move's rate is multiplied by the exponential of its tilt. With no deadline, the waits keep their law.
    """

    slots: Slots
    tilts: np.ndarray
    in_lanes: bool = False  # is there work enough to repay compiling the vector loop?

    tilted: ClassVar[bool] = True
    even_share: ClassVar[float] = 0.0

    @property
    def kinds(self) -> np.ndarray:
        return np.repeat(KINDS, self.slots)

    @property
    def moves(self) -> int:
        return self.tilts.shape[1] - sum(self.slots)

    @cached_property
    def plan(self) -> np.ndarray:
        return np.array([*self.slots, self.moves, 1.0, self.tilted], float)

    @cached_property
    def laws(self) -> np.ndarray:
        return (
            np.exp(self.tilts) if self.moves else np.hstack([self.tilts, cumulants(self.kinds, self.tilts)])
        )

    def empty_notes(self, count: int) -> np.ndarray:
        return np.zeros((count, 2 * self.moves or len(KINDS) + 3 * sum(self.slots)))

    def summary(self, notes: np.ndarray | None) -> DrawSummary:
        """`sums` are of the numbers themselves. A move's is its count, and its `uses` are its summed rate."""
        assert notes is not None
        if self.moves:
            counts, expected = np.hsplit(notes, 2)
            return DrawSummary(notes[:, :0], expected, counts, notes[:, :0])
        uses, sums, _ = np.hsplit(notes[:, len(KINDS) :], 3)
        return DrawSummary(notes[:, :0], uses, sums, notes[:, :0])


UNSTEERED = Steering(NO_SLOTS, np.empty((0, TAIL_BINS)), *np.empty((3, 1, 0)))
