"""Splitting with a fixed number of particles: variances, and the chance of dying out.

A level passed with chance p adds (1 - p) / (p N) to the relative variance. That is the best case, where
it does not matter how the level was entered. With a poor guide the variance is many times larger.
"""

import math
from collections.abc import Iterable

import numpy as np

from rarely import checks
from rarely.theory.branching import Factors, checked_chances, checked_tree
from rarely.theory.deviations import log_transform


def fixed_effort_variance(
    level_probabilities: Iterable[float],
    *,
    particles: int = 1,
    entrance_variances: Iterable[float] | None = None,
    selection: str = "keep",
) -> float:
    """The relative variance of `FixedEffort`, for many particles (Cérou et al. 2006, Proposition 3.3).

        (sum of (1 / p_i - 1) + sum of v_i (1 / p_i - p_i)) / N

    Parameters
    ----------
    level_probabilities : sequence of float
        The probability of reaching each level from the one before. The last is for the threshold itself.
    particles : int
        The number N of particles.
    entrance_variances : sequence of float, optional
        For each intermediate level, v_i: the relative variance of the committor (the probability of the event
        from a state) over the states in which that level is entered. By default all are 0.
    selection : {"keep", "redraw"}
        As in `FixedEffort`. With "redraw", v_i is multiplied by 1 / p_i alone.

    Returns
    -------
    float
        The variance of one run's estimate, over the square of what it estimates.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.fixed_effort_variance([0.2, 0.2, 0.2], particles=100)
    0.12
    """
    checks.choice("selection", selection, ("keep", "redraw"))
    chances = checked_chances(level_probabilities)
    variance = np.sum(1 / chances - 1)
    if entrance_variances is not None:
        spreads, inner = checks.numbers("entrance_variances", entrance_variances), chances[:-1]
        if len(spreads) != inner.size or min(spreads, default=0) < 0:
            raise ValueError(f"entrance_variances must be {inner.size} numbers, none negative, not {spreads}")
        variance += np.dot(spreads, 1 / inner - (inner if selection == "keep" else 0))
    return float(variance) / checks.count("particles", particles)


def adaptive_variance(probability: float, *, keep: float, particles: int = 1) -> float:
    """The relative variance of `AdaptiveSplitting` with a perfect guide (Cérou and Guyader 2007, Theorem 1).

        (n (1 - keep) / keep + (1 - r) / r) / N

    Here P = r keep^n, with a whole n and keep < r <= 1.

    Parameters
    ----------
    probability : float
        The probability P of the event.
    keep : float
        The share of the particles that survives each level.
    particles : int
        The number N of particles.

    Returns
    -------
    float
        The variance of one run's estimate, over the square of what it estimates.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.adaptive_variance(1e-6, keep=0.5, particles=1000), 3)
    0.02
    """
    log_keep = math.log(checks.fraction("keep", keep))
    rounds, log_last = divmod(math.log(checks.fraction("probability", probability)), log_keep)
    return (rounds * (1 - keep) / keep + math.expm1(-log_last)) / checks.count("particles", particles)


def last_particle_variance(probability: float, *, particles: int) -> float:
    """The relative variance P^(-1/N) - 1 of `LastParticle` with ideal moves (Garnier 2013).

    Parameters
    ----------
    probability : float
        The probability P of the event.
    particles : int
        The number N of particles.

    Returns
    -------
    float
        The variance of one run's estimate, over the square of what it estimates.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.last_particle_variance(1e-6, particles=1000), 3)
    0.014
    """
    log_probability = math.log(checks.fraction("probability", probability))
    return math.expm1(-log_probability / checks.count("particles", particles))


def extinction_probability(
    level_probabilities: Iterable[float], *, particles: int, factors: Factors | None = None
) -> float:
    """The probability that all particles die before the threshold, so that a run returns 0.

    For `FixedEffort` it is 1 - prod(1 - (1 - p_i)^N) (Cérou et al. 2006, section 6). For `FixedSplitting` it
    comes from the generating function of the number of hits (Lagnoux 2006, equation 55).

    Parameters
    ----------
    level_probabilities : sequence of float
        The probability of reaching each level from the one before. The last is for the threshold itself.
    particles : int
        The number N of particles.
    factors : float or sequence of float, optional
        Those of `FixedSplitting`. Left out, the answer is for `FixedEffort`.

    Returns
    -------
    float
        The probability of extinction.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.extinction_probability([0.5, 0.5], particles=2), 4)
    0.4375
    """
    particles = checks.count("particles", particles)
    if factors is not None:
        log_no_hit = log_transform(*checked_tree(level_probabilities, factors), np.array(-np.inf))
        return math.exp(particles * log_no_hit)
    with np.errstate(divide="ignore"):
        all_fail = np.exp(particles * np.log1p(-checked_chances(level_probabilities)))
        return abs(math.expm1(np.log1p(-all_fail).sum()))
