"""The samples of a static event from which its design point is found, in bounded memory.

They are the likeliest failing ones, and the safe ones whose scores come closest. Both choices merge, so runs
can be pooled. A table has a row a sample: its margin, its rank, and then its state.
"""

import math

import numpy as np

MOST_FITTED = 300  # inputs; a fit needs more samples than inputs, and so memory by their square
MARGIN, RANK, STATE = 0, 1, slice(2, None)  # the margin is 0 or more in the event; a lower rank is kept first
NO_SAMPLES = np.empty((0, 2))
_LEAST_KEPT = 300


class Likeliest:
    """Gathers the table of one run. Scores at or over the `target` fail."""

    def __init__(self, dimension: int, target: float) -> None:
        self.table, self._most, self._target = NO_SAMPLES, _most_kept(dimension), target
        self._worst_failing = self._worst_safe = math.inf  # the ranks to beat

    def add_failing(self, states: np.ndarray, scores: np.ndarray, ranks: np.ndarray) -> None:
        if len(rows := np.flatnonzero(ranks < self._worst_failing)):
            self._worst_failing = self._add(states, scores, rows, ranks[rows])

    def add_safe(self, states: np.ndarray, scores: np.ndarray) -> None:
        """Those of these samples that are outside the event."""
        if len(rows := np.flatnonzero((scores > self._target - self._worst_safe) & (scores < self._target))):
            self._worst_safe = self._add(states, scores, rows, self._target - scores[rows])

    def _add(self, states: np.ndarray, scores: np.ndarray, rows: np.ndarray, ranks: np.ndarray) -> float:
        """Of these rows, which are all of one kind. Returns the rank that the next of that kind must beat."""
        if len(rows) > self._most:
            best = np.argpartition(ranks, self._most)[: self._most]
            rows, ranks = rows[best], ranks[best]
        new = np.column_stack([scores[rows] - self._target, ranks, states[rows]])
        self.table = merged(self.table, new)
        kept = self.table[(self.table[:, MARGIN] >= 0) == (new[0, MARGIN] >= 0), RANK]
        return kept[-1] if len(kept) == self._most else math.inf


def merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The failing samples come first, each kind in the order of its ranks. Copies count once."""
    if not len(second):
        return first
    table = np.vstack([first, second]) if len(first) else second
    fails, most = table[:, MARGIN] >= 0, _most_kept(table.shape[1] - 2)
    kinds = np.flatnonzero(fails), np.flatnonzero(~fails)
    best = (rows[np.unique(table[rows, RANK], return_index=True)[1][:most]] for rows in kinds)
    return table[np.concatenate(list(best))]


def _most_kept(dimension: int) -> int:
    return max(_LEAST_KEPT, 2 * dimension) if dimension <= MOST_FITTED else 1
