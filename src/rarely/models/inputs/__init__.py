"""The random inputs of a static event.

Wherever their law allows it, inputs are a function of independent standard normals z (an isoprobabilistic
transform), and particles live in that normal space: one kind of move then serves every law, in any units and
any dimension.

The modules of this package map z to SciPy's distributions. `laws` reads a distribution, `tails` integrates
those that SciPy is slow at, `quantiles` fits its quantile function, and `marginals` tabulates and applies it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from rarely import checks
from rarely.models.inputs.names import Names, checked_names, label_of, listed

MOST_INPUTS = 10**5


@dataclass(frozen=True, eq=False)
class Sampler:
    """The inputs of a `Static` event, with a law of your own.

    Splitting must move a vector of inputs by Markov chain Monte Carlo, so it needs `log_density` or `kernel`.
    With neither, only plain Monte Carlo is left. In vectorized mode these two get one row a particle.

    Parameters
    ----------
    sample : callable
        `sample(rng)` draws one vector, in every mode.
    log_density : callable, optional
        `log_density(x)` is the log of the density, and -inf outside the support. It gives random-walk
        Metropolis moves. Only importance sampling needs it normalised.
    kernel : callable, optional
        `kernel(x, rng)` makes one step of a Markov chain that is reversible for the law.

    Examples
    --------
    A standard exponential is over 7 with probability 9.1e-4.

    >>> inputs = rarely.Sampler(
    ...     sample=lambda rng: rng.exponential(size=1),
    ...     log_density=lambda x: np.where(x[:, 0] > 0, -x[:, 0], -np.inf),
    ... )
    >>> event = rarely.Static(inputs, lambda x: x[:, 0], above=7.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(2000, keep=0.3), runs=2, seed=1)
    >>> 5e-4 < result.probability < 1.5e-3
    True
    """

    sample: Callable[..., Any]
    log_density: Callable[..., Any] | None = None
    kernel: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.function("sample", self.sample, "rng")
        if self.log_density is not None:
            checks.function("log_density", self.log_density, "x")
        if self.kernel is not None:
            checks.function("kernel", self.kernel, "x", "rng")

    def __repr__(self) -> str:
        given = ((name, function) for name, function in vars(self).items() if function is not None)
        named = (f"{name}={getattr(function, '__name__', function)}" for name, function in given)
        return f"Sampler({', '.join(named)})"


class NormalSpace:
    """Standard normal inputs, and the base of those that are a function of such. A batch has a row each."""

    names: Names | None = None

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

    def is_inexact(self, z: np.ndarray) -> bool:
        return False


class Correlated(NormalSpace):
    """Correlated normals: x = mean + spreads * (L z), where L is the Cholesky factor of the correlation."""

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


class Independent(NormalSpace):
    """Independent inputs: x_i = F_i^-1(Phi(z_i))."""

    def __init__(self, name: str, distributions: list[Any], names: Names | None = None) -> None:
        from rarely.models.inputs import (
            laws,  # these import scipy.stats, which is slow
            marginals,  # these import scipy.stats, which is slow
        )

        super().__init__(len(distributions))
        self._distributions, self.names = distributions, names
        labels = [label_of(name, names, i) for i in range(self.dimension)]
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

    def is_inexact(self, z: np.ndarray) -> bool:
        return bool(self._beyond(self._table, z).mean() > 0.01)

    def _each(self, x: np.ndarray) -> Iterable[tuple[Any, Any, np.ndarray]]:
        return zip(self._distributions, self.discrete, x.T, strict=True)


def can_move(inputs: NormalSpace | Sampler) -> bool:
    """Whether there is a Markov move that leaves the inputs' law unchanged, as splitting needs."""
    return isinstance(inputs, NormalSpace) or inputs.log_density is not None or inputs.kernel is not None


def space_of(name: str, inputs: Any) -> NormalSpace | Sampler:
    """Check any of the forms that inputs may take."""
    if isinstance(inputs, Sampler):
        return inputs
    if isinstance(inputs, Real):
        _check_dimension(name, dimension := checks.count(name, inputs))
        return NormalSpace(dimension)
    kind = type(inputs).__name__
    if kind == "multivariate_normal_frozen":
        _check_dimension(name, inputs.dim)
        return Correlated(name, inputs)
    if kind == "multivariate_normal_gen":
        raise TypeError(f"{name} is not frozen: call it, as in multivariate_normal(mean, cov)")
    if hasattr(inputs, "logcdf") and not kind.startswith("multi"):
        return Independent(name, [inputs])
    if isinstance(inputs, Mapping):
        return Independent(name, _listed(name, inputs.values()), checked_names(name, inputs))
    if isinstance(inputs, Iterable) and not isinstance(inputs, str | set):
        return Independent(name, _listed(name, inputs))
    raise TypeError(
        f"{name} must be a dimension, a list or a dict of frozen scipy.stats distributions, a frozen "
        f"multivariate_normal or a Sampler(sample, log_density, kernel), not {inputs!r}"
    )


def proposal_space(proposal: Any, inputs: NormalSpace | Sampler) -> NormalSpace | Sampler:
    """Another law for these inputs. A dict may have their names in any order."""
    names = inputs.names if isinstance(inputs, NormalSpace) else None
    if isinstance(proposal, Mapping) and names is not None and set(proposal) == set(names):
        proposal = {name: proposal[name] for name in names}
    space = space_of("proposal", proposal)
    if isinstance(space, NormalSpace) and space.names not in (None, names):
        wanted = "have none" if names is None else f"are {listed(names)}"
        raise ValueError(f"proposal has the names {listed(space.names or ())}, where the inputs {wanted}")
    return space


def _check_dimension(name: str, dimension: int) -> None:
    if dimension > MOST_INPUTS:
        raise ValueError(f"{name} must be a dimension of at most {MOST_INPUTS:,}, not {dimension:,}")


def _listed(name: str, distributions: Iterable[Any]) -> list[Any]:
    """An iterator may be endless, so it is read only just past the limit."""
    is_too_long = isinstance(distributions, Sized) and len(distributions) > MOST_INPUTS
    if is_too_long or len(found := list(islice(distributions, MOST_INPUTS + 1))) > MOST_INPUTS:
        raise ValueError(f"{name} must hold at most {MOST_INPUTS:,} distributions, and holds more")
    return found
