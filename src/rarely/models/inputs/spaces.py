"""Inputs as a function of independent standard normals z: by themselves, or tied by a copula."""

import math
from collections.abc import Iterable, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
from scipy import special

from rarely.models.inputs.copulas import Copula
from rarely.models.inputs.names import Names, checked_names, label_of

MOST_INPUTS = 10**5
_FARTHEST, _BISECTIONS = 40.0, 50
_FEW = 0.01  # the share of the failures that may lie where the map is not exact


class NormalSpace:
    """Standard normal inputs, and the base of those that are a function of such. A batch has a row each."""

    names: Names | None = None
    is_independent = True
    has_density = True  # may `log_densities` be asked for?

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.discrete = np.zeros(dimension, bool)
        self.coarse = np.empty(0, np.int64)  # the inputs that mostly take one of two values

    def units(self, z: np.ndarray) -> np.ndarray:
        """The inputs as the user knows them."""
        return z

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        return -0.5 * (np.einsum("ij,ij->i", x, x) + self.dimension * math.log(2 * math.pi))

    def standardised(self, z: np.ndarray) -> np.ndarray:
        """Each input by itself, mapped to a standard normal."""
        return z

    def standardised_units(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return x

    def ranks(self, z: np.ndarray) -> np.ndarray:
        """Lower for a likelier particle."""
        return np.einsum("ij,ij->i", z, z)

    def decorrelated(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `standardised`."""
        return y

    def is_inexact(self, z: np.ndarray) -> bool:
        return False


class Correlated(NormalSpace):
    """Correlated normals: x = mean + spreads * (L z), where L is the Cholesky factor of the correlation."""

    is_independent = False

    def __init__(self, name: str, normal: Any) -> None:
        self._mean, covariance = np.array(normal.mean, float), np.array(normal.cov, float)
        super().__init__(self._mean.size)
        if not (np.isfinite(self._mean).all() and np.isfinite(covariance).all()):
            raise ValueError(f"the mean and the covariance of {name} must be finite")
        self._spreads = np.sqrt(np.diag(covariance))
        scales = np.maximum(self._spreads, 1e-150)
        correlation = covariance / scales / scales[:, None]
        if not np.allclose(correlation, correlation.T):
            raise ValueError(f"the covariance of {name} is not symmetric")
        if np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise ValueError(
                f"the covariance of {name} is singular: some inputs are constant, or follow from the others. "
                "Leave those out, and work them out inside the score."
            )
        self._factor = np.linalg.cholesky(correlation)

    def units(self, z: np.ndarray) -> np.ndarray:
        return self._mean + self._spreads * self.standardised(z)

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(self._factor, ((x - self._mean) / self._spreads).T).T
        return super().log_densities(z) - np.log(self._spreads * np.diag(self._factor)).sum()

    def standardised(self, z: np.ndarray) -> np.ndarray:
        return z @ self._factor.T

    def standardised_units(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (x - self._mean) / self._spreads

    def decorrelated(self, y: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._factor, y.T).T


class Independent(NormalSpace):
    """Independent inputs: x_i = F_i^-1(Phi(z_i))."""

    def __init__(self, name: str, distributions: list[Any], names: Names | None = None) -> None:
        from rarely.models.inputs import laws, marginals, openturns_laws  # they import the slow scipy.stats

        super().__init__(len(distributions))
        labels = [label_of(name, names, i) for i in range(self.dimension)]
        distributions = list(map(openturns_laws.for_scipy, labels, distributions))
        self._distributions, self.names = distributions, names
        read = [laws.read(label, one)[0] for label, one in zip(labels, distributions, strict=True)]
        self.discrete[:] = [law is not None and law.discrete for law in read]
        self._table = marginals.tabulate(distributions, labels)
        self._map, self._beyond = marginals.map_rows, marginals.beyond
        low, high = self.units(np.outer([-0.9, 0.9], np.ones(self.dimension)))
        self.coarse = np.flatnonzero(self.discrete & (high - low <= 1))

    def units(self, z: np.ndarray) -> np.ndarray:
        return self._map(self._table, z)

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return sum(
                ((one.logpmf if discrete else one.logpdf)(column) for one, discrete, column in self._each(x)),
                np.zeros(len(x)),
            )

    def standardised_units(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        columns = []
        for one, discrete, column in self._each(x):
            below, above = one.cdf(column), (one.sf if hasattr(one, "sf") else one.ccdf)(column)
            if discrete:  # a value stands for a whole interval of normals
                part = one.pmf(column) * rng.random(len(x))
                below, above = below - part, above + part
            nearer = np.maximum(np.minimum(below, above), 1e-308)
            columns.append(np.copysign(special.ndtri(nearer), below - above))
        return np.column_stack(columns)

    def normal_scores(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `units`, by bisection: the table reaches further than a law's own tails may."""
        z, step = np.zeros(x.shape), _FARTHEST
        for _ in range(_BISECTIONS):
            step /= 2
            z += np.where(self.units(z) < x, step, -step)
        return z

    @property
    def exact(self) -> np.ndarray:
        """A row an input: the lowest and the highest z between which `units` is exact."""
        return self._table.exact

    def is_inexact(self, z: np.ndarray) -> bool:
        return bool(self._beyond(self._table, z).mean() > _FEW)

    def _each(self, x: np.ndarray) -> Iterable[tuple[Any, Any, np.ndarray]]:
        return zip(self._distributions, self.discrete, x.T, strict=True)


class Dependent(NormalSpace):
    """A copula takes z to normal scores y, each a standard normal, and x_i = F_i^-1(Phi(y_i))."""

    is_independent = False

    def __init__(self, marginals: Independent, copula: Copula) -> None:
        super().__init__(marginals.dimension)
        self.marginals, self.copula = marginals, copula
        self.names, self.discrete, self.coarse = marginals.names, marginals.discrete, marginals.coarse
        self.has_density = copula.has_density and not self.discrete.any()

    def units(self, z: np.ndarray) -> np.ndarray:
        return self.marginals.units(self.copula.scores(z))

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        if not self.has_density:
            raise ValueError(
                "dependent inputs have no density if some are discrete, or if the copula is singular. "
                "Leave out the method, or give a NormalMixture as the proposal"
            )
        y = self.marginals.normal_scores(x)
        with np.errstate(all="ignore"):
            separately = self.marginals.log_densities(x)
            return np.where(separately == -np.inf, -np.inf, separately + self.copula.log_densities(y))

    def standardised(self, z: np.ndarray) -> np.ndarray:
        return self.copula.scores(z)

    def standardised_units(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.marginals.normal_scores(x)

    def decorrelated(self, y: np.ndarray) -> np.ndarray:
        return self.copula.normals(y)

    def is_inexact(self, z: np.ndarray) -> bool:
        y = self.copula.scores(z)
        return self.marginals.is_inexact(y) or bool(self.copula.beyond(z, y).mean() > _FEW)


def independent(name: str, laws: Iterable[Any]) -> Independent:
    """From a list or a dict. An iterator may be endless, so it is read only just past the limit."""
    is_too_long = isinstance(laws, Sized) and len(laws) > MOST_INPUTS
    each = laws.values() if isinstance(laws, Mapping) else laws
    if is_too_long or len(found := list(islice(each, MOST_INPUTS + 1))) > MOST_INPUTS:
        raise ValueError(f"{name} must hold at most {MOST_INPUTS:,} distributions, and holds more")
    return Independent(name, found, checked_names(name, laws) if isinstance(laws, Mapping) else None)


def check_dimension(name: str, dimension: int) -> None:
    if dimension > MOST_INPUTS:
        raise ValueError(f"{name} must be a dimension of at most {MOST_INPUTS:,}, not {dimension:,}")
