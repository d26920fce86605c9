"""Trajectories given the event: a bounded, unbiased sample of all the weighted hits of all runs.

Each hit gets the priority weight / uniform, and those of highest priority are kept. A kept path whose
weight is under the best priority that was left out takes that as its weight (Duffield, Lund and Thorup
2007). Samples of this kind merge, so runs are pooled by their weight.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Path:
    """One trajectory, the start first. The weights of a result's paths sum to 1."""

    times: np.ndarray
    states: np.ndarray
    weight: float
    scores: np.ndarray
    _nodes: np.ndarray = field(repr=False)  # equal within a run where two paths share a state
    _run: int = field(default=0, repr=False)
    _group: int = field(default=0, repr=False)  # paths of different runs or groups are independent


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
