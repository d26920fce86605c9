"""Choosing parents. In every scheme a particle's expected number of copies is in proportion to its weight.

Parents come in their own order, so the descendants of one ancestor stay side by side. The systematic and
stratified schemes then leave each ancestor its due to within one particle.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely import jit

SCHEMES = ("multinomial", "systematic", "stratified", "residual")


class Drawn(NamedTuple):
    parents: np.ndarray
    independent: int  # how many were drawn independently of each other: see Ledger.redrawn


def resample(weights: np.ndarray, count: int, scheme: str, rng: np.random.Generator) -> Drawn:
    if scheme == "systematic":
        return Drawn(systematic(weights, count, rng.random()), 0)
    if scheme == "stratified":
        return Drawn(at_points(weights, (np.arange(count) + rng.random(count)) / count), 0)
    if scheme == "multinomial":
        return Drawn(at_points(weights, np.sort(rng.random(count))), count)
    fractions, copies = np.modf(weights * (count / weights.sum()))
    rest = count - int(copies.sum())
    if rest:
        copies += np.bincount(at_points(fractions, np.sort(rng.random(rest))), minlength=len(weights))
    return Drawn(np.repeat(np.arange(len(weights)), copies.astype(np.int64)), rest)


def at_points(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The particles at these shares of the total weight. Rounding never picks one of weight 0."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, np.minimum(points * totals[-1], np.nextafter(totals[-1], 0)), side="right")


@jit.cached
def systematic(weights: np.ndarray, count: int, offset: float) -> np.ndarray:
    """The particles at the shares (offset + k) / count, found with no branch to mispredict."""
    last = len(weights) - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    scale, passed = count / _total(weights), 0.0
    firsts = np.zeros(count + 1, np.int32)  # the particle whose copies begin at each place, if any
    for i in range(last):
        passed += weights[i]
        firsts[min(np.uint64(np.int64(np.ceil(passed * scale - offset))), np.uint64(count))] = i + 1
    parents, latest = np.empty(count, np.int64), np.int64(0)
    for k in range(count):
        first = np.int64(firsts[k])
        parents[k] = latest = first | (latest & ((first - 1) >> 63))  # max() would compile to a branch
    return parents


@jit.cached
def _total(weights: np.ndarray) -> float:
    """In four sums, so that an addition need not wait for the last."""
    a = b = c = d = 0.0
    whole = len(weights) // 4 * 4
    for i in range(0, whole, 4):
        j = np.uint64(i)
        a, b = a + weights[j], b + weights[j + np.uint64(1)]
        c, d = c + weights[j + np.uint64(2)], d + weights[j + np.uint64(3)]
    return a + b + c + d + weights[whole:].sum()


def favour(
    log_weights: np.ndarray, log_favours: np.ndarray, count: int, scheme: str, rng: np.random.Generator
) -> tuple[Drawn, float]:
    """Select by weight times favour. A copy's log weight is the number returned less its log favour."""
    merits = log_weights + log_favours
    best = merits.max()
    if best == -math.inf:
        return Drawn(np.empty(0, np.int64), 0), best
    merits -= best
    np.exp(merits, out=merits)
    return resample(merits, count, scheme, rng), best + math.log(merits.sum() / count)


def keep_or_redraw(weights: np.ndarray, rng: np.random.Generator) -> Drawn:
    """Each particle stays with the chance weight / largest weight, and the others draw a new parent."""
    parents = np.arange(len(weights))
    replaced = np.flatnonzero(rng.random(len(weights)) * weights.max() >= weights)
    parents[replaced] = at_points(weights, np.sort(rng.random(len(replaced))))
    return Drawn(parents, len(replaced))


def evenly(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of `size` equal particles, in random order, with none taken again before all have been."""
    return np.resize(rng.choice(size, min(size, count), replace=False), count)


def randomly_rounded(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole numbers with these means and the least variance."""
    whole = np.floor(means)
    return (whole + (rng.random(len(means)) < means - whole)).astype(np.int64)
