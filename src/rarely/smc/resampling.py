"""Resampling schemes (Douc, Cappé and Moulines 2005), from which methods make their resamplers.

In every scheme a particle's expected number of copies is in proportion to its resampling weight, or share.
Ancestors come in their own order, so the descendants of one Eve index stay side by side. The systematic and
stratified schemes then leave each Eve index its due to within one particle.
"""

import math

import numpy as np

from rarely import jit
from rarely.results.weights import exponentiate, total
from rarely.smc.population import EXTINCT, Population, Selection

SCHEMES = ("multinomial", "systematic", "stratified", "residual")
_CHUNK = 1024


def resample(
    population: Population, log_shares: np.ndarray, count: int, scheme: str, rng: np.random.Generator
) -> Selection:
    """`count` copies, each with its ancestor's weight over its ancestor's expected number of copies.

    That is unbiased for any shares that are positive where a particle may yet count. `log_shares` is
    overwritten.
    """
    if scheme == "systematic":  # in one call, since this is most of a cheap model's time
        return Selection(*_resample_systematically(population.log_weights, log_shares, count, rng.random()))
    with np.errstate(invalid="ignore"):  # where both are -inf, and there will be no copy
        log_twists = log_shares - population.log_weights
    if (log_unit := exponentiate(shares := log_shares)) == -math.inf:
        return EXTINCT
    ancestors, independent = draw_ancestors(shares, count, scheme, rng)
    log_mean = log_unit + math.log(total(shares) / count)
    return Selection(ancestors, untwisted(log_mean, log_twists, ancestors), independent)


@jit.cached
def _resample_systematically(
    log_weights: np.ndarray, shares: np.ndarray, count: int, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    log_twists = shares - log_weights
    log_unit, whole = exponentiate(shares), total(shares)
    if not whole:
        return np.empty(0, np.int64), np.empty(0)
    ancestors = systematic(shares, whole, count, offset)
    return ancestors, untwisted(log_unit + math.log(whole / count), log_twists, ancestors)


@jit.cached
def untwisted(log_mean: float, log_twists: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """Where each share was weight times twist, a copy weighs the sum of the shares / (copies x twist)."""
    log_weights = np.empty(len(ancestors))
    for k in range(len(ancestors)):
        log_weights[k] = log_mean - log_twists[np.uint64(ancestors[k])]
    return log_weights


def draw_ancestors(
    shares: np.ndarray, count: int, scheme: str, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """`count` ancestors, and how many of them were drawn independently of each other."""
    if scheme == "systematic":
        return systematic(shares, total(shares), count, rng.random()), 0
    if scheme == "stratified":
        return at_points(shares, (np.arange(count) + rng.random(count)) / count), 0
    if scheme == "multinomial":
        return at_points(shares, np.sort(rng.random(count))), count
    fractions, copies = np.modf(shares * (count / shares.sum()))
    rest = count - int(copies.sum())
    if rest:
        copies += np.bincount(at_points(fractions, np.sort(rng.random(rest))), minlength=len(shares))
    return np.repeat(np.arange(len(shares)), copies.astype(np.int64)), rest


def keep_or_redraw(shares: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Each particle stays with the probability share / largest share, and the others draw a new ancestor."""
    ancestors = np.arange(len(shares))
    replaced = np.flatnonzero(rng.random(len(shares)) * shares.max() >= shares)
    ancestors[replaced] = at_points(shares, np.sort(rng.random(len(replaced))))
    return ancestors, len(replaced)


@jit.cached
def at_points(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The particles at these rising shares of the total weight. Rounding never picks one of weight 0."""
    totals, chosen = np.cumsum(weights), np.zeros(len(points), np.int64)
    whole, k, i = totals[-1], np.uint64(0), np.uint64(0)
    most = np.nextafter(whole, 0.0)
    while k < len(points) and i < len(totals):  # a merge, with no branch to mispredict
        chosen[k], is_past = i, np.uint64(totals[i] <= min(points[k] * whole, most))
        i, k = i + is_past, k + (is_past ^ np.uint64(1))
    return chosen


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
    ancestors, latest = np.empty(count, np.int64), np.int64(0)
    for k in range(count):
        first = np.int64(firsts[k])
        ancestors[k] = latest = first | (latest & ((first - 1) >> 63))  # max() would compile to a branch
    return ancestors


@jit.cached
def within_window(
    log_weights: np.ndarray, dues: np.ndarray, window: float, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """A weight window (Booth 1985): the ancestors and the log weights of copies, drawn systematically.

    A particle gets its due of copies on average, or exactly one if that is within the factor `window` of it.
    Under the window the roulette goes only half way, in the logarithm, since a low due may be a passing
    error.
    """
    room = int(dues.sum()) + len(dues) + 2
    ancestors, copies_weights, count = np.empty(room, np.int64), np.empty(room), 0
    for i, due in enumerate(dues):
        if due * window >= 1 and due <= window:
            ancestors[count], copies_weights[count], count = i, log_weights[i], count + 1
            continue
        due = due if due > 1 else math.sqrt(due * window)
        offset += due
        while offset >= 1:
            ancestors[count], copies_weights[count] = i, log_weights[i] - math.log(due)
            offset, count = offset - 1, count + 1
    return ancestors[:count], copies_weights[:count]


def evenly(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of `size` equal particles, in random order, with none taken again before all have been."""
    return np.resize(rng.choice(size, min(size, count), replace=False), count)


def randomly_rounded(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole numbers with these means and the least variance."""
    whole = np.floor(means)
    return (whole + (rng.random(len(means)) < means - whole)).astype(np.int64)
