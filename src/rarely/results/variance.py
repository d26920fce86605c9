"""From the shares of independent groups to a variance, and from a variance to an interval."""

from functools import lru_cache
from typing import Any

import numpy as np

GROUPS = 64  # the particles that start a run, or the runs of a study, are dealt into this many
LEAST_DEGREES = 1.5


def group_spread(shares: np.ndarray, sizes: np.ndarray) -> tuple[Any, Any]:
    """The relative variance of a total, and its degrees of freedom, along the last axis.

    `shares` says how much of the total each group gave and `sizes` how much of the effort it had. The
    degrees of freedom follow the fourth moment (Satterthwaite 1946), so skewed groups count as fewer.
    """
    count = int(np.count_nonzero(sizes))
    if count < 2:
        return np.ones(shares.shape[:-1]), np.full(shares.shape[:-1], LEAST_DEGREES)
    squares = (shares - sizes) ** 2
    total = squares.sum(axis=-1)
    return total / (1 - sizes @ sizes), degrees_of_freedom(total, (squares**2).sum(axis=-1), count)


def degrees_of_freedom(squares: Any, fourths: Any, count: float) -> Any:
    """Degrees of freedom of a sum of `count` squared deviations, given the sum of their squares in turn."""
    scatter = np.maximum(fourths - squares**2 / count, 1e-300)
    return np.maximum(np.minimum(2 * squares**2 / scatter + (squares == 0) * count, count - 1), LEAST_DEGREES)


def without_drift(variance: Any, degrees: Any, drift: Any) -> tuple[Any, Any]:
    """Take out the spread between ancestors that random selection alone causes (Lee and Whiteley 2018).

    `drift` is minus the log of the chance that no two lines merged by selection. The difference can
    come out negative, so it is kept above a quarter of the raw spread.
    """
    corrected = np.maximum(1 - (1 - variance) * np.exp(np.minimum(drift, 100.0)), variance / 4)
    kept = np.divide(corrected, variance, out=np.ones_like(corrected), where=variance > 0)
    return corrected, np.maximum(degrees * np.minimum(kept, 1.0), LEAST_DEGREES)


def eve_indices(particles: int, first: int = 0, count: int | None = None) -> np.ndarray:
    """The groups of a run's starting particles, or of `count` of them from `first` on."""
    edges = np.minimum(np.maximum(_group_edges(particles) - first, 0), particles if count is None else count)
    return np.arange(len(edges) - 1, dtype=np.int8).repeat(edges[1:] - edges[:-1])


def group_sizes(particles: int) -> np.ndarray:
    sizes = np.diff(_group_edges(particles)) / particles
    return np.append(sizes, np.zeros(GROUPS - len(sizes)))


@lru_cache(maxsize=64)
def _group_edges(particles: int) -> np.ndarray:
    count = min(GROUPS, particles)
    return -(-np.arange(count + 1) * particles // count)
