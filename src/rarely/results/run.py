"""The record of one run, and the groups of ancestors that its error bar comes from."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from rarely.results.paths import Candidate
from rarely.results.sketch import Outcomes
from rarely.results.spread import GROUPS

SMALL_EFFECTIVE_SIZE = 6.0
STAGE = np.dtype([("level", "f8"), ("log10", "f8"), ("ancestors", "f8"), ("calls", "i8")])


@dataclass(eq=False)
class Run:
    log_probability: float
    variance: float  # relative
    degrees_of_freedom: float
    concentration: float  # the sum of squared shares, over groups or over independent weights
    fourths: float  # the sum of the fourth powers of the independent weights' shares
    particles: int
    independent: bool
    hits: int | None  # of plain Monte Carlo
    drift: float
    shares: np.ndarray
    durations: np.ndarray  # by group: the mean clock of its hits, times its share
    log_ceiling: float  # the weight of the highest outcome
    lowest: float
    highest: float
    calls: int
    propagations: int
    outcomes: Outcomes
    candidates: list[Candidate]
    stages: np.ndarray
    notes: tuple[str, ...]
    means: dict[str, np.ndarray] = field(default_factory=dict)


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
