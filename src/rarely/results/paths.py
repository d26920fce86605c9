"""Trajectories given the event: a bounded, unbiased sample of all the weighted hits of all runs.

Each hit gets the priority weight / uniform, and those of highest priority are kept. A kept path whose
weight is under the best priority that was left out takes that as its weight (priority sampling; Duffield,
Lund and Thorup 2007). Samples of this kind merge, so runs are pooled by their weight.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Path:
    """One trajectory that leads to the event, as kept in `Result.paths`.

    The paths are a weighted sample, so use `weight` in every average, or let `Result.expect` do so.

    Attributes
    ----------
    times : numpy.ndarray
        The time of each point, the start first.
    states : numpy.ndarray
        The state at each time, along the first axis. For a `Static` event, the last is the failing input.
    weight : float
        The share of the event's probability that this path stands for. A result's weights sum to 1.
    scores : numpy.ndarray
        The score at each time.

    Examples
    --------
    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> event = rarely.Endpoint(walk, above=10.0, time=10)
    >>> result = rarely.estimate(event, rarely.Genealogical(2000, alpha=1.0), runs=4, paths=50, seed=1)
    >>> path = result.paths[0]
    >>> len(path.times), float(path.states[0]), bool(path.scores[-1] >= 10.0)
    (11, 0.0, True)
    """

    times: np.ndarray
    states: np.ndarray
    weight: float
    scores: np.ndarray
    _nodes: np.ndarray = field(repr=False)
    _run: int = field(default=0, repr=False)
    _group: int = field(default=0, repr=False)


class Lineage(NamedTuple):
    """Where a path lies in the genealogy. Paths of different runs or groups are independent."""

    nodes: np.ndarray  # one a point; equal, within a run, where two paths share a state
    run: int
    group: int


def lineage_of(path: Path) -> Lineage:
    return Lineage(path._nodes, path._run, path._group)


class Candidate(NamedTuple):
    log_priority: float
    log_weight: float
    path: Path


def best(candidates: list[Candidate], wanted: int) -> list[Candidate]:
    """One more than is wanted, for that one sets the least weight."""
    return sorted(candidates, key=lambda candidate: -candidate.log_priority)[: wanted + 1]


def weighted(candidates: list[Candidate], wanted: int) -> tuple[Path, ...]:
    if not candidates:
        return ()
    candidates = best(candidates, wanted)
    least = candidates.pop().log_priority if len(candidates) > wanted else -math.inf
    log_weights = np.maximum([candidate.log_weight for candidate in candidates], least)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return tuple(
        replace(one.path, weight=float(weight)) for one, weight in zip(candidates, weights, strict=True)
    )


def entries(path: Path, levels: np.ndarray, sign: float) -> np.ndarray:
    """Where a path first has its score at or past each level; its end, if it got there between two steps."""
    highest = np.maximum.accumulate(sign * path.scores)
    return np.minimum(np.searchsorted(highest, sign * levels), len(highest) - 1)
