"""The variance of an estimate, from the spread between independent groups.

Each starting particle has an Eve index, the number of its group, which all its descendants inherit. If group
g had the share e_g of the effort and gave the share s_g of the estimate, the relative variance is

    sum (s_g - e_g)^2 / (1 - sum e_g^2),

so one run gives its own error bar (Chan and Lai 2013). The same formula serves for groups of whole runs.
"""

import math
from functools import lru_cache

import numpy as np

GROUPS = 64  # the particles that start a run, or the runs of a study, are divided into this many
LEAST_DEGREES = 1.5  # of freedom
Values = float | np.ndarray


def group_spread(shares: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def degrees_of_freedom(squares: Values, fourths: Values, count: float) -> np.ndarray:
    """Degrees of freedom of a sum of `count` squared deviations, given the sum of their squares in turn."""
    scatter = np.maximum(fourths - squares**2 / count, 1e-300)
    return np.maximum(np.minimum(2 * squares**2 / scatter + (squares == 0) * count, count - 1), LEAST_DEGREES)


def without_drift(variance: Values, degrees: Values, drift: Values) -> tuple[Values, Values]:
    """Take out the spread between ancestors that random selection alone causes (Lee and Whiteley 2018).

    `drift` is minus the log of the probability that no two lines merged by selection. The difference can
    come out negative, so it is kept above a quarter of the raw spread.
    """
    corrected = np.maximum(1 - (1 - variance) * np.exp(np.minimum(drift, 100.0)), variance / 4)
    kept = np.divide(corrected, variance, out=np.ones_like(corrected), where=variance > 0)
    return corrected, np.maximum(degrees * np.minimum(kept, 1.0), LEAST_DEGREES)


def clustered_mean(
    values: np.ndarray, weights: np.ndarray, clusters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Values, float]:
    """A weighted mean, its variance and degrees of freedom, and the effective number of clusters.

    The variance is the cluster-robust one, with the correction for leverage of Bell and McCaffrey (2002).
    """
    weights = weights / weights.sum()
    mean = np.tensordot(weights, values, 1)
    _, index = np.unique(clusters, return_inverse=True)
    shares = np.bincount(index, weights)
    effective_size = 1 / float(shares @ shares)
    if len(shares) < 2:
        return mean, mean * 0 + math.inf, math.inf, effective_size
    residuals = np.zeros((len(shares), *values.shape[1:]))
    np.add.at(residuals, index, ((values - mean).T * weights).T)
    # Each residual is measured from a mean that its own cluster helped to make.
    squares = (residuals.T**2 / np.maximum(1 - shares, 1e-12)).T
    variance = squares.sum(axis=0)
    relative = np.divide(squares, variance, out=np.zeros_like(squares), where=variance > 0)
    degrees = degrees_of_freedom(relative.sum(axis=0), (relative**2).sum(axis=0), len(shares))
    degrees = np.maximum(np.minimum(degrees, 2 * effective_size - 1), LEAST_DEGREES)
    return mean, variance, degrees, effective_size


def eve_indices(particles: int, first: int = 0, count: int | None = None) -> np.ndarray:
    """The Eve indices of a run's starting particles, or of `count` of them from `first` on."""
    edges = np.minimum(np.maximum(_group_edges(particles) - first, 0), particles if count is None else count)
    return np.arange(len(edges) - 1, dtype=np.int8).repeat(edges[1:] - edges[:-1])


def group_sizes(particles: int) -> np.ndarray:
    sizes = np.diff(_group_edges(particles)) / particles
    return np.append(sizes, np.zeros(GROUPS - len(sizes)))


@lru_cache(maxsize=64)
def _group_edges(particles: int) -> np.ndarray:
    count = min(GROUPS, particles)
    return -(-np.arange(count + 1) * particles // count)
