"""The tail and the density of a score, with pointwise bands, from one result or from several."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rarely import checks
from rarely.errors import ReliabilityWarning, warn_user
from rarely.results.intervals import log_margins, unseen_count
from rarely.results.sketch import Sketch, rescaled
from rarely.results.variance import GROUPS, LEAST_DEGREES, group_spread, without_drift

_ENOUGH = 20.0  # effective samples
_HALVES = (np.arange(GROUPS) % 2 == 0, np.arange(GROUPS) % 2 == 1)
_MISSED_WEIGHT = 0.2  # a result with a larger relative variance is all but ignored in a combination
_SENTINEL = 1e30
# For the scores at which a curve is evaluated when nobody has chosen them.
_POINTS, _BINS = 150, 40
_ROUGH = 0.3  # the far end of the range is left out where the relative error is larger
_FLAT = 0.002  # and its near end, until log10 of the tail has fallen by this
_SETTLED = 0.1  # and until the error is this small, or nearly at its least: before that, weight is missing


@dataclass(frozen=True, eq=False)
class BaseCurve:
    """The data of the public `Curve`, which describes it."""

    at: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    log10: np.ndarray
    relative_error: np.ndarray
    kind: str
    _log10_band: np.ndarray = field(repr=False)


def log10_band(curve: BaseCurve) -> np.ndarray:
    """Of `low` and `high`, a row each. It stays finite where they underflow."""
    return curve._log10_band


def columns_of(curve: BaseCurve) -> dict[str, np.ndarray]:
    return {name: vars(curve)[name] for name in ("values", "low", "high", "log10", "relative_error")}


class Masses(NamedTuple):
    """The probability of each of some sets of scores."""

    log_scales: np.ndarray
    groups: np.ndarray  # a row a set and a column a group, in units of the row's scale
    squares: np.ndarray  # the sum of the squared weights
    covered: np.ndarray


class Points(NamedTuple):
    """Estimates of the probabilities of some sets of scores."""

    logs: np.ndarray  # NaN where not covered
    variances: np.ndarray  # relative
    degrees_of_freedom: np.ndarray
    log_ceilings: np.ndarray  # for an empty set: what one sample there would have weighed


class ScoreLaw(ABC):
    """What has a tail and a density."""

    @property
    @abstractmethod
    def parts(self) -> tuple["Law", ...]:
        """One for each result that it comes from."""

    @abstractmethod
    def points(self, left: np.ndarray, right: np.ndarray | None = None, narrow: bool = False) -> Points:
        """The bins from `left` to `right`, or else the tails from `left`. See `density` for `narrow`."""

    @abstractmethod
    def covered(self) -> tuple[float, float]:
        """The lowest and the highest score that the runs cover."""

    def tail(self, thresholds: ArrayLike, confidence: float = 0.95) -> BaseCurve:
        at = _scores("thresholds", thresholds)
        return self._curve("tail", at, self.points(at), np.zeros(len(at)), confidence)

    def density(self, edges: ArrayLike, confidence: float = 0.95, narrow: bool = False) -> BaseCurve:
        """`narrow` takes the variance from the sum of the squared weights, not from the genealogy."""
        edges = _scores("edges", edges)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ValueError("edges must be at least two numbers, in increasing order")
        centres, points = (edges[:-1] + edges[1:]) / 2, self.points(edges[:-1], edges[1:], narrow)
        return self._curve("density", centres, points, np.log(np.diff(edges)), confidence)

    def default_thresholds(self) -> np.ndarray:
        """The scores that the runs know well, in increasing order. There may be none."""
        laws = self.parts
        sign = laws[0].sign
        knots = np.unique(
            np.concatenate([law.sketch.knots[law.sketch.knots <= law.covered_to] for law in laws])
        )
        knots = knots[are_values(knots, laws[0].target)]
        if len(knots):  # a tilted population leaves gaps behind it, and the range begins after the last
            gaps = np.isnan(self.points(sign * knots).logs)
            knots = knots[~np.logical_or.accumulate(gaps[::-1])[::-1]]
        if not len(knots):
            return knots
        tail = self.tail(sign * knots)
        falling = np.append(tail.log10[1:] < tail.log10[0] - _FLAT, True)
        targets = [law.target for law in laws if knots[0] <= law.target <= knots[-1]]
        errors = np.nan_to_num(tail.relative_error, nan=np.inf)
        settled = np.logical_or.accumulate(errors <= max(_SETTLED, 2 * errors.min()))
        known = knots[falling & settled & (errors < _ROUGH)]
        known = np.union1d(known if len(known) > 1 else knots, targets)
        knots = np.union1d(knots[(knots >= known[0]) & (knots <= known[-1])], targets)
        return np.sort(sign * (knots if len(knots) <= _POINTS else _spaced(knots, _POINTS)))

    def default_edges(self) -> np.ndarray:
        """Bins over the same range. For whole scores, each bin holds as many of them as the next."""
        at = self.default_thresholds()
        if len(at) < 2:
            return np.empty(0)
        if (at == np.round(at)).all() and not spans_decades(at):
            return np.arange(at[0], at[-1] + 0.5, np.ceil((at[-1] - at[0]) / _BINS))
        return _spaced(at, min(_BINS, len(at) // 3 + 1) + 1)

    def _curve(
        self, kind: str, at: np.ndarray, points: Points, log_widths: np.ndarray, confidence: float
    ) -> BaseCurve:
        if missing := np.count_nonzero(np.isnan(points.logs)):
            reach = "the runs cover scores from {:.6g} to {:.6g}".format(*self.covered())
            advice = "Estimate an event with its threshold there, and see rarely.combine."
            if missing == len(at):
                raise ValueError(f"the {kind} was asked for outside the range covered: {reach}. {advice}")
            message = (
                f"the {kind} is NaN at {missing} of {len(at)} points, outside the range covered: {reach}."
            )
            warn_user(f"{message} {advice}", ReliabilityWarning)
        logs = points.logs - log_widths
        under, over = log_margins(points.variances, points.degrees_of_freedom, confidence)
        empty = points.log_ceilings + math.log(unseen_count(confidence)) - log_widths
        high = np.where(logs == -math.inf, empty, logs + over)
        high = np.minimum(high, np.maximum(logs, -log_widths))
        errors = np.where(np.isfinite(logs), np.sqrt(points.variances), np.nan)
        band = np.array([logs + under, high])
        low, high = np.exp(band)
        return BaseCurve(at, np.exp(logs), low, high, logs / math.log(10), errors, kind, band / math.log(10))


@dataclass(frozen=True, eq=False)
class Law(ScoreLaw):
    """The pooled sketch of a result, whose scores are multiplied by `sign`."""

    sketch: Sketch
    sizes: np.ndarray  # each group's share of the effort
    drift: float  # see `without_drift`; it is reached at `target`
    sign: float
    target: float
    covered_to: float  # a Hitting path stops at its threshold, so nothing is known beyond

    @property
    def parts(self) -> tuple["Law", ...]:
        return (self,)

    def masses(self, left: np.ndarray, right: np.ndarray | None) -> Masses:
        near, far = self.sign * left, None if right is None else self.sign * right
        if far is not None and self.sign < 0:
            near, far = far, near
        scales, masses = self.sketch.rows(near)
        lowest, highest = self.sketch.knots[0], min(self.sketch.knots[-1], self.covered_to)
        covered = (near <= highest) & ~self._is_thin(near, masses)
        if far is None:
            # Under the lowest sample, the tail is known only if the samples hold all the probability.
            whole = abs(self.log_tail(lowest)) < 0.05
            covered &= whole | (near >= lowest)
        else:
            far_scales, far_masses = self.sketch.rows(far)
            total = masses[:, :-1].sum(axis=1, keepdims=True)
            masses = masses - rescaled(far_masses, far_scales - scales)
            masses[:, :-1][abs(masses[:, :-1]) < 1e-13 * total] = 0.0  # rounding
            covered &= (far > lowest) & (far <= self.covered_to)
        return Masses(scales, masses[:, :-1], masses[:, -1], covered)

    def _is_thin(self, at: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Behind a tilted population, a few heavy weights stand for all, and miss most of the mass."""
        best_beyond = np.maximum.accumulate(_effective_samples(self.sketch.masses[::2])[::-1])[::-1]
        knots = np.minimum(np.searchsorted(self.sketch.knots, at), len(best_beyond) - 1)
        return (at < self.target) & (_effective_samples(masses) < np.minimum(best_beyond[knots] / 4, _ENOUGH))

    def points(self, left: np.ndarray, right: np.ndarray | None = None, narrow: bool = False) -> Points:
        masses = self.masses(left, right)
        totals = np.maximum(masses.groups.sum(axis=1), 0.0)
        divisors = np.where(totals > 0, totals, 1.0)
        with np.errstate(divide="ignore"):
            logs = np.where(masses.covered, masses.log_scales + np.log(totals), np.nan)
        variances, degrees = group_spread(masses.groups / divisors[:, None], self.sizes)
        # Samples far under the target had been selected fewer times.
        depth = np.clip(np.nan_to_num(logs, neginf=0.0) / min(self.log_tail(self.target), -1e-9), 0.0, 1.0)
        variances, degrees = map(np.asarray, without_drift(variances, degrees, self.drift * depth))
        if narrow:
            variances, degrees = np.maximum(masses.squares, 0.0) / divisors**2, np.full(len(logs), math.inf)
        return Points(logs, variances, degrees, masses.log_scales)

    def covered(self) -> tuple[float, float]:
        knots = self.sketch.knots
        first = knots[self._is_thin(knots, self.sketch.masses[::2]).argmin()]
        ends = self.sign * first, self.sign * min(knots[-1], self.covered_to)
        return min(ends), max(ends)

    def log_tail(self, at: float) -> float:
        scales, masses = self.sketch.rows(np.array([at]))
        return float(scales[0] + math.log(max(masses[0, :-1].sum(), 1e-300)))


@dataclass(frozen=True, eq=False)
class CombinedLaw(ScoreLaw):
    """One law from runs tuned to different parts of the range (Del Moral and Garnier 2005, section 3).

    At each point the results get inverse-variance weights. A result that happens to be low also seems
    precise, so the weights are cross-fitted: those from one half of the independent groups go with the
    estimates of the other half.
    """

    laws: tuple[Law, ...]

    @property
    def parts(self) -> tuple[Law, ...]:
        return self.laws

    def points(self, left: np.ndarray, right: np.ndarray | None = None, narrow: bool = False) -> Points:
        laws = self.laws
        alone = [law.points(left, right, narrow) for law in laws]
        logs, variances, own_degrees, ceilings = (np.array(column) for column in zip(*alone, strict=True))
        halves = np.array([[_half(law, left, right, half) for law in laws] for half in _HALVES])
        half_logs, precisions = halves[:, :, 0], halves[:, :, 1]
        # Where one half saw nothing in any result, it has no preference.
        precisions = np.where(precisions.sum(axis=1, keepdims=True) > 0, precisions, ~np.isnan(logs))
        weights = precisions[::-1] / np.maximum(precisions[::-1].sum(axis=1, keepdims=True), 1e-300) / 2
        with np.errstate(divide="ignore"):
            terms = np.where(weights > 0, np.log(weights) + half_logs, -math.inf)
        pooled = np.logaddexp.reduce(terms, axis=(0, 1))
        parts = weights.sum(axis=0) ** 2 * np.where(np.isfinite(logs), variances, 1.0)
        variance = parts.sum(axis=0)
        degrees = variance**2 / np.maximum((parts**2 / own_degrees).sum(axis=0), 1e-300)
        ceiling = np.where(np.isnan(logs), math.inf, ceilings).min(axis=0)
        pooled[np.isnan(logs).all(axis=0)] = np.nan
        return Points(pooled, variance, np.maximum(degrees, LEAST_DEGREES), ceiling)

    def covered(self) -> tuple[float, float]:
        lows, highs = zip(*(law.covered() for law in self.laws), strict=True)
        return min(lows), max(highs)


def _half(law: Law, left: np.ndarray, right: np.ndarray | None, half: np.ndarray) -> np.ndarray:
    """The log estimate from half of the groups, and how precise it seems."""
    masses, effort = law.masses(left, right), law.sizes[half].sum()
    if not effort:
        return _half(law, left, right, ~half) * [[1.0], [0.0]]
    totals = np.maximum(masses.groups[:, half].sum(axis=1), 0.0)
    shares = masses.groups[:, half] / np.where(totals > 0, totals, 1.0)[:, None]
    variances = np.maximum(group_spread(shares, law.sizes[half] / effort)[0], 1e-30)
    precisions = np.where(
        masses.covered & (totals > 0), 1 / variances / (1 + (variances / _MISSED_WEIGHT) ** 4), 0.0
    )
    with np.errstate(divide="ignore"):
        return np.array([masses.log_scales + np.log(totals / effort), precisions])


def spans_decades(at: np.ndarray) -> bool:
    """Are these scores, in increasing order, better seen on a log scale?"""
    return bool(0 < at[0] < at[-1] / 1000 and np.median(at) < at[-1] / 20)


def are_values(scores: np.ndarray, threshold: float) -> np.ndarray:
    """False for a sentinel such as -1e100, which stands for "no value"."""
    return abs(scores) / _SENTINEL < max(1.0, abs(threshold))


def _spaced(at: np.ndarray, count: int) -> np.ndarray:
    return np.unique((np.geomspace if spans_decades(at) else np.linspace)(at[0], at[-1], count))


def _effective_samples(masses: np.ndarray) -> np.ndarray:
    return masses[:, :-1].sum(axis=1) ** 2 / np.maximum(masses[:, -1], 1e-30)


def _scores(name: str, values: ArrayLike) -> np.ndarray:
    scores = np.array(checks.numbers(name, np.atleast_1d(values).tolist()))
    if not len(scores):
        raise ValueError(f"{name} must not be empty")
    return scores
