"""Reading a SciPy distribution, of either generation, into the few functions that a table needs."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from rarely import checks

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
# Their tails are a quadrature or a long sum at each point. A list, since timing them would not repeat.
_SLOW_TAILS = (
    "gausshyper", "genhyperbolic", "geninvgauss", "irwinhall", "levy_stable", "norminvgauss", "skewnorm",
    "studentized_range",
)  # fmt: skip


@dataclass(frozen=True)
class Law:
    """A distribution without its location and scale, so that inputs in different units share a table."""

    key: Hashable  # equal for equal laws
    support: tuple[float, float]
    log_below: Callable[..., Any]
    log_above: Callable[..., Any]
    log_density: Callable[..., Any]
    quantile: Callable[..., Any]
    discrete: bool
    atoms: tuple[np.ndarray, np.ndarray] | None = None  # values and masses, where the user listed them
    sums_masses: bool = False  # its tails are sums over every value, too slow to ask for far out
    slow_tails: bool = False  # they are better had by integrating the density once
    log_spread: float = 0.0  # for a lognormal law, the s in exp(s z)


def read(name: str, distribution: Any) -> tuple[Law | None, float, float]:
    """The law, location and scale of the input called `name`. The standard normal law is None."""
    if isinstance(distribution, stats.rv_histogram) or hasattr(distribution, "xk"):
        return _classic(name, distribution, distribution())  # made from data: no parameter to freeze
    if isinstance(distribution, _FAMILIES):
        raise TypeError(
            f"{name} is not frozen: call it with its parameters, "
            f"as in {distribution.name}({distribution.shapes or ''})"
        )
    if isinstance(getattr(distribution, "dist", None), _FAMILIES):
        return _classic(name, distribution, distribution)
    if isinstance(distribution, type) and hasattr(distribution, "logccdf"):
        raise TypeError(f"{name} is not frozen: call {distribution.__name__} with its parameters")
    if hasattr(distribution, "logccdf"):
        return _modern(name, distribution)
    advice = ". A constant is no input: keep it in the score" * isinstance(distribution, int | float)
    raise TypeError(
        f"{name} must be a frozen scipy.stats distribution of one variable, not {distribution!r}{advice}"
    )


def _classic(name: str, given: object, frozen: Any) -> tuple[Law | None, float, float]:
    family = frozen.dist
    shape_names = (family.shapes or "").replace(",", " ").split()
    parameters = dict(zip([*shape_names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    parameters = {key: np.asarray(value).tolist() for key, value in parameters.items()}
    shapes = tuple(parameters[key] for key in shape_names)
    vectors = ["p"] if family.name == "poisson_binom" else []  # the one family with a vector parameter
    for key, value in parameters.items():
        if np.ndim(value) > (key in vectors):
            raise _many(f"{name}: {key}")
    location = checks.number(f"{name}: loc", parameters.get("loc", 0))
    scale = checks.positive(f"{name}: scale", parameters.get("scale", 1))
    if type(family) is type(stats.norm):
        return None, location, scale
    support = _support(name, family.support(*shapes), f"{family.name} with {parameters}")

    def bound(method: str) -> Callable[..., Any]:
        return lambda x: getattr(family, method)(x, *shapes)

    def inherited(method: str) -> bool:
        return any(getattr(type(family), method) is getattr(base, method) for base in _FAMILIES)

    def log_tail(method: str) -> Callable[..., Any]:
        # SciPy's fallback for the logarithm is no more exact, and searches for the median at every call.
        return (lambda x: np.log(bound(method)(x))) if inherited(f"_log{method}") else bound(f"log{method}")

    discrete = isinstance(family, stats.rv_discrete)
    listed = hasattr(family, "xk")
    built_in = type(getattr(stats, str(family.name), None)) is type(family)
    law = Law(
        key=(family.name, repr(shapes)) if built_in else id(given),
        support=support,
        log_below=log_tail("cdf"),
        log_above=log_tail("sf"),
        log_density=bound("logpmf" if discrete else "logpdf"),
        quantile=bound("ppf"),
        discrete=discrete,
        atoms=(family.xk, family.pk) if listed else None,
        sums_masses=discrete and inherited("_cdf"),
        slow_tails=not discrete and (inherited("_cdf") or (built_in and family.name in _SLOW_TAILS)),
        log_spread=shapes[0] if type(family) is type(stats.lognorm) else 0.0,
    )
    return law, location, scale


def _modern(name: str, given: Any) -> tuple[Law | None, float, float]:
    support = _support(name, given.support(), type(given).__name__)
    if isinstance(given, stats.Normal):
        return None, float(given.mean()), float(given.standard_deviation())
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(given).__mro__)
    log_density = given.logpmf if discrete else given.logpdf
    # Only its printed name tells which family a law of `make_distribution` came from.
    slow = any(family.replace("_", "") in str(given).lower().replace("_", "") for family in _SLOW_TAILS)
    functions = given.logcdf, given.logccdf, log_density, given.icdf
    return Law(id(given), support, *functions, discrete, slow_tails=slow), 0.0, 1.0


def _many(name: str) -> ValueError:
    return ValueError(f"{name} is an array: give each input a distribution with scalar parameters")


def _support(name: str, ends: tuple[float, float], description: str) -> tuple[float, float]:
    if np.ndim(ends[0]):
        raise _many(f"{name}: a parameter")
    low, high = map(float, ends)
    if math.isnan(low) or math.isnan(high):
        raise ValueError(f"{name} has invalid parameters: SciPy does not define {description}")
    return low, high
