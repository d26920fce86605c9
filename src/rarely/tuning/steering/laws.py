"""The laws of the draws in each cell, given the event: the cross-entropy method (Rubinstein 1999).

A move counts by its chance times the committor after it. The weighted mean of a slot's ordinary draws is its
shift, and the frequency of its far ones is its tail share. The factor of a Jump's move is the mean committor
after that move over the mean after any, which would leave no variance (L'Ecuyer and Tuffin 2011).

A cell has few moves, so each estimate is shrunk toward its parent's in the tree (Agarwal et al. 2022), and
stays there unless it differs clearly. Every law keeps a defensive share for the draws that the fit has not
seen.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rarely import jit
from rarely.backends.draws.slots import BIN_WIDTH, KINDS, TAIL_BINS, TAIL_REACH
from rarely.backends.steering import DrawSummary, Slots
from rarely.tuning.steering.exploring import flat_histogram

_CLEAR = 2.0  # standard errors: see the garrote of Breiman (1995)
_FAR, _FAR_IN_A_SLICE = 2.5, 0.05  # a far draw is beyond this many standard normals, and at most this common
_MOST_TAIL_SHARE = 0.9
_OWN_MOVES = 2000  # with this many, a cell's tail share is half its own and half its parent's
_FLAT = 0.1  # the least part of a histogram that is flat
_LEAST_FACTOR = 0.02
_EDGES = np.linspace(-TAIL_REACH, TAIL_REACH, TAIL_BINS + 1)


class Law(NamedTuple):
    slots: Slots
    histograms: np.ndarray
    shifts: np.ndarray
    tail_shares: np.ndarray


class Weighted(NamedTuple):
    """Moves, and the cells of a tree in which they began."""

    draws: DrawSummary
    splits: np.ndarray
    cells: np.ndarray
    chances: np.ndarray  # these sum to 1 in each cell
    gains: np.ndarray
    fluxes: np.ndarray

    def sums(self, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
        return np.asarray(
            by_cell(
                self.cells,
                weights,
                np.ascontiguousarray(table, np.result_type(table, np.float32)),
                len(self.splits) + 1,
            )
        )

    @property
    def given_event(self) -> np.ndarray:
        """Weights that sum to 1 in each cell that has a way to the event."""
        weights = self.chances * self.gains
        return np.asarray(weights / np.maximum(np.bincount(self.cells, weights), 1e-300)[self.cells])


def fit_draws(moves: Weighted, slots: Slots, steps: int, defensive: np.ndarray, reach: float) -> Law:
    """`defensive` is the least tail share of each slot."""
    sample, weights = moves.draws, moves.given_event
    far_from = math.ceil(max(_FAR, -ndtri(_FAR_IN_A_SLICE / 2 / steps)) / BIN_WIDTH) * BIN_WIDTH
    far = abs(sample.extremes) >= far_from
    usual, draws = sample.uses - far, np.maximum(moves.sums(weights, sample.uses), 1e-300)
    counted = np.maximum(moves.sums(weights, usual), 1e-150)
    means = moves.sums(weights, sample.sums - far * sample.extremes) / counted
    shifts = _shrunk(moves.splits, means, counted**2 / np.maximum(moves.sums(weights**2, usual), 1e-150))
    excess = far + np.expm1(sample.uses * math.log1p(-2 * ndtr(-far_from)))
    shares = _smoothed(
        moves.splits, moves.sums(weights, excess) / draws, moves.sums(0 * weights + 1, sample.uses > 0)
    )
    shares = np.clip(shares, 0.0, _MOST_TAIL_SHARE)
    histograms = np.empty((sum(slots), TAIL_BINS))
    for slot, histogram in enumerate(histograms):
        rows = np.flatnonzero(far[:, slot])
        bins = np.clip((sample.extremes[rows, slot] + TAIL_REACH) // BIN_WIDTH, 0, TAIL_BINS - 1).astype(int)
        # The root spreads the draws as a mixture of unknown cells would want them.
        expected = 2 * (moves.fluxes @ sample.uses[:, slot]) * np.diff(ndtr(_EDGES))  # with room for noise
        seen = np.sqrt(np.maximum(np.bincount(bins, moves.fluxes[rows], TAIL_BINS) - expected, 0.0))
        wanted = moves.fluxes @ (sample.uses[:, slot] * shares[moves.cells, slot])
        flat = defensive[slot] * (moves.fluxes @ sample.uses[:, slot])
        flat = max(flat / max(flat + wanted, 1e-300), _FLAT) if seen.any() else 1.0
        histogram[:] = flat * flat_histogram(reach) + (1 - flat) * seen / max(seen.sum(), 1e-300)
    return Law(slots, histograms, shifts, shares + defensive * (1 - shares))


def fit_factors(moves: Weighted) -> np.ndarray:
    counts, weights = moves.draws.moves, moves.given_event
    usual = np.maximum(moves.sums(moves.chances, counts), 1e-150)
    favoured = moves.sums(weights, counts)
    factors = np.maximum(favoured / usual, _LEAST_FACTOR)
    # The variance of the logarithm of a ratio of sums, by the delta method; and one move alone shows none.
    squares = counts.astype(float) ** 2
    pairs = (weights**2, weights * moves.chances, moves.chances**2)
    own, mixed, plain = (moves.sums(pair, squares) for pair in pairs)
    spread = np.maximum(own / factors**2 - 2 * mixed / factors + plain, 0.0) / usual**2
    precisions = (usual > 1e-150) / np.maximum(spread + (plain / usual**2) ** 2, 1e-150)
    return np.asarray(np.exp(_shrunk(moves.splits, np.log(factors), precisions)))


def trimmed(law: Law, used: np.ndarray) -> Law:
    """Without the slots after the last of each kind that was used."""
    parts = np.split(used, np.cumsum(law.slots)[: len(KINDS) - 1])
    slots = tuple(len(np.trim_zeros(part, "b")) for part in parts)
    kept = np.concatenate([np.arange(len(part)) < count for part, count in zip(parts, slots, strict=True)])
    return Law(slots, law.histograms[kept], law.shifts[:, kept], law.tail_shares[:, kept])


def _shrunk(splits: np.ndarray, estimates: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    means, totals, parents, depths = pooled(splits, estimates, precisions)
    shrunk = np.zeros((len(means) + 1, means.shape[1]))  # the root's parent is the last row
    for level in depths:
        change = means[level] - shrunk[parents[level]]
        kept = 1 - _CLEAR**2 / np.maximum(change**2 * totals[level], _CLEAR**2)
        shrunk[level] = shrunk[parents[level]] + kept * change
    return shrunk[len(splits) : -1]


def _smoothed(splits: np.ndarray, estimates: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A share that is too small costs far more than one that is too large, so no test is asked of it."""
    means, totals, parents, depths = pooled(splits, estimates, counts)
    for level in depths[1:]:
        own = totals[level] / (totals[level] + _OWN_MOVES)
        means[level] = own * means[level] + (1 - own) * means[parents[level]]
    return means[len(splits) :]


def pooled(
    splits: np.ndarray, estimates: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
    """For the splits and then the cells: the weighted means under each, their weights and their parents.

    Last come the nodes at each depth.
    """
    children = np.where(splits[:, 2:] < 0, len(splits) - 1 - splits[:, 2:], splits[:, 2:]).astype(int)
    parents, depths = np.full(2 * len(splits) + 1, -1), [np.array([0])]
    parents[children] = np.arange(len(splits))[:, None]
    while len(inner := depths[-1][depths[-1] < len(splits)]):
        depths.append(children[inner].ravel())
    sums, totals = np.zeros((2, len(parents), estimates.shape[1]))
    sums[len(splits) :], totals[len(splits) :] = estimates * weights, weights
    for level in depths[:0:-1]:
        for table in (sums, totals):
            table[parents[level[::2]]] = table[level[::2]] + table[level[1::2]]
    return sums / np.maximum(totals, 1e-300), totals, parents, depths


@jit.cached
def by_cell(cells: np.ndarray, weights: np.ndarray, table: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, table.shape[1]))
    for i, cell in enumerate(cells):
        for column in range(table.shape[1]):
            sums[cell, column] += weights[i] * table[i, column]
    return sums
