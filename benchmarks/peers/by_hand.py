"""Fixed-effort splitting on drifted-walk as a competent user writes it, in NumPy or in Numba."""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from benchmarks import trials

LEVELS = np.linspace(1.0, 12.0, 29)[1:]  # nearly half of the particles reach each

Climb = Callable[[np.ndarray, float, np.random.Generator], tuple[np.ndarray, int]]


def climb_together(x: np.ndarray, level: float, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Those that reach the level before 0, and the steps that all of them made."""
    survivors, calls = [], 0
    while True:
        reached = x >= level
        survivors.append(x[reached])
        x = x[(x > 0) & ~reached]
        if not x.size:
            return np.concatenate(survivors), calls
        x += rng.normal(-0.01, 0.1, x.size)
        calls += x.size


@numba.njit
def climb_in_turn(x: np.ndarray, level: float, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    calls = 0
    for i in range(x.size):
        position = x[i]
        while 0.0 < position < level:
            position += 0.1 * rng.standard_normal() - 0.01
            calls += 1
        x[i] = position
    return x[x >= level], calls


def fixed_effort(climb: Climb, particles: int, seed: int) -> trials.Outcome:
    rng, survivors = np.random.default_rng(seed), np.array([1.0])
    estimate, calls = 1.0, 0
    for level in LEVELS:
        survivors, spent = climb(rng.choice(survivors, particles), level, rng)
        estimate, calls = estimate * survivors.size / particles, calls + spent
        if not estimate:
            break
    return trials.Outcome(estimate, calls)


if __name__ == "__main__":
    trials.main(
        {
            "numba": lambda problem: partial(fixed_effort, climb_in_turn, 2000),
            "numpy": lambda problem: partial(fixed_effort, climb_together, 10_000),  # NumPy needs long arrays
        }
    )
