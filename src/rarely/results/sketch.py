"""The law of a score, from any number of weighted samples, in bounded memory.

A sketch holds the weight at or over each of a few hundred knots, and strictly over it, for each group
of independent ancestors. Atoms on knots are exact, and between knots the tail falls exponentially.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely import jit
from rarely.backends.particles import LARGEST
from rarely.results.variance import GROUPS
from rarely.results.weights import exponentiate_from

MOST_KNOTS = 768
NOTHING = -1e300  # the log scale of a row without weight; unlike -inf, it can be subtracted
_BUFFERED = 2**18


@dataclass(frozen=True, eq=False)
class Sketch:
    knots: np.ndarray
    log_scales: np.ndarray  # two rows a knot: at or over it, and over it
    # For each row, a column a group in units of its scale, and then the sum of the squared weights.
    masses: np.ndarray

    def rows(self, at: np.ndarray, strict: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The log scales and masses of the tail at these scores."""
        knots = self.knots / 2  # halved, so that a difference cannot overflow
        index = np.minimum(np.searchsorted(self.knots, at), len(knots) - 1)
        upper = 2 * index + ((self.knots[index] <= at) if strict else (self.knots[index] < at))
        inside = (at < self.knots[index]) & (index > 0)
        lower = upper - inside
        width = np.where(inside, knots[index] - knots[index - 1], 1.0)
        share = np.where(inside, (knots[index] - at / 2) / np.maximum(width, 5e-324), 0.0)
        scales = self.log_scales[lower]
        less, more = rescaled(self.masses[upper], self.log_scales[upper] - scales), self.masses[lower]
        fall = np.log(
            np.maximum(more[:, :-1].sum(axis=1), 1e-290) / np.maximum(less[:, :-1].sum(axis=1), 1e-290)
        )
        np.divide(np.expm1(share * fall), np.expm1(fall), out=share, where=fall > 1e-9)
        return scales, less + share[:, None] * (more - less)

    def plus(self, other: "Sketch", kept: float) -> "Sketch":
        knots = np.union1d(self.knots, other.knots)
        scales, masses = np.empty(2 * len(knots)), np.empty((2 * len(knots), GROUPS + 1))
        for strict in (False, True):
            (mine, ours), (its, theirs) = self.rows(knots, strict), other.rows(knots, strict)
            scales[strict::2] = common = np.maximum(mine, its)
            masses[strict::2] = rescaled(ours, mine - common) + rescaled(theirs, its - common)
        return Sketch(knots, scales, masses)._thinned(kept)

    def as_group(self, group: int) -> "Sketch":
        masses = np.zeros_like(self.masses)
        masses[:, group], masses[:, -1] = self.masses[:, :-1].sum(axis=1), self.masses[:, -1]
        return Sketch(self.knots, self.log_scales, masses)

    def _thinned(self, kept: float) -> "Sketch":
        """Knots evenly spaced along the curve, both in the log of the tail and in their own order."""
        if len(self.knots) <= MOST_KNOTS:
            return self
        totals = np.maximum(self.masses[1:-1:2, :-1].sum(axis=1), 1e-300)
        heights = np.maximum(self.log_scales[1:-1:2] + np.log(totals), -1e6)
        fall = np.append(0.0, np.cumsum(abs(np.diff(heights))))
        length = fall / max(fall[-1], 1e-300) + np.linspace(0, 1, len(fall))
        chosen = np.searchsorted(length, np.linspace(0, length[-1], MOST_KNOTS - 2))
        chosen = np.union1d(chosen, [len(self.knots) - 1, *np.flatnonzero(self.knots == kept)])
        rows = (2 * chosen[:, None] + (0, 1)).ravel()
        return Sketch(self.knots[chosen], self.log_scales[rows], self.masses[rows])


def rescaled(masses: np.ndarray, log_factors: np.ndarray) -> np.ndarray:
    factors = np.exp(log_factors)
    scaled = masses * factors[:, None]
    scaled[:, -1] *= factors
    return scaled


class Outcomes:
    """Gathers samples, and folds them into a sketch whenever they grow many. `kept` is always a knot."""

    def __init__(self, kept: float) -> None:
        self._kept, self._count = kept, 0
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        self._sketch: Sketch | None = None

    @property
    def is_empty(self) -> bool:
        return not self._count and self._sketch is None

    def add(self, values: np.ndarray, log_weights: np.ndarray, groups: np.ndarray, sign: int = 1) -> None:
        self._wait(values, log_weights, groups, np.full(len(values), sign, np.int8))

    def absorb(self, other: "Outcomes", group: int | None = None) -> None:
        """Add another's samples, in their own groups or all in one."""
        if other._sketch is not None:
            self._fold(other._sketch if group is None else other._sketch.as_group(group))
        for values, log_weights, groups, signs in other._waiting:
            self._wait(values, log_weights, groups if group is None else np.full_like(groups, group), signs)

    def compact(self) -> None:
        """Make it small enough to keep or to send."""
        if self._count > 2**16:
            self.sketch()
        elif len(self._waiting) > 1:
            self._waiting = [self._joined()]

    def sketch(self) -> Sketch | None:
        if self._count:
            values, log_weights, groups, signs = self._joined()
            values = np.clip(values, -LARGEST, LARGEST)
            knots = _knots(values, log_weights, self._kept)
            self._fold(
                Sketch(knots, *_cumulate(values, log_weights, groups, signs, knots, located(knots, values)))
            )
            self._waiting, self._count = [], 0
        return self._sketch

    def _wait(
        self, values: np.ndarray, log_weights: np.ndarray, groups: np.ndarray, signs: np.ndarray
    ) -> None:
        self._waiting.append((values, log_weights, groups, signs))
        self._count += len(values)
        if self._count > _BUFFERED:
            self.sketch()

    def _joined(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        values, log_weights, groups, signs = map(np.concatenate, zip(*self._waiting, strict=True))
        return values, log_weights, groups, signs

    def _fold(self, sketch: Sketch) -> None:
        self._sketch = sketch if self._sketch is None else self._sketch.plus(sketch, self._kept)


def _knots(values: np.ndarray, log_weights: np.ndarray, kept: float) -> np.ndarray:
    """Evenly spaced in rank and in the log of the tail, and closer toward both ends."""
    ordered = np.sort(values)
    distinct = np.append(ordered[:-1][ordered[1:] != ordered[:-1]], ordered[-1])
    if len(distinct) > MOST_KNOTS // 2:
        ends = np.geomspace(1, len(ordered), MOST_KNOTS // 12).astype(int)
        even = np.linspace(0, len(ordered) - 1, MOST_KNOTS // 4).astype(int)
        some = np.arange(0, len(values), 1 + len(values) // 4096)
        some = some[np.argsort(-values[some])]
        tails = np.logaddexp.accumulate(np.maximum(log_weights[some], -1e6))
        steep = some[np.searchsorted(tails, np.linspace(tails[0], tails[-1], MOST_KNOTS // 4))]
        distinct = np.append(ordered[np.concatenate([ends - 1, even, -ends])], values[steep])
    return np.union1d(distinct, [kept] if ordered[0] < kept < ordered[-1] else [])


@jit.cached
def located(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value the last knot at or under it; the first, for a value under them all or NaN.

    With many values and few knots, this is several times faster than `np.searchsorted`.
    """
    buckets = 16 * len(knots)
    origin, width = knots[0] / 2, knots[-1] / 2 - knots[0] / 2  # halved, so as not to overflow
    scale = min(buckets / width, 1e308) if width > 0 else 0.0
    # An even grid says where to begin looking.
    firsts = np.zeros(buckets + 2, np.uint16)
    for knot in range(1, len(knots)):
        firsts[min(int((knots[knot] / 2 - origin) * scale), buckets) + 1] = knot
    for bucket in range(1, buckets + 1):
        firsts[bucket] = max(firsts[bucket], firsts[bucket - 1])
    places, nexts = np.empty(len(values), np.uint16), np.append(knots[1:], np.nan)
    for i in range(len(values)):
        along = (values[i] / 2 - origin) * scale
        along = along if along > 0 else 0.0
        places[i] = np.uint16(along if along < buckets else buckets)
    for i in range(len(values)):
        place = np.uint64(firsts[places[i]])
        place += np.uint64(nexts[place] <= values[i])
        while nexts[place] <= values[i]:
            place += np.uint64(1)
        places[i] = place
    return places


@jit.cached
def _cumulate(
    values: np.ndarray,
    log_weights: np.ndarray,
    groups: np.ndarray,
    signs: np.ndarray,
    knots: np.ndarray,
    cells: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    rows = 2 * len(knots)
    scales, masses = np.full(rows, NOTHING), np.zeros((rows, GROUPS + 1))
    for i in range(len(values)):
        cells[i] = 2 * cells[i] + (knots[cells[i]] < values[i])
        scales[cells[i]] = max(scales[cells[i]], log_weights[i])
    for row in range(rows - 2, -1, -1):
        scales[row] = max(scales[row], scales[row + 1])
    weights = np.empty(len(values))
    for i in range(len(values)):
        weights[i] = log_weights[i] - scales[cells[i]]
    exponentiate_from(weights, 0.0)
    for i, weight in enumerate(weights):
        masses[cells[i], np.uint8(groups[i])] += signs[i] * weight
        masses[cells[i], GROUPS] += signs[i] * weight * weight
    for row in range(rows - 2, -1, -1):
        factor = math.exp(scales[row + 1] - scales[row])
        for group in range(GROUPS):
            masses[row, group] += factor * masses[row + 1, group]
        masses[row, GROUPS] += factor * factor * masses[row + 1, GROUPS]
    return scales, masses
