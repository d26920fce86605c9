"""An OpenTURNS distribution of one variable as a frozen SciPy one, so that one table serves both.

OpenTURNS cuts many tails off near 1e-14, but seldom their densities, which `tails` then integrates.
"""

import math
from typing import Any

import numpy as np
from scipy import stats

from rarely.models.inputs.optional import implementation, is_openturns

_QUARTILES = (0.25, 0.5, 0.75)


def for_scipy(name: str, given: Any) -> Any:
    """Anything that is not OpenTURNS' is left as it is."""
    if not is_openturns(given):
        return given
    law = implementation(name, given)
    if law.getDimension() != 1:
        raise TypeError(f"{name} must be a distribution of one variable, and has {law.getDimension()}")
    if (family := law.getClassName()) == "Normal":
        return stats.norm(*law.getParameter())
    if family == "LogNormal":
        return stats.lognorm(law.getSigmaLog(), law.getGamma(), math.exp(law.getMuLog()))
    low, high = _support(law)
    if law.isDiscrete():
        if law.isIntegral() and math.isinf(high - low):
            return _Whole(low, high).of(law)()
        masses = np.array(law.getProbabilities())
        return stats.rv_discrete(values=(np.ravel(law.getSupport()), masses / masses.sum()))
    if not law.isContinuous():
        raise ValueError(f"{name} is neither continuous nor discrete: make its atoms inside the score")
    lower, median, upper = map(law.computeScalarQuantile, _QUARTILES)
    location, scale = next(filter(math.isfinite, (low, high, median))), upper - lower
    standard = _Continuous(a=(low - location) / scale, b=(high - location) / scale)
    return standard.of(law, location, scale)(loc=location, scale=scale)


def _support(law: Any) -> tuple[float, float]:
    """Where an end is infinite, OpenTURNS' own range stops at a tail of 1e-14."""
    ends = law.getRange()
    low = ends.getLowerBound()[0] if ends.getFiniteLowerBound()[0] else -math.inf
    high = ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else math.inf
    if law.getClassName() == "TruncatedDistribution":
        bounds, whole = law.getBounds(), _support(implementation("a law", law.getDistribution()))
        low = max(whole[0], bounds.getLowerBound()[0] if bounds.getFiniteLowerBound()[0] else -math.inf)
        high = min(whole[1], bounds.getUpperBound()[0] if bounds.getFiniteUpperBound()[0] else math.inf)
    return low, high


class _Borrowed:
    """A SciPy family that asks an OpenTURNS law. SciPy freezes a family by building it anew."""

    def of(self, law: Any, location: float = 0.0, scale: float = 1.0) -> Any:
        self._law, self._location, self._scale = law, location, scale
        # The density of a truncated law is cut off too, so it is taken from the whole one.
        self._whole, self._log_mass = law, 0.0
        if law.getClassName() == "TruncatedDistribution":
            self._whole, median = law.getDistribution(), law.computeScalarQuantile(0.5)
            self._log_mass = self._whole.computeLogPDF(median) - law.computeLogPDF(median)
        return self

    def freeze(self, **placing: float) -> Any:
        frozen = super().freeze(**placing)  # type: ignore[misc]
        frozen.dist.of(self._law, self._location, self._scale)
        return frozen

    def _asked(self, function: Any, x: np.ndarray) -> np.ndarray:
        column = np.reshape(self._location + self._scale * x, (-1, 1))
        return np.reshape(function(column), np.shape(x)) if len(column) else np.empty(np.shape(x))

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        logs = self._asked(self._whole.computeLogPDF, x) - self._log_mass + math.log(self._scale)
        return np.where(logs < -1e300, -np.inf, logs)  # its word for an impossible value is the lowest float

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self._asked(self._law.computeCDF, x)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return self._asked(self._law.computeComplementaryCDF, x)

    def _ppf(self, probability: np.ndarray) -> np.ndarray:
        quantiles = np.vectorize(self._law.computeScalarQuantile, otypes=[float])(probability)
        return (quantiles - self._location) / self._scale


class _Continuous(_Borrowed, stats.rv_continuous):
    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._log_density(x)

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._log_density(x))


class _Whole(_Borrowed, stats.rv_discrete):
    def _logpmf(self, x: np.ndarray) -> np.ndarray:
        return self._log_density(x)

    def _pmf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._log_density(x))
