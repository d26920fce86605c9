"""From the shares of independent groups to a variance, and from a variance to an interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rarely import checks

GROUPS = 64  # the particles that start a run, or the runs of a study, are dealt into this many
LEAST_FREEDOM = 1.5


def group_spread(shares: np.ndarray, sizes: np.ndarray) -> tuple[Any, Any]:
    """The relative variance of a total, and its degrees of freedom, along the last axis.

    `shares` says how much of the total each group gave and `sizes` how much of the effort it had. The
    degrees of freedom follow the fourth moment (Satterthwaite 1946), so skewed groups count as fewer.
    """
    count = int(np.count_nonzero(sizes))
    if count < 2:
        return np.ones(shares.shape[:-1]), np.full(shares.shape[:-1], LEAST_FREEDOM)
    squares = (shares - sizes) ** 2
    total = squares.sum(axis=-1)
    return total / (1 - sizes @ sizes), degrees_of_freedom(total, (squares**2).sum(axis=-1), count)


def degrees_of_freedom(squares: Any, fourths: Any, count: float) -> Any:
    """Degrees of freedom of a sum of `count` squared deviations, given the sum of their squares in turn."""
    scatter = np.maximum(fourths - squares**2 / count, 1e-300)
    return np.maximum(np.minimum(2 * squares**2 / scatter + (squares == 0) * count, count - 1), LEAST_FREEDOM)


def without_drift(variance: Any, degrees: Any, drift: Any) -> tuple[Any, Any]:
    """Take out the spread between ancestors that random selection alone causes (Lee and Whiteley 2018).

    `drift` is minus the log of the chance that no two lines merged by selection. The difference can
    come out negative, so it is kept above a quarter of the raw spread.
    """
    corrected = np.maximum(1 - (1 - variance) * np.exp(np.minimum(drift, 100.0)), variance / 4)
    kept = np.divide(corrected, variance, out=np.ones_like(corrected), where=variance > 0)
    return corrected, np.maximum(degrees * np.minimum(kept, 1.0), LEAST_FREEDOM)


def quantile_of_t(degrees: Any, confidence: float) -> Any:
    return special.stdtrit(degrees, 0.5 + checks.fraction("confidence", confidence) / 2)


def log_margins(variance: Any, degrees: Any, confidence: float) -> tuple[Any, Any]:
    """How far an interval reaches under and over the log of an unbiased estimate.

    A product of many factors is nearly lognormal: its log is symmetric, and low by half its variance.
    """
    spread = np.log1p(variance)
    reach = quantile_of_t(degrees, confidence) * np.sqrt(spread)
    shift = np.minimum(spread, reach) / 2
    return shift - reach, shift + reach


def unseen_count(confidence: float) -> float:
    """The largest mean of a Poisson count that is compatible with having seen none."""
    return -math.log((1 - checks.fraction("confidence", confidence)) / 2)


@dataclass(frozen=True)
class Precision:
    """What an interval needs to know about a pooled probability."""

    log_value: float
    variance: float  # relative
    degrees_of_freedom: float
    effective_size: float  # the effective number of independent ancestors, or weights, behind the estimate
    log_ceiling: float  # the probability that one hit would have stood for
    hits: int = 0  # these two are for plain Monte Carlo, whose interval is exact
    trials: int = 0

    def log_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        if self.trials and self.hits:
            miss, misses = (1 - checks.fraction("confidence", confidence)) / 2, self.trials - self.hits
            high = special.betaincinv(self.hits + 1, misses, 1 - miss) if misses else 1.0
            return math.log(special.betaincinv(self.hits, misses + 1, miss)), math.log(high)
        if self.log_value == -math.inf:
            return -math.inf, min(self.log_ceiling + math.log(unseen_count(confidence)), 0.0)
        under, over = log_margins(self.variance, self.degrees_of_freedom, confidence)
        return self.log_value + float(under), min(self.log_value + float(over), max(self.log_value, 0.0))

    @property
    def reach(self) -> float:
        """How far the 95% interval strays from the estimate, as a share of it."""
        if self.log_value == -math.inf:
            return math.inf
        low, high = self.log_interval()
        return max(math.expm1(high - self.log_value), -math.expm1(low - self.log_value))
