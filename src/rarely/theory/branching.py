"""Fixed splitting as a branching process (Lagnoux, 2006).

Each of N roots reaches the first level with probability P_1. A path that reaches level i becomes R_i paths,
each of which reaches the next with probability P_(i+1), wherever it entered, at a mean cost h(P_(i+1)). So
there is one more level probability than there are factors: the last is for the threshold itself.

A factor that is not whole is rounded up or down at random, keeping its mean.
"""

from collections.abc import Callable, Iterable
from numbers import Real

import numpy as np

from rarely import checks

Cost = Callable[[float], float]
Factors = float | Iterable[float]


def branching_variance(
    level_probabilities: Iterable[float], factors: Factors, *, particles: int = 1
) -> float:
    """The relative variance of `FixedSplitting` (Lagnoux 2006, equation 20).

        sum over stages i of (1 / p_i - 1) / (N n_i)

    Here n_i is the mean number of paths that begin stage i for each that starts. A factor that is not whole
    is rounded at random, and what that adds to the variance is included.

    Parameters
    ----------
    level_probabilities : sequence of float
        The probability of reaching each level from the one before. The last is for the threshold itself.
    factors : float or sequence of float
        The mean number of paths that leave a level for each that arrives: one number, or one for each
        intermediate level.
    particles : int
        The number N of paths that start.

    Returns
    -------
    float
        The variance of one run's estimate, over the square of what it estimates.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.branching_variance([0.2, 0.2, 0.2], factors=5, particles=100), 3)
    0.12
    """
    chances, splits = checked_tree(level_probabilities, factors)
    paths = launched(chances, splits)
    excess = splits % 1
    rounding = excess * (1 - excess) / (splits * paths[1:])
    return float(np.sum((1 / chances - 1) / paths) + rounding.sum()) / checks.count("particles", particles)


def branching_cost(
    level_probabilities: Iterable[float], factors: Factors, *, particles: int = 1, cost: Cost | None = None
) -> float:
    """The mean cost of a run of `FixedSplitting` (Lagnoux 2006, equation 22).

        N sum over stages i of n_i cost(p_i)

    Here n_i is the mean number of paths that begin stage i for each that starts.

    Parameters
    ----------
    level_probabilities : sequence of float
        The probability of reaching each level from the one before. The last is for the threshold itself.
    factors : float or sequence of float
        The mean number of paths that leave a level for each that arrives: one number, or one for each
        intermediate level.
    particles : int
        The number N of paths that start.
    cost : callable, optional
        `cost(p)` is the mean cost of a path that reaches its level with probability p. By default it is 1.

    Returns
    -------
    float
        The cost, in paths from one level to the next unless `cost` is given.

    Examples
    --------
    >>> from rarely import theory
    >>> round(theory.branching_cost([0.2, 0.2, 0.2], factors=5, particles=100))
    300
    """
    chances, splits = checked_tree(level_probabilities, factors)
    return checks.count("particles", particles) * float(launched(chances, splits) @ costs(cost, chances))


def best_factors(
    level_probabilities: Iterable[float], budget: float, *, cost: Cost | None = None
) -> tuple[tuple[float, ...], float]:
    """The factors of least variance for levels that are already placed (Lagnoux 2006, equations 24 and 25).

    They start paths at stage i in proportion to sqrt((1 / p_i - 1) / cost(p_i)).

    Parameters
    ----------
    level_probabilities : sequence of float
        The probability of reaching each level from the one before. The last is for the threshold itself.
    budget : float
        The mean cost of a run.
    cost : callable, optional
        `cost(p)` is the mean cost of a path that reaches its level with probability p. By default it is 1.

    Returns
    -------
    factors : tuple of float
        One for each intermediate level.
    particles : float
        The number of paths that start, unrounded.

    Examples
    --------
    >>> from rarely import theory
    >>> theory.best_factors([0.2, 0.2, 0.2], budget=300)
    ((5.0, 5.0), 100.0)
    """
    chances = checked_chances(level_probabilities)
    if chances.max() == 1:
        raise ValueError("a level with probability 1 has no best factor: leave it out")
    prices = costs(cost, chances)
    paths = np.sqrt((1 / chances - 1) / prices)  # in proportion to those launched at each stage
    factors = paths[1:] / (paths[:-1] * chances[:-1])
    return tuple(factors.tolist()), float(checks.positive("budget", budget) * paths[0] / (paths @ prices))


def launched(chances: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """The mean number of paths launched at each stage, for one root."""
    return np.cumprod(np.append(1, chances[:-1] * splits))


def costs(cost: Cost | None, chances: np.ndarray) -> np.ndarray:
    if cost is None:
        return np.ones_like(chances)
    checks.function("cost", cost, "p")
    return np.array([checks.positive(f"cost({p:.6g})", cost(p)) for p in chances.tolist()])


def checked_chances(level_probabilities: Iterable[float]) -> np.ndarray:
    chances = checks.numbers("level_probabilities", level_probabilities)
    if not chances or not all(0 < chance <= 1 for chance in chances):
        raise ValueError(f"level_probabilities must be one or more numbers in (0, 1], not {chances}")
    return np.array(chances)


def checked_tree(level_probabilities: Iterable[float], factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    chances = checked_chances(level_probabilities)
    levels = chances.size - 1
    listed = checks.numbers("factors", [factors] * levels if isinstance(factors, Real) else factors)
    if len(listed) != levels:
        raise ValueError(f"{chances.size} level probabilities need {levels} factors, not {len(listed)}")
    return chances, np.array([checks.positive("each of factors", factor) for factor in listed])
