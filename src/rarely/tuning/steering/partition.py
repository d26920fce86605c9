"""The tree of cells: a regression tree (Breiman et al. 1984), grown best first on binned inputs.

A split gains by what it explains of a target, and by how much it narrows its own input. The second lets the
first tree, which has no target yet, tell apart whatever varies.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely import jit
from rarely.methods.rounding import between

_BINS = 128
_HALVES = (64, 32, 16, 8, 4, 2, 1)
_SAMPLE = 8192  # rows from which the edges of the bins are taken


class Binned(NamedTuple):
    """One input of all the rows."""

    column: int
    edges: np.ndarray  # the values on either side of each edge between two bins
    bins: np.ndarray
    ranks: np.ndarray  # the middle of each bin, as a share of the rows

    @classmethod
    def of(cls, column: int, values: np.ndarray) -> "Binned":
        edges = _edges(np.nan_to_num(values[:: 1 + len(values) // _SAMPLE]))
        middles = np.full(_BINS, np.inf)
        middles[: edges.shape[1]] = edges[0] / 2 + edges[1] / 2
        bins, counts = _binned(middles, np.ascontiguousarray(values))
        shares = counts / len(values)
        return cls(column, edges, bins, np.cumsum(shares) - shares / 2)

    @property
    def values(self) -> int:
        """How many it was seen to take, up to the number of bins."""
        return int(self.edges.shape[1] + 1)


def grow(
    inputs: list[Binned], targets: np.ndarray, priors: list[float], cells: int, least: int
) -> np.ndarray:
    """The splits of a `Tree` of up to so many cells, of at least so many rows.

    An input's prior is the variance of the target that its whole range is taken to be worth.
    """
    ranks = np.array([one.ranks * math.sqrt(12 * prior) for one, prior in zip(inputs, priors, strict=True)])
    splits = _grow(np.column_stack([one.bins for one in inputs]), targets, ranks, cells, least)
    for split in splits:
        chosen = inputs[int(split[0])]
        split[:2] = chosen.column, between(*chosen.edges[:, int(split[1])].tolist())
    return np.asarray(splits)


def _edges(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    places = np.arange(len(distinct) - 1)
    if len(distinct) > _BINS:  # a value that fills bins by itself gets an edge on each side
        filled = np.cumsum(counts) * (_BINS // 2) // (len(values) + 1)
        last = np.flatnonzero(np.diff(filled, prepend=0))
        places = np.intersect1d(np.append(last, last[counts[last] > len(values) / _BINS] - 1), places)
    return np.array([distinct[places], distinct[places + 1]])


@jit.cached
def _binned(middles: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin, by a binary search with no branch, and the count in each bin."""
    bins, counts = np.empty(len(values), np.uint8), np.zeros(_BINS)
    for i in range(len(values)):
        place = np.uint64(0)
        for half in _HALVES:
            place += np.uint64(half * (values[i] > middles[place + np.uint64(half - 1)]))
        bins[i] = place
        counts[place] += 1
    return bins, counts


@jit.cached
def _grow(bins: np.ndarray, targets: np.ndarray, ranks: np.ndarray, cells: int, least: int) -> np.ndarray:
    rows, splits = np.arange(len(targets)).astype(np.uint32), np.zeros((cells - 1, 4))
    spans, links = np.zeros((cells, 2), np.int64), np.full(cells, -1)  # a cell's rows, and what leads to it
    best = np.zeros((cells, 3))  # the gain of its best split, the input, and the last bin of the lower part
    spans[0, 1], count = len(rows), 1
    _find_split(best[0], bins, rows, targets, ranks, least)
    while count < cells and best[:, 0].max() > 0:
        cell = best[:, 0].argmax()
        (first, end), column, last = spans[cell], int(best[cell, 1]), best[cell, 2]
        middle = first + _partition(rows[first:end], bins[:, column], last)
        node = count - 1
        splits[node, 0], splits[node, 1], splits[node, 2], splits[node, 3] = (
            column,
            last,
            -1 - cell,
            -1 - count,
        )
        if links[cell] >= 0:
            splits[links[cell] // 2, 2 + links[cell] % 2] = node
        links[cell], links[count] = 2 * node, 2 * node + 1
        spans[cell, 1], spans[count, 0], spans[count, 1] = middle, middle, end
        _find_split(best[cell], bins, rows[first:middle], targets, ranks, least)
        _find_split(best[count], bins, rows[middle:end], targets, ranks, least)
        count += 1
    return splits[: count - 1]


@jit.cached
def _partition(rows: np.ndarray, bins: np.ndarray, last: float) -> int:
    """Put first the rows whose bin is at most `last`, and count them. Each part keeps its order."""
    uppers, lower, upper = np.empty_like(rows), np.uint64(0), np.uint64(0)
    for k in range(len(rows)):
        row = rows[k]
        rows[lower], uppers[upper] = row, row
        is_lower = np.uint64(bins[row] <= last)
        lower, upper = lower + is_lower, upper + (is_lower ^ np.uint64(1))
    for k in range(len(rows) - int(np.int64(lower))):
        rows[lower + np.uint64(k)] = uppers[k]
    return int(np.int64(lower))


@jit.cached
def _find_split(
    best: np.ndarray, bins: np.ndarray, rows: np.ndarray, targets: np.ndarray, ranks: np.ndarray, least: int
) -> None:
    best[0], count = 0.0, len(rows)
    if count < 2 * least:
        return
    sums = np.zeros((len(ranks), _BINS, 2))  # the rows in each bin, and their targets less the first row's
    mean = squares = 0.0
    origin = targets[rows[0]]
    for row in rows:
        target = targets[row] - origin
        mean, squares = mean + target, squares + target**2
        for column in range(len(ranks)):
            place = bins[row, column]
            sums[column, place, 0] += 1
            sums[column, place, 1] += target
    mean /= count
    # What the best of so many gains from noise alone.
    chance = 2 * np.log(8.0 * len(ranks)) * max(squares / count - mean**2, 0.0)
    for column in range(len(ranks)):
        middle = lower = explained = narrowed = 0.0
        for last in range(_BINS):
            middle += sums[column, last, 0] * ranks[column, last]
        middle /= count
        for last in range(_BINS - 1):
            here = sums[column, last, 0]
            if not here:
                continue
            lower, explained = lower + here, explained + sums[column, last, 1] - here * mean
            narrowed += here * (ranks[column, last] - middle)
            if least <= lower <= count - least:
                scale = count / (lower * (count - lower))
                gain = max(explained**2 * scale - chance, 0.0) + narrowed**2 * scale
                if gain > best[0]:
                    best[0], best[1], best[2] = gain, column, last
