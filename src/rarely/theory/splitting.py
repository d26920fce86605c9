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
    """Relative variance for many particles: Cérou, Del Moral, Le Gland and Lezaud (2006), Proposition 3.3.

    `entrance_variances` has, for each intermediate level, the relative variance of the chance of the event
    over the states in which that level is entered; left out, they are 0. The proposition is for the
    `selection` "keep"; "redraw" loses its term b_n.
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
    """Best-case relative variance of adaptive splitting: Cérou and Guyader (2007), Theorem 1."""
    log_keep = math.log(checks.fraction("keep", keep))
    rounds, log_last = divmod(math.log(checks.fraction("probability", probability)), log_keep)
    return (rounds * (1 - keep) / keep + math.expm1(-log_last)) / checks.count("particles", particles)


def last_particle_variance(probability: float, *, particles: int) -> float:
    """Relative variance P^(-1/N) - 1 of the last-particle method with ideal moves (Garnier, 2013)."""
    log_probability = math.log(checks.fraction("probability", probability))
    return math.expm1(-log_probability / checks.count("particles", particles))


def extinction_probability(
    level_probabilities: Iterable[float], *, particles: int, factors: Factors | None = None
) -> float:
    """The chance that a run returns 0, if success at a level does not depend on how the last was entered.

    It is for fixed effort (Cérou et al., section 6), or with `factors` for fixed splitting.
    """
    particles = checks.count("particles", particles)
    if factors is not None:
        log_barren = log_transform(*checked_tree(level_probabilities, factors), np.array(-np.inf))
        return math.exp(particles * log_barren)
    with np.errstate(divide="ignore"):
        all_fail = np.exp(particles * np.log1p(-checked_chances(level_probabilities)))
        return abs(math.expm1(np.log1p(-all_fail).sum()))
