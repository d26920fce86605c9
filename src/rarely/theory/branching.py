"""Fixed splitting as a branching process (Lagnoux, 2006).

Each of N roots reaches the first level with chance P_1. Whoever reaches level i becomes R_i paths, each
of which reaches the next with chance P_(i+1), wherever it entered, at a mean cost h(P_(i+1)). So there
is one more level probability than there are factors: the last is for the threshold itself.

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
    """Relative variance of the estimate: her (20), plus what the rounding of factors adds."""
    chances, splits = checked_tree(level_probabilities, factors)
    paths = launched(chances, splits)
    excess = splits % 1
    rounding = excess * (1 - excess) / (splits * paths[1:])
    return float(np.sum((1 / chances - 1) / paths) + rounding.sum()) / checks.count("particles", particles)


def branching_cost(
    level_probabilities: Iterable[float], factors: Factors, *, particles: int = 1, cost: Cost | None = None
) -> float:
    """Mean cost of a run: her (22). `cost(p)` is her h; left out, every path costs 1."""
    chances, splits = checked_tree(level_probabilities, factors)
    return checks.count("particles", particles) * float(launched(chances, splits) @ costs(cost, chances))


def best_factors(
    level_probabilities: Iterable[float], budget: float, *, cost: Cost | None = None
) -> tuple[tuple[float, ...], float]:
    """The factors (24) and the number of roots (25) that minimise (20) within the budget, unrounded."""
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
