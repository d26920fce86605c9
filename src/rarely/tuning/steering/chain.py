"""Sums along the paths of a Markov chain that ends, accurate however small they are."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rarely import jit


class AbsorbingChain:
    """Its states are put in an order that keeps the factors of I - T narrow (Cuthill and McKee 1969)."""

    def __init__(self, transitions: np.ndarray, ends: np.ndarray) -> None:
        """`ends` are the chances of ending, given apart since 1 less a row's sum would lose their digits."""
        links = sparse.csr_matrix(transitions > 0)
        self._order = reverse_cuthill_mckee(links).astype(np.int64)
        self._factors = transitions.take(self._order, 0).take(self._order, 1)
        _eliminate(self._factors, ends[self._order])

    def gathered(self, rewards: np.ndarray) -> np.ndarray:
        """From each state, the mean sum of these rewards until the path ends."""
        sums = np.empty(len(rewards))
        sums[self._order] = _substitute(self._factors, rewards[self._order])
        return sums


@jit.cached
def _eliminate(transitions: np.ndarray, ends: np.ndarray) -> None:
    """Factor I - T in place with no subtraction (Grassmann, Taksar and Heyman 1985)."""
    for k in range(len(ends) - 1, -1, -1):
        first = 0
        while first < k and transitions[k, first] == 0:
            first += 1
        row = transitions[k, first:k]
        transitions[k, k] = leaving = max(row.sum() + ends[k], 1e-300)
        for i in range(k):
            if transitions[i, k] > 0:
                transitions[i, k] = share = transitions[i, k] / leaving
                ends[i] += share * ends[k]
                other = transitions[i, first:k]
                for j in range(len(row)):
                    other[j] += share * row[j]


@jit.cached
def _substitute(factors: np.ndarray, sums: np.ndarray) -> np.ndarray:
    for i in range(len(sums) - 1, -1, -1):
        sums[i] += _product(factors[i, i + 1 :], sums[i + 1 :])
    for k in range(len(sums)):
        sums[k] = (sums[k] + _product(factors[k, :k], sums[:k])) / factors[k, k]
    return sums


@jit.cached
def _product(row: np.ndarray, column: np.ndarray) -> float:
    """Most of a row is 0, and a sum that skips those need not wait for their additions."""
    total = 0.0
    for j in range(len(row)):
        if row[j]:
            total += row[j] * column[j]
    return total
