"""Sums along the paths of a Markov chain that ends, accurate however small they are."""

import numpy as np

from rarely import jit

_PIVOTS = 6  # are eliminated together, so that the other rows pass through the cache once for them all
_FEW_STATES = 400  # are solved in any order sooner than SciPy's graphs are imported


class AbsorbingChain:
    """Its states are put in an order that keeps the factors of I - T narrow (Cuthill and McKee 1969)."""

    def __init__(
        self, sources: np.ndarray, targets: np.ndarray, chances: np.ndarray, ends: np.ndarray
    ) -> None:
        """The first three list moves between states, and the chances of like ones add up.

        `ends` are the chances of ending, given apart since 1 less a row's sum would lose their digits.
        """
        self._order = _narrow_order(sources, targets, len(ends))
        places, self._factors = np.argsort(self._order), np.zeros((len(ends), len(ends)))
        self._firsts = _eliminate(self._factors, places, (sources, targets, chances), ends[self._order])

    def gathered(self, rewards: np.ndarray) -> np.ndarray:
        """From each state, the mean sum of these rewards until the path ends."""
        sums = np.empty(len(rewards))
        sums[self._order] = _substitute(self._factors, self._firsts, rewards[self._order])
        return sums


def _narrow_order(sources: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
    if count <= _FEW_STATES:
        return np.arange(count)
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    is_linked = np.zeros(count * count, bool)
    is_linked[sources * count + targets] = True
    links = np.flatnonzero(is_linked)
    graph = csr_matrix((is_linked[links], np.divmod(links, count)), (count, count))
    return np.asarray(reverse_cuthill_mckee(graph), np.int64)


@jit.cached
def _eliminate(
    factors: np.ndarray, places: np.ndarray, moves: tuple[np.ndarray, ...], ends: np.ndarray
) -> np.ndarray:
    """Factor I - T with no subtraction (Grassmann, Taksar and Heyman 1985).

    Returns where the entries of each row, and of the same column, begin.
    """
    (sources, targets, chances), firsts = moves, np.arange(len(ends))
    for move in range(len(chances)):
        row, column = places[sources[move]], places[targets[move]]
        factors[row, column] += chances[move]
        firsts[max(row, column)] = min(firsts[max(row, column)], min(row, column))
    for k in range(len(ends) - 1, 0, -1):
        firsts[k - 1] = min(firsts[k - 1], firsts[k])
    for top in range(len(ends), 0, -_PIVOTS):
        first, least = firsts[max(top - _PIVOTS, 0)], max(top - _PIVOTS, 0)
        for k in range(top - 1, least - 1, -1):
            factors[k, k] = leaving = max(factors[k, first:k].sum() + ends[k], 1e-300)
            for i in range(first, k):
                factors[i, k] = share = factors[i, k] / leaving
                ends[i] += share * ends[k]
                for j in range(first if i >= least else least, k):
                    factors[i, np.uint64(j)] += share * factors[k, np.uint64(j)]
        for i in range(first, least):
            _add_multiples(factors[i, first:least], factors[i, least:top], factors[least:top], first)
    return firsts


@jit.cached
def _add_multiples(row: np.ndarray, shares: np.ndarray, pivots: np.ndarray, first: int) -> None:
    if not shares.any():
        return
    for j in range(len(row)):
        total = row[j]
        for k in range(_PIVOTS):
            total += shares[k] * pivots[k, np.uint64(first + j)]
        row[j] = total


@jit.cached
def _substitute(factors: np.ndarray, firsts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    end = len(sums)
    for i in range(len(sums) - 1, -1, -1):
        while firsts[end - 1] > i:
            end -= 1
        sums[i] += _product(factors[i, i + 1 : end], sums[i + 1 : end])
    for k in range(len(sums)):
        sums[k] = (sums[k] + _product(factors[k, firsts[k] : k], sums[firsts[k] : k])) / factors[k, k]
    return sums


@jit.cached
def _product(row: np.ndarray, column: np.ndarray) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * column[j]
    return total
