"""Choosing parents. In every scheme a particle's expected number of copies is in proportion to its weight.

Parents come in their own order, so the descendants of one ancestor stay side by side. The systematic and
stratified schemes then leave each ancestor its due to within one particle.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely import jit
from rarely.results.weights import exponentiate, total

SCHEMES = ("multinomial", "systematic", "stratified", "residual")
_CHUNK = 1024


class Drawn(NamedTuple):
    parents: np.ndarray
    independent: int  # how many were drawn independently of each other: see Ledger.redrawn


def resample(weights: np.ndarray, count: int, scheme: str, rng: np.random.Generator) -> Drawn:
    if scheme == "systematic":
        return Drawn(systematic(weights, total(weights), count, rng.random()), 0)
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
def systematic(weights: np.ndarray, whole: float, count: int, offset: float) -> np.ndarray:
    """The particles at the shares (offset + k) / count of the weights' sum, `whole`, found with no branch."""
    if not 0 < whole < math.inf:
        raise ValueError("the weights of the particles have no finite sum")
    last = len(weights) - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    # In whole numbers, an addition need not wait for the last. A copy is 2^bits of them.
    bits = np.uint64(61 - math.ceil(math.log2(count + 1)))
    copy = float(np.uint64(1) << bits)
    unit, passed = 1 / whole, np.uint64(copy) - np.uint64(min(offset * copy + 1, copy))
    firsts = np.zeros(count + 2, np.int32)  # the particle whose copies begin at each place, if any
    shares = np.empty(_CHUNK, np.uint64)
    for start in range(0, last, _CHUNK):
        part = weights[start : min(start + _CHUNK, last)]
        for i in range(len(part)):
            shares[i] = np.int64(part[i] * unit * (count * copy))
        for i in range(len(part)):
            passed += shares[i]
            firsts[passed >> bits] = start + i + 1
    parents, latest = np.empty(count, np.int64), np.int64(0)
    for k in range(count):
        first = np.int64(firsts[k])
        parents[k] = latest = first | (latest & ((first - 1) >> 63))  # max() would compile to a branch
    return parents


@jit.cached
def inherited(
    parents: np.ndarray, values: np.ndarray, groups: np.ndarray, base: float, sign: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each copy: `base` plus `sign` times its parent's value, and its parent's group."""
    passed_on, kin = np.empty(len(parents)), np.empty(len(parents), groups.dtype)
    for k in range(len(parents)):
        parent = np.uint64(parents[k])
        passed_on[k], kin[k] = base + sign * values[parent], groups[parent]
    return passed_on, kin


def favour(log_merits: np.ndarray, count: int, scheme: str, rng: np.random.Generator) -> tuple[Drawn, float]:
    """Select by merit, and give the log of each copy's share of it. `log_merits` is overwritten."""
    if scheme == "systematic":  # in one call, since this is most of a cheap model's time
        parents, log_mean = _favour_systematically(log_merits, count, rng.random())
        return Drawn(parents, 0), log_mean
    if (log_unit := exponentiate(log_merits)) == -math.inf:
        return Drawn(np.empty(0, np.int64), 0), log_unit
    return resample(log_merits, count, scheme, rng), log_unit + math.log(total(log_merits) / count)


@jit.cached
def _favour_systematically(merits: np.ndarray, count: int, offset: float) -> tuple[np.ndarray, float]:
    log_unit, whole = exponentiate(merits), total(merits)
    if not whole:
        return np.empty(0, np.int64), log_unit
    return systematic(merits, whole, count, offset), log_unit + math.log(whole / count)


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
