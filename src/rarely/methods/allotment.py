"""How many copies each particle deserves: its weight times its chance of success, but for a reserve.

The reserve is spread evenly over the stretches between the guide's knots that would otherwise get less,
as in the weighted ensemble of Huber and Kim (1996). No error in the fitted chances can then starve a part
of the range, and the whole tail is sampled.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely import jit
from rarely.backends.particles import LARGEST, Particles
from rarely.methods.learned_guide import MOST_KNOTS, LearnedGuide
from rarely.results.sketch import located
from rarely.results.weights import exponentiate


class Allotment(NamedTuple):
    merits: np.ndarray  # weight times favour, in units of exp(log_unit)
    log_favours: np.ndarray
    log_unit: float  # -inf if no particle is undecided
    promise: float  # the sum of weight times chance, in the same units
    total: float  # the sum of the merits


def allot(guide: LearnedGuide, particles: Particles, log_weights: np.ndarray, reserve: float) -> Allotment:
    index = guide._index(particles)
    bins = located(guide._link[0], index)
    merits, log_favours = _chances(guide._link, index, bins, particles.guide, log_weights)
    if (log_unit := exponentiate(merits)) == -math.inf:
        return Allotment(merits, log_favours, log_unit, 0.0, 0.0)
    return Allotment(
        merits, log_favours, log_unit, *_top_up(merits, log_favours, bins, log_weights, log_unit, reserve)
    )


@jit.cached
def _chances(
    link: np.ndarray, index: np.ndarray, bins: np.ndarray, guides: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Decided particles get no merit, and are moved to a bin of their own."""
    knots, logs, slopes = link[0], link[1], link[2]
    log_merits, log_favours = np.empty(len(index)), np.empty(len(index))
    for i in range(len(index)):
        beyond = index[i] - knots[bins[i]]
        beyond = beyond if beyond > 0 else 0.0
        log_favours[i] = logs[bins[i]] + slopes[bins[i]] * (beyond if beyond < LARGEST else 0.0)
    for i in range(len(index)):
        undecided = abs(guides[i]) < math.inf
        log_merits[i] = log_weights[i] + log_favours[i] if undecided else -math.inf
        bins[i] = bins[i] if undecided else np.uint16(MOST_KNOTS)
    return log_merits, log_favours


@jit.cached
def _top_up(
    merits: np.ndarray,
    log_favours: np.ndarray,
    bins: np.ndarray,
    log_weights: np.ndarray,
    log_unit: float,
    reserve: float,
) -> tuple[float, float]:
    # Neighbours tend to share a bin; with four sums for each, one addition need not wait for the last.
    sums, used = np.zeros((4, MOST_KNOTS + 1)), np.zeros(MOST_KNOTS + 1, np.bool_)
    for i in range(len(merits)):
        sums[i & 3, bins[i]] += merits[i]
        used[bins[i]] = True
    held, used[MOST_KNOTS] = sums.sum(axis=0), False
    promise = total = held.sum()
    share = reserve * promise / used.sum()
    starved = used & (held < share)
    needy, count = np.empty(len(merits), np.uint32), 0
    for i in range(len(merits)):
        needy[np.uint64(count)] = i
        count += starved[bins[i]]
    heaviest, masses, lots = np.full(MOST_KNOTS, -1e300), np.zeros(MOST_KNOTS), np.empty(count)
    for i in needy[:count]:
        heaviest[bins[i]] = max(heaviest[bins[i]], log_weights[i])
    for k, i in enumerate(needy[:count]):
        lots[k] = math.exp(log_weights[i] - heaviest[bins[i]])
        masses[bins[i]] += lots[k]
    factors = share / np.maximum(masses, 1.0)
    raised = np.log(factors) + log_unit - heaviest
    for k, i in enumerate(needy[:count]):
        if raised[bins[i]] > log_favours[i]:
            total += lots[k] * factors[bins[i]] - merits[i]
            merits[i], log_favours[i] = lots[k] * factors[bins[i]], raised[bins[i]]
    return promise, total
