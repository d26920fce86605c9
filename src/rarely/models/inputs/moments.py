"""A law from its mean and its standard deviation, which is how engineers' tables give them."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import optimize, stats

from rarely import checks

_USUAL_NAMES = {
    "exponential": "expon", "frechet": "invweibull", "gumbel": "gumbel_r", "lognormal": "lognorm",
    "normal": "norm", "weibull": "weibull_min",
}  # fmt: skip
_SHAPES = 2.0 ** np.arange(20, -10.5, -0.5)  # falling: at small shapes, moments may not exist
_LEAST_VARIATION = 1e-100  # its square must be a float
_MATCHED = 1e-6  # relative; SciPy's own variance is no better where the spread is tiny


def by_moments(family: Any, mean: float, std: float) -> Any:
    """The frozen SciPy law of a family that has this mean and this standard deviation.

    A family with no shape parameter, such as `norm`, `gumbel_r`, `uniform` or `expon`, is shifted and scaled.
    One of positive values with one shape, such as `lognorm`, `gamma` or `weibull_min`, is not shifted: its
    shape and its scale are fitted. `beta` stays between 0 and 1.

    Parameters
    ----------
    family : scipy.stats family or str
        A continuous family, or its name in `scipy.stats`, or one of "normal", "lognormal", "gumbel",
        "weibull", "frechet" and "exponential". A frozen law, such as `stats.t(5)`, keeps its shape, and is
        shifted and scaled.
    mean : float
        The mean of the variable itself, and not of its logarithm.
    std : float
        Its standard deviation: the mean times the coefficient of variation.

    Returns
    -------
    frozen scipy.stats distribution
        The law, to use among the inputs of a `Static` event.

    Raises
    ------
    ValueError
        If the family has no such law, or if two moments do not single one out.

    Examples
    --------
    >>> from scipy import stats
    >>> load = rarely.by_moments(stats.gumbel_r, 50.0, 7.5)
    >>> round(float(load.mean()), 6), round(float(load.std()), 6)
    (50.0, 7.5)
    """
    mean, std = checks.number("mean", mean), checks.positive("std", std)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if isinstance(getattr(family, "dist", None), stats.rv_continuous):
            names = (family.dist.shapes or "").replace(",", " ").split()
            given = dict(zip(names, family.args, strict=False)) | family.kwds
            return _shifted(family.dist, [given[name] for name in names], mean, std)
        family = _family(family)
        if not family.shapes:
            return _shifted(family, [], mean, std)
        if family.name == "beta":
            return _beta(mean, std)
        return _shaped(family, mean, std)


def _family(given: Any) -> Any:
    family = given
    if isinstance(given, str):
        family = getattr(stats, _USUAL_NAMES.get(given.lower(), given.lower()), None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f'scipy.stats has no family {given!r}: give one such as "lognorm" or "gumbel_r"')
    if isinstance(discrete := getattr(family, "dist", family), stats.rv_discrete):
        raise ValueError(f"family must be continuous, and {discrete.name} is discrete: give its parameters")
    if not isinstance(family, stats.rv_continuous):
        raise TypeError(f"family must be a scipy.stats family such as stats.lognorm, not {given!r}")
    return family


def _shifted(family: Any, shapes: list[float], mean: float, std: float) -> Any:
    centre, variance = map(float, family.stats(*shapes, moments="mv"))
    if not (math.isfinite(centre) and 0 < variance < math.inf):
        raise ValueError(f"this {family.name} law has no finite mean and standard deviation to match")
    scale = std / math.sqrt(variance)
    return family(*shapes, loc=mean - scale * centre, scale=scale)


def _beta(mean: float, std: float) -> Any:
    if (size := mean * (1 - mean) / std**2 - 1) <= 0:
        raise ValueError(
            f"no beta law between 0 and 1 has mean={mean:g} and std={std:g}. For other bounds, give its "
            "shapes too, as in by_moments(stats.beta(2, 5), mean, std)"
        )
    return stats.beta(mean * size, (1 - mean) * size)


def _shaped(family: Any, mean: float, std: float) -> Any:
    """With no shift, the coefficient of variation depends on the shape alone."""
    low, high = family.support(1.5) if family.numargs == 1 else (-1, 1)
    if not (low >= 0 or high <= 0):  # NaN, where the shape is bounded
        raise ValueError(
            f"a mean and a standard deviation do not single out one {family.name} law. Give its shape too, "
            f"as in by_moments(stats.{family.name}({family.shapes}), mean, std)"
        )
    if (mean <= 0) if high > 0 else (mean >= 0):
        sign = "positive" if high > 0 else "negative"
        raise ValueError(f"a {family.name} law is {sign}, so mean must be {sign} too, not {mean:g}")
    if not _LEAST_VARIATION < (variation := std / abs(mean)) < 1 / _LEAST_VARIATION:
        raise ValueError(f"std / mean must lie between 1e-100 and 1e100, not {variation:g}")
    if family.name == "lognorm":
        return family(math.sqrt(math.log1p(variation**2)), scale=mean / math.hypot(1, variation))
    if family.name == "gamma":
        return family(variation**-2, scale=mean * variation**2)

    def excess(shape: Any) -> Any:
        """Bounded, so that an infinite variance is only very large."""
        centre, variance = family.stats(shape, moments="mv")
        return np.arctan(np.nan_to_num(np.log(np.sqrt(variance) / abs(centre) / variation), nan=np.inf))

    for place in np.flatnonzero(np.diff(excess(_SHAPES) > 0)):
        shape = optimize.brentq(excess, _SHAPES[place + 1], _SHAPES[place], xtol=1e-300, disp=False)
        if abs(excess(shape)) < _MATCHED:
            return family(shape, scale=mean / float(family.mean(shape)))
    raise ValueError(f"no {family.name} law without a shift has std / mean = {variation:g}")
