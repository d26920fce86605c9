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
_SPLIT_SAMPLE = 2048  # and from which the split of a larger cell is found


class Binned(NamedTuple):
    """One input of all the rows."""

    column: int
    thresholds: np.ndarray  # between the bins, each with few digits
    bins: np.ndarray
    ranks: np.ndarray  # the middle of each bin, as a share of the rows

    @classmethod
    def of(cls, column: int, values: np.ndarray) -> "Binned":
        lows, highs = _edges(np.nan_to_num(values[:: 1 + len(values) // _SAMPLE])).tolist()
        thresholds = np.array(list(map(between, lows, highs)))
        padded = np.append(thresholds, np.full(_BINS - len(thresholds), np.inf))
        bins, counts = _binned(padded, np.ascontiguousarray(values))
        shares = counts / len(values)
        return cls(column, thresholds, bins, np.cumsum(shares) - shares / 2)

    @property
    def values(self) -> int:
        """How many it was seen to take, up to the number of bins."""
        return len(self.thresholds) + 1


def grow(
    inputs: list[Binned], targets: np.ndarray, priors: list[float], cells: int, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The splits of a `Tree` of up to so many cells, of at least so many rows; and the cell of each row.

    An input's prior is the variance of the target that its whole range is taken to be worth.
    """
    ranks = np.array([one.ranks * math.sqrt(12 * prior) for one, prior in zip(inputs, priors, strict=True)])
    bins, widths = np.column_stack([one.bins for one in inputs]), np.array([one.values for one in inputs])
    splits, leaves = _grow(bins, widths, targets, ranks, cells, least)
    for number, one in enumerate(inputs):
        rows = splits[:, 0] == number
        splits[rows, 1] = one.thresholds[splits[rows, 1].astype(int)]
    splits[:, 0] = np.array([one.column for one in inputs])[splits[:, 0].astype(int)]
    return splits, leaves


def _edges(values: np.ndarray) -> np.ndarray:
    """The values on either side of each edge between two bins."""
    distinct, counts = np.unique(values, return_counts=True)
    places = np.arange(len(distinct) - 1)
    if len(distinct) > _BINS:  # a value that fills bins by itself gets an edge on each side
        filled = np.cumsum(counts) * (_BINS // 2) // (len(values) + 1)
        last = np.flatnonzero(np.diff(filled, prepend=0))
        places = np.intersect1d(np.append(last, last[counts[last] > len(values) / _BINS] - 1), places)
    return np.array([distinct[places], distinct[places + 1]])


@jit.cached
def _binned(thresholds: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin, by a binary search with no branch, and the count in each bin."""
    bins, counts = np.empty(len(values), np.uint8), np.zeros(_BINS)
    for i in range(len(values)):
        place = np.uint64(0)
        for half in _HALVES:
            place += np.uint64(half * (values[i] > thresholds[place + np.uint64(half - 1)]))
        bins[i] = place
        counts[place] += 1
    return bins, counts


@jit.cached
def _grow(
    bins: np.ndarray, widths: np.ndarray, targets: np.ndarray, ranks: np.ndarray, cells: int, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """`widths` are the numbers of bins. A split is left as the place of its input and its last lower bin."""
    rows, splits = np.arange(len(targets)).astype(np.uint32), np.zeros((cells - 1, 4))
    spans, links = np.zeros((cells, 2), np.int64), np.full(cells, -1)  # a cell's rows, and what leads to it
    best = np.zeros((3, cells))  # the gain of its best split, the input, and the last bin of the lower part
    spans[0, 1], count, sums = len(rows), 1, np.zeros((len(widths), _BINS, 2))
    best[:, 0] = _best_split(sums, bins, widths, rows, targets, ranks, least)
    while count < cells:
        cell = best[0, :count].argmax()
        if not best[0, cell] > 0:
            break
        (first, end), column, last = spans[cell], int(best[1, cell]), best[2, cell]
        middle, node = first + _partition(rows[first:end], bins[:, column], last), count - 1
        splits[node] = float(column), last, -1.0 - cell, -1.0 - count
        if links[cell] >= 0:
            splits[links[cell] // 2, 2 + links[cell] % 2] = node
        links[cell], links[count] = 2 * node, 2 * node + 1
        spans[cell, 1], spans[count, 0], spans[count, 1] = middle, middle, end
        best[:, cell] = _best_split(sums, bins, widths, rows[first:middle], targets, ranks, least)
        best[:, count] = _best_split(sums, bins, widths, rows[middle:end], targets, ranks, least)
        count += 1
    leaves = np.empty(len(rows), np.int64)
    for leaf in range(count):
        for row in rows[spans[leaf, 0] : spans[leaf, 1]]:
            leaves[row] = leaf
    return splits[: count - 1], leaves


@jit.cached
def _partition(rows: np.ndarray, bins: np.ndarray, last: float) -> int:
    """Put first the rows whose bin is at most `last`, and count them. Each part keeps its order."""
    uppers, lower, upper = np.empty_like(rows), np.uint64(0), np.uint64(0)
    are_lower = np.empty(len(rows), np.uint8)
    for k in range(len(rows)):
        are_lower[k] = bins[rows[k]] <= last
    for k in range(len(rows)):
        row, is_lower = rows[k], np.uint64(are_lower[k])
        rows[lower], uppers[upper] = row, row
        lower, upper = lower + is_lower, upper + (is_lower ^ np.uint64(1))
    for k in range(len(rows) - int(np.int64(lower))):
        rows[lower + np.uint64(k)] = uppers[k]
    return int(np.int64(lower))


@jit.cached
def _best_split(
    sums: np.ndarray,
    bins: np.ndarray,
    widths: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    ranks: np.ndarray,
    least: int,
) -> tuple[float, float, float]:
    """`sums` is room, left at 0, for the rows in each bin and their targets less the first row's."""
    best = 0.0, 0.0, 0.0
    if len(rows) < 2 * least:
        return best
    stride = 1 + len(rows) // _SPLIT_SAMPLE
    count = len(rows) // stride
    mean = squares = 0.0
    origin = targets[rows[0]]
    some_bins, some_targets = np.empty((count, len(widths)), np.uint8), np.empty(count)
    for k in range(count):  # gathered first, so that the misses of the cache overlap
        row = rows[np.uint64(k * stride)]
        some_targets[k] = target = targets[row] - origin
        mean, squares = mean + target, squares + target**2
        for column in range(len(widths)):
            some_bins[k, column] = bins[row, column]
    for k in range(count):
        for column in range(len(widths)):
            place = some_bins[k, column]
            sums[column, place, 0] += 1
            sums[column, place, 1] += some_targets[k]
    mean /= count
    # What the best of so many gains from noise alone.
    chance = 2 * np.log(8.0 * len(widths)) * max(squares / count - mean**2, 0.0)
    for column, width in enumerate(widths):
        middle = lower = explained = narrowed = 0.0
        for last in range(width):
            middle += sums[column, last, 0] * ranks[column, last]
        middle /= count
        for last in range(width):
            here = sums[column, last, 0]
            if not here:
                continue
            lower, explained = lower + here, explained + sums[column, last, 1] - here * mean
            narrowed += here * (ranks[column, last] - middle)
            sums[column, last, 0] = sums[column, last, 1] = 0.0
            if least <= lower <= count - least:
                scale = count / (lower * (count - lower))
                gain = stride * (max(explained**2 * scale - chance, 0.0) + narrowed**2 * scale)
                if gain > best[0]:
                    best = gain, float(column), float(last)
    return best
