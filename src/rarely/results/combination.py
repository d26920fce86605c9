"""One tail and density from runs tuned to different parts of the range (Del Moral and Garnier 2005, 3).

At each point the results are weighted by their precision. A result that happens to be low also seems
precise, so the weights from one half of the independent groups go with the estimates of the other half.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rarely.results.curves import Curves, Law, Points
from rarely.results.result import Result
from rarely.results.variance import GROUPS, LEAST_DEGREES, group_spread

_HALVES = (np.arange(GROUPS) % 2 == 0, np.arange(GROUPS) % 2 == 1)
_ROUGH = 0.2  # a result with a larger relative variance has probably missed weight, and is all but ignored


@dataclass(frozen=True, eq=False)
class Combination(Curves):
    """The `tail` and `density` of several results."""

    results: tuple[Result, ...]

    @property
    def _laws(self) -> list[Law]:
        return [result._known_law() for result in self.results]

    def _points(self, left: np.ndarray, right: np.ndarray | None, narrow: bool) -> Points:
        laws = self._laws
        alone = [law._points(left, right, narrow) for law in laws]
        logs, variances, freedoms, ceilings = (np.array(column) for column in zip(*alone, strict=True))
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
        degrees = variance**2 / np.maximum((parts**2 / freedoms).sum(axis=0), 1e-300)
        ceiling = np.where(np.isnan(logs), math.inf, ceilings).min(axis=0)
        pooled[np.isnan(logs).all(axis=0)] = np.nan
        return Points(pooled, variance, np.maximum(degrees, LEAST_DEGREES), ceiling)

    def _range(self) -> tuple[float, float]:
        lows, highs = zip(*(law._range() for law in self._laws), strict=True)
        return min(lows), max(highs)


def combine(results: Iterable[Result]) -> Combination:
    """Stitch results for the same model and score, with any thresholds and methods, into one curve."""
    results = tuple(results)
    if not results:
        raise ValueError("combine needs at least one result")
    for result in results:
        if not isinstance(result, Result):
            raise TypeError(f"combine takes results of rarely.estimate, not {result!r}")
    if len({(result._kind, result._known_law().sign) for result in results}) > 1:
        raise ValueError(
            "results to combine must be of one kind of event, all with above= or all with below="
        )
    if len({(result.seed, repr(result.method), result.event) for result in results}) < len(results):
        raise ValueError("two of the results repeat the same runs: give each its own seed")
    return Combination(results)


def _half(law: Law, left: np.ndarray, right: np.ndarray | None, half: np.ndarray) -> np.ndarray:
    """The log estimate from half of the groups, and how precise it seems."""
    masses, effort = law.masses(left, right), law.sizes[half].sum()
    if not effort:
        return _half(law, left, right, ~half) * [[1.0], [0.0]]
    totals = np.maximum(masses.groups[:, half].sum(axis=1), 0.0)
    shares = masses.groups[:, half] / np.where(totals > 0, totals, 1.0)[:, None]
    variances = np.maximum(group_spread(shares, law.sizes[half] / effort)[0], 1e-30)
    precisions = np.where(masses.covered & (totals > 0), 1 / variances / (1 + (variances / _ROUGH) ** 4), 0.0)
    with np.errstate(divide="ignore"):
        return np.array([masses.log_scales + np.log(totals / effort), precisions])
