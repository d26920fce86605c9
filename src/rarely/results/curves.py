"""The tail and the density of a score, with pointwise bands."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rarely import checks
from rarely.errors import ReliabilityWarning
from rarely.results.intervals import log_margins, unseen_count
from rarely.results.sketch import Sketch, rescaled
from rarely.results.variance import group_spread, without_drift

_ENOUGH = 20.0  # effective samples


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` at the scores `at`, within the band from `low` to `high`; NaN where the runs did not reach.

    `log10` stays finite where `values` underflows. For a density, `at` holds the centres of the bins.
    """

    at: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    log10: np.ndarray
    relative_error: np.ndarray
    kind: str  # "tail" or "density"
    _log10_band: np.ndarray = field(repr=False)  # `low` and `high`, a row each

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw it on a log scale with its band, and return the axes: see `rarely.plots.curve`."""
        from rarely.plots import curve

        return curve(self, ax=ax, **options)

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ("values", "low", "high", "log10", "relative_error")}

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(self._columns(), pandas.Index(self.at, name="at"))

    def to_xarray(self) -> Any:
        import xarray

        columns = {name: ("at", column) for name, column in self._columns().items()}
        return xarray.Dataset(columns, {"at": self.at}, {"kind": self.kind})


class Masses(NamedTuple):
    """The probability of each of some sets of scores."""

    log_scales: np.ndarray
    groups: np.ndarray  # a row a set and a column a group, in units of the row's scale
    squares: np.ndarray  # the sum of the squared weights
    covered: np.ndarray


class Points(NamedTuple):
    logs: np.ndarray  # NaN where not covered
    variances: np.ndarray
    freedoms: np.ndarray
    log_ceilings: np.ndarray  # for an empty set: what one sample there would have weighed


class Curves:
    """What has a tail and a density."""

    def tail(self, thresholds: Any, confidence: float = 0.95) -> Curve:
        """The probability of being at or past each threshold, in the event's direction."""
        at = _scores("thresholds", thresholds)
        return self._curve("tail", at, self._points(at, None, False), np.zeros(len(at)), confidence)

    def density(self, edges: Any, confidence: float = 0.95, *, variance: str = "genealogy") -> Curve:
        """The density in the bins between `edges`. A bin includes the edge that is further from the event.

        `variance="narrow-bin"` gives the band of Del Moral and Garnier's (3.17) and (3.18), which leaves
        out the noise of selection and so holds for narrow bins only.
        """
        checks.choice("variance", variance, ("genealogy", "narrow-bin"))
        edges = _scores("edges", edges)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ValueError("edges must be at least two numbers, in increasing order")
        points = self._points(edges[:-1], edges[1:], variance == "narrow-bin")
        return self._curve(
            "density", (edges[:-1] + edges[1:]) / 2, points, np.log(np.diff(edges)), confidence
        )

    def _points(self, left: np.ndarray, right: np.ndarray | None, narrow: bool) -> Points:
        raise NotImplementedError

    def _range(self) -> tuple[float, float]:
        """The scores that the runs cover."""
        raise NotImplementedError

    def _curve(
        self, kind: str, at: np.ndarray, points: Points, log_widths: np.ndarray, confidence: float
    ) -> Curve:
        if missing := np.count_nonzero(np.isnan(points.logs)):
            reach = "the runs cover scores from {:.6g} to {:.6g}".format(*self._range())
            advice = "Estimate an event with its threshold there, and see rarely.combine."
            if missing == len(at):
                raise ValueError(f"the {kind} was asked for outside the range covered: {reach}. {advice}")
            message = (
                f"the {kind} is NaN at {missing} of {len(at)} points, outside the range covered: {reach}."
            )
            warnings.warn(f"{message} {advice}", ReliabilityWarning, stacklevel=3)
        logs = points.logs - log_widths
        under, over = log_margins(points.variances, points.freedoms, confidence)
        empty = points.log_ceilings + math.log(unseen_count(confidence)) - log_widths
        high = np.where(logs == -math.inf, empty, logs + over)
        high = np.minimum(high, np.maximum(logs, -log_widths))
        errors = np.where(np.isfinite(logs), np.sqrt(points.variances), np.nan)
        band = np.array([logs + under, high])
        low, high = np.exp(band)
        return Curve(at, np.exp(logs), low, high, logs / math.log(10), errors, kind, band / math.log(10))


@dataclass(frozen=True, eq=False)
class Law(Curves):
    """The pooled sketch of a result, whose scores are multiplied by `sign`."""

    sketch: Sketch
    sizes: np.ndarray  # each group's share of the effort
    drift: float  # see `without_drift`; it is reached at `target`
    sign: float
    target: float
    covered_to: float  # a Hitting path stops at its threshold, so nothing is known beyond

    def masses(self, left: np.ndarray, right: np.ndarray | None) -> Masses:
        near, far = self.sign * left, None if right is None else self.sign * right
        if far is not None and self.sign < 0:
            near, far = far, near
        scales, masses = self.sketch.rows(near)
        lowest, highest = self.sketch.knots[0], min(self.sketch.knots[-1], self.covered_to)
        covered = (near <= highest) & ~self._is_thin(near, masses)
        if far is None:
            # Under the lowest sample, the tail is known only if the samples hold all the probability.
            whole = abs(self._log_tail(lowest)) < 0.05
            covered &= whole | (near >= lowest)
        else:
            far_scales, far_masses = self.sketch.rows(far)
            total = masses[:, :-1].sum(axis=1, keepdims=True)
            masses = masses - rescaled(far_masses, far_scales - scales)
            masses[:, :-1][abs(masses[:, :-1]) < 1e-13 * total] = 0.0  # rounding
            covered &= (far > lowest) & (far <= self.covered_to)
        return Masses(scales, masses[:, :-1], masses[:, -1], covered)

    def _is_thin(self, at: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Behind a tilted population, a few heavy stragglers stand for all, and miss most of the mass."""
        best_beyond = np.maximum.accumulate(_effective_samples(self.sketch.masses[::2])[::-1])[::-1]
        knots = np.minimum(np.searchsorted(self.sketch.knots, at), len(best_beyond) - 1)
        return (at < self.target) & (_effective_samples(masses) < np.minimum(best_beyond[knots] / 4, _ENOUGH))

    def _points(self, left: np.ndarray, right: np.ndarray | None, narrow: bool) -> Points:
        masses = self.masses(left, right)
        totals = np.maximum(masses.groups.sum(axis=1), 0.0)
        divisors = np.where(totals > 0, totals, 1.0)
        with np.errstate(divide="ignore"):
            logs = np.where(masses.covered, masses.log_scales + np.log(totals), np.nan)
        variances, freedoms = group_spread(masses.groups / divisors[:, None], self.sizes)
        # Samples far under the target had been selected fewer times.
        depth = np.clip(np.nan_to_num(logs, neginf=0.0) / min(self._log_tail(self.target), -1e-9), 0.0, 1.0)
        variances, freedoms = without_drift(variances, freedoms, self.drift * depth)
        if narrow:
            variances, freedoms = np.maximum(masses.squares, 0.0) / divisors**2, np.full(len(logs), math.inf)
        return Points(logs, variances, freedoms, masses.log_scales)

    def _range(self) -> tuple[float, float]:
        knots = self.sketch.knots
        first = knots[self._is_thin(knots, self.sketch.masses[::2]).argmin()]
        ends = self.sign * first, self.sign * min(knots[-1], self.covered_to)
        return min(ends), max(ends)

    def _log_tail(self, at: float) -> float:
        scales, masses = self.sketch.rows(np.array([at]))
        return float(scales[0] + math.log(max(masses[0, :-1].sum(), 1e-300)))


def _effective_samples(masses: np.ndarray) -> np.ndarray:
    return masses[:, :-1].sum(axis=1) ** 2 / np.maximum(masses[:, -1], 1e-30)


def _scores(name: str, values: Any) -> np.ndarray:
    scores = np.array(checks.numbers(name, np.atleast_1d(values).tolist()))
    if not len(scores):
        raise ValueError(f"{name} must not be empty")
    return scores
