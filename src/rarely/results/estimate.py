"""A number other than a probability, with its interval."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rarely.flags import Doubt, flags_of
from rarely.results.intervals import log_margins, quantile_of_t
from rarely.results.shown import Shown
from rarely.results.variance import LEAST_DEGREES, degrees_of_freedom
from rarely.results.versions import versions

REACHES = np.arange(1, 301) / 50  # in standard deviations of a normal law: the columns of `_bounds`


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Shown):
    """A `value` with its standard `error`; both are arrays where what was averaged is an array.

    `calls`, `seconds`, `method` and `seed` are set where the estimate had runs of its own.
    """

    value: Any
    error: Any
    description: str = ""
    warnings: tuple[str, ...] = ()
    calls: int = 0
    seconds: float = 0.0
    method: Any = None
    seed: int | None = None
    _degrees_of_freedom: Any = field(default=math.inf, kw_only=True)
    _lognormal: bool = field(default=False, kw_only=True)
    _bounds: np.ndarray | None = field(default=None, kw_only=True)  # of an interval with no formula
    _versions: dict[str, str] = field(default_factory=versions, kw_only=True)

    @property
    def reliable(self) -> bool:
        return not self.warnings

    @property
    def flags(self) -> frozenset[str]:
        """A short code for each warning. `"budget"` alone means imprecise, but not suspect."""
        return flags_of(self.warnings)

    @property
    def relative_error(self) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(self.error, np.abs(self.value))

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        if self._lognormal and not 0 < self.value < math.inf:  # a time that is nil, or was never seen to end
            return 0.0, 0.0 if self.value == 0 else math.inf
        if self._bounds is not None:
            column = np.searchsorted(REACHES[:-1], quantile_of_t(math.inf, confidence))
            return plain(self._bounds[0, column]), plain(self._bounds[1, column])
        if self._lognormal:
            under, over = log_margins(self.relative_error**2, self._degrees_of_freedom, confidence)
            return plain(self.value * np.exp(under)), plain(self.value * np.exp(over))
        margin = quantile_of_t(self._degrees_of_freedom, confidence) * self.error
        return plain(self.value - margin), plain(self.value + margin)

    def __float__(self) -> float:
        return float(self.value)

    def _texts(self) -> list[str]:
        """The value and the ends of its 95% interval, with enough digits to tell them apart."""
        sharp = self._bounds is not None and 0 < self.relative_error < 1e-3
        digits = min(math.ceil(2 - math.log10(self.relative_error)), 17) if sharp else 5
        return [_shown(number, digits) for number in (self.value, *self.interval())]

    def __repr__(self) -> str:
        value, low, high = self._texts()
        lines = [f"{self.description or 'estimate'}: {value}  (95% interval {low} to {high})"]
        return "\n".join(lines + [f"  warning: {warning}" for warning in self.warnings])


def weighted_mean(
    values: np.ndarray, weights: np.ndarray, clusters: np.ndarray, description: str
) -> Estimate:
    """A ratio of sums, in which only different clusters are independent. `values` has one row a weight."""
    weights = weights / weights.sum()
    mean = np.tensordot(weights, values, 1)
    _, index = np.unique(clusters, return_inverse=True)
    shares = np.bincount(index, weights)
    pulls = np.zeros((len(shares), *values.shape[1:]))
    np.add.at(pulls, index, ((values - mean).T * weights).T)
    effective_size = 1 / float(shares @ shares)
    warnings = () if effective_size >= 5 else (_few_lines(effective_size),)
    if len(shares) < 2:
        return Estimate(plain(mean), plain(mean * 0 + math.inf), description, warnings)
    # Each pull is measured from a mean that its own cluster helped to make.
    squares = (pulls.T**2 / np.maximum(1 - shares, 1e-12)).T
    variance = squares.sum(axis=0)
    relative = np.divide(squares, variance, out=np.zeros_like(squares), where=variance > 0)
    degrees = degrees_of_freedom(relative.sum(axis=0), (relative**2).sum(axis=0), len(shares))
    degrees = np.maximum(np.minimum(degrees, 2 * effective_size - 1), LEAST_DEGREES)
    return Estimate(
        plain(mean), plain(np.sqrt(variance)), description, warnings, _degrees_of_freedom=plain(degrees)
    )


def plain(value: Any) -> Any:
    return float(value) if np.ndim(value) == 0 else value


def _few_lines(effective_size: float) -> Doubt:
    return Doubt(
        "few-paths",
        f"only about {effective_size:.1f} independent lines carry this mean. "
        "Use more runs, particles or paths.",
    )


def _shown(value: Any, digits: int) -> str:
    return f"{value:.{digits}g}" if np.ndim(value) == 0 else np.array2string(value, precision=4, threshold=12)
