"""The levels and the splitting factors that a user gives: checking them, and reading them for a problem."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from rarely import checks
from rarely.problem import Problem
from rarely.smc.branching import MOST_PATHS

Factors = float | tuple[float, ...]


def checked_levels(levels: Sequence[float]) -> tuple[float, ...]:
    checked = checks.numbers("levels", levels)
    steps = np.diff(checked)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(f"levels must be sorted, with no repeats, toward the threshold, not {checked}")
    return checked


def guide_levels(levels: tuple[float, ...], problem: Problem) -> np.ndarray:
    """The intermediate levels as values of the guide. Without a guide, users give them as scores."""
    guided = problem.guide is not None
    values = np.array(levels) * (1.0 if guided else problem.sign)
    if (np.diff(values) <= 0).any():
        order = "increase" if guided or problem.sign > 0 else "decrease"
        raise ValueError(f"levels must {order}, toward the threshold, not {levels}")
    if guided:
        return values
    if (values > problem.sign * problem.threshold).any():
        raise ValueError(
            f"levels must not lie past the threshold {problem.threshold:g}, as {levels[-1]:g} does"
        )
    return values[values < problem.target]


def just_under(levels: np.ndarray) -> np.ndarray:
    """As `high`, this stops a particle whose guide is at the level too."""
    return np.nextafter(levels, -np.inf)


def checked_factors(factors: Factors, levels: tuple[float, ...]) -> Factors:
    checked = (
        checks.number("factors", factors) if isinstance(factors, Real) else checks.numbers("factors", factors)
    )
    if not 1 <= np.min(checked, initial=1) <= np.max(checked, initial=1) <= MOST_PATHS:
        raise ValueError(f"factors must be at least 1 and at most {MOST_PATHS:,}, not {factors!r}")
    if isinstance(checked, tuple) and len(checked) not in (len(levels), len(levels) - 1):
        raise ValueError(f"factors must be one number, or one for each of the {len(levels)} levels")
    return checked


def factors_for(factors: Factors, levels: np.ndarray) -> np.ndarray:
    """One for each intermediate level."""
    if isinstance(factors, tuple) and len(factors) < len(levels):
        raise ValueError(f"factors must be one number, or one for each of the {len(levels)} levels")
    return np.array(factors[: len(levels)] if isinstance(factors, tuple) else [factors] * len(levels), float)
