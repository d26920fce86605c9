"""Genealogical selection on the walk x -> x + N(0, 1) from 0 (Del Moral and Garnier, 2005).

By step p, the potentials have weighted each earlier increment W_k by exp(c_k W_k), where c_k is alpha
for the increment potential and beta (p - k) for the value potential. Their (2.27) then reads

    N var / P^2 = sum over p = 1..n of (exp(sum c_k^2) E[P(X_n >= a | X_p)^2] / P^2 - 1),

with X_p normal of mean -sum c_k and variance p. It holds for multinomial resampling and many particles.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarely import checks


def walk_tail_variance(
    threshold: float, steps: int, *, alpha: float | None = None, beta: float | None = None, particles: int = 1
) -> float:
    """The relative variance of `Genealogical` for the tail of a Gaussian walk.

    It is equation 2.27 of Del Moral and Garnier (2005), for multinomial resampling and many particles.

    Parameters
    ----------
    threshold : float
        The event is that the walk ends at this value or over it.
    steps : int
        The length of the walk x -> x + N(0, 1), which starts at 0.
    alpha, beta : float, optional
        The strength of selection, as in `Genealogical`. Give at most one; with neither, nothing is selected.
    particles : int
        The number N of particles.

    Returns
    -------
    float
        The variance of one run's estimate, over the square of what it estimates.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.walk_tail_variance(25, 15, alpha=1.6) < 1e-6 * theory.walk_tail_variance(25, 15)
    True
    """
    threshold, steps = checks.number("threshold", threshold), checks.count("steps", steps)
    with np.errstate(over="ignore"):
        terms = np.expm1(_log_tail_terms(threshold, steps, alpha, beta))
    return float(terms.sum()) / checks.count("particles", particles)


def walk_density_variance(
    at: float,
    steps: int,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    particles: int = 1,
    width: float = 1.0,
) -> float:
    """The relative variance of `Genealogical` for the density of a Gaussian walk, from a narrow bin.

    It is the leading term as the bin shrinks: equations 4.3 and 4.5 of Del Moral and Garnier (2005). With one
    particle and a width of 1, it is their (p_2 / p)^2.

    Parameters
    ----------
    at : float
        The centre of the bin.
    steps : int
        The length of the walk x -> x + N(0, 1), which starts at 0.
    alpha, beta : float, optional
        The strength of selection, as in `Genealogical`. Give at most one; with neither, nothing is selected.
    particles : int
        The number N of particles.
    width : float
        The width of the bin.

    Returns
    -------
    float
        The variance of one run's estimate, over the square of what it estimates.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.walk_density_variance(0.0, steps=1) ** 2 / np.pi, 6)
    2.0
    """
    at, steps = checks.number("at", at), checks.count("steps", steps)
    shift, energy = (sums[-1] for sums in _tilts(steps, alpha, beta))
    exponent = energy + ((at - shift) ** 2 - 2 * shift**2) / (2 * steps)
    samples = checks.count("particles", particles) * checks.positive("width", width)
    with np.errstate(over="ignore"):
        return float(math.sqrt(2 * math.pi * steps) * np.exp(exponent) / samples)


def best_alpha(threshold: float, steps: int, *, target: str = "tail") -> float:
    """The `alpha` of `Genealogical` that has the least variance on a Gaussian walk.

    For long walks it tends to threshold / steps, the value of Del Moral and Garnier (2005).

    Parameters
    ----------
    threshold : float
        Where the walk is to end; positive.
    steps : int
        The length of the walk x -> x + N(0, 1), which starts at 0.
    target : {"tail", "density"}
        What is estimated: the tail past the threshold, or the density at it.

    Returns
    -------
    float
        The minimiser of `walk_tail_variance` or of `walk_density_variance`.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.best_alpha(25, 15, target="density")
    1.5625
    """
    threshold, steps = _checked(threshold, steps, target)
    for_density = threshold / (steps + 1)
    if target == "density":
        return for_density
    return _least(lambda alpha: _log_tail_terms(threshold, steps, alpha, None), for_density)


def best_beta(threshold: float, steps: int, *, target: str = "tail") -> float:
    """The `beta` of `Genealogical` that has the least variance on a Gaussian walk.

    It is about 0.6 of 2 threshold / (steps (steps - 1)), the value of Del Moral and Garnier (2005), which
    centres the particles on the threshold and pays for that with more uneven weights.

    Parameters
    ----------
    threshold : float
        Where the walk is to end; positive.
    steps : int
        The length of the walk x -> x + N(0, 1), which starts at 0.
    target : {"tail", "density"}
        What is estimated: the tail past the threshold, or the density at it.

    Returns
    -------
    float
        The minimiser of `walk_tail_variance` or of `walk_density_variance`.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.best_beta(25, 15, target="density"), 3)
    0.135
    """
    threshold, steps = _checked(threshold, steps, target)
    for_density = 6 * threshold / (steps * (5 * steps - 1))
    if target == "density":
        return for_density
    return _least(lambda beta: _log_tail_terms(threshold, steps, None, beta), for_density)


def maxwellian_density(at: ArrayLike, *, rms: float) -> np.ndarray:
    """The density of the length of an isotropic normal vector in three dimensions.

    That is the law of a fibre's delay under white noise (Del Moral and Garnier 2005, section 5.2.1).

    Parameters
    ----------
    at : array_like
        The lengths.
    rms : float
        The root mean square length. For a fibre it is sigma sqrt(3 length) under white noise, and
        sigma sqrt(sections) for one made of sections.

    Returns
    -------
    ndarray
        The density at each.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.maxwellian_density([0.0, 1.0], rms=1.0).round(3).tolist()
    [0.0, 0.925]
    """
    from scipy import stats  # slow to import, and this module is on the path of a first estimate

    return stats.maxwell.pdf(at, scale=checks.positive("rms", rms) / math.sqrt(3))


def maxwellian_tail(threshold: ArrayLike, *, rms: float) -> np.ndarray:
    """The probability that a length with `maxwellian_density` is at least the threshold.

    Parameters
    ----------
    threshold : array_like
        The lengths.
    rms : float
        The root mean square length. For a fibre it is sigma sqrt(3 length) under white noise, and
        sigma sqrt(sections) for one made of sections.

    Returns
    -------
    ndarray
        The probability for each.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.maxwellian_tail([0.0, 1.0], rms=1.0).round(3).tolist()
    [1.0, 0.392]
    """
    from scipy import stats

    return stats.maxwell.sf(threshold, scale=checks.positive("rms", rms) / math.sqrt(3))


def _checked(threshold: float, steps: int, target: str) -> tuple[float, int]:
    checks.choice("target", target, ("tail", "density"))
    return checks.positive("threshold", threshold), checks.count("steps", steps, least=2)


def _tilts(steps: int, alpha: float | None, beta: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The sums of c_k and of c_k^2, for p = 1..steps."""
    if alpha is not None and beta is not None:
        raise ValueError("give alpha or beta, not both")
    lags = np.arange(steps)
    if beta is not None:
        tilts = checks.number("beta", beta) * lags
    else:
        tilts = checks.number("alpha", 0 if alpha is None else alpha) * (lags > 0)
    return np.cumsum(tilts), np.cumsum(tilts**2)


def _log_tail_terms(threshold: float, steps: int, alpha: float | None, beta: float | None) -> np.ndarray:
    """The logarithm of one plus each term of (2.27).

    The mean square is the chance that two walks, joined up to step p, both end past the threshold: that
    their mean, less half their distance, does. Those two are independent, which leaves one integral.
    """
    shift, energy = _tilts(steps, alpha, beta)
    joined = np.arange(1, steps + 1)[:, None]
    height = (threshold + shift[:, None]) / np.sqrt((steps + joined) / 2)
    ratio = np.sqrt((steps - joined) / (steps + joined))
    decay = np.maximum(height, 0) * ratio
    span = 100 / (decay + np.sqrt(decay**2 + 100))  # where the integrand has fallen by e^-50
    nodes, weights = special.roots_sh_legendre(48)
    distance = span * nodes
    log_integrand = special.log_ndtr(-height - ratio * distance) - distance**2 / 2
    log_both = special.logsumexp(log_integrand, b=span * weights * math.sqrt(2 / math.pi), axis=1)
    return energy + log_both - 2 * special.log_ndtr(-threshold / math.sqrt(steps))


def _least(log_terms: Callable[[float], np.ndarray], guess: float) -> float:
    from scipy import optimize  # here, as every estimate imports this module

    search = optimize.minimize_scalar(lambda x: special.logsumexp(log_terms(x)), bracket=(0, guess))
    return float(search.x)
