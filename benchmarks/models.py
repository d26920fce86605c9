"""The models that the engines are timed on, each beside the same thing written by hand."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import rarely
from benchmarks.peers.by_hand import LEVELS


def walk(x: Any, t: Any, rng: Any) -> Any:
    return x - 0.01 + 0.1 * rng.standard_normal()


def walk_together(x: np.ndarray, t: np.ndarray, rng: Any) -> np.ndarray:
    return x + rng.normal(-0.01, 0.1, x.size)


def walk_in_plane(x: tuple[float, float], t: float, rng: Any) -> tuple[float, float]:
    return x[0] - 0.01 + 0.1 * rng.standard_normal(), 0.9 * x[1] + rng.standard_normal()


def first(x: tuple[float, float]) -> float:
    return x[0]


def drift(x: float, t: float) -> float:
    return -1.0


def walk_with_bridge(x: float, t: float, rng: Any) -> float:
    """What `Diffusion` does for this model: a step, and a look at both barriers in between."""
    y = x - 0.01 + 0.1 * rng.standard_normal()
    for barrier in (0.0, 12.0):
        gaps = (x - barrier) * (y - barrier)
        if gaps < 0.18 and 2 * gaps < 0.01 * rng.standard_exponential():
            return barrier
    return y


def queue_rates(x: int) -> tuple[float, float]:
    return 1.0, 2.0


def queue_by_hand(x: tuple[float, float], t: float, rng: Any) -> tuple[float, float]:
    """What `Jump` does: the queue, and its clock."""
    return x[0] + (1.0 if 3 * rng.random() < 1 else -1.0), x[1] + rng.standard_exponential() / 3


def climb(model: Any, score: Callable[..., float] | None = None, above: float = 12.0) -> rarely.Hitting:
    return rarely.Hitting(model, score, above=above, before=0.0)


def splitting(particles: int) -> rarely.FixedEffort:
    return rarely.FixedEffort(particles, LEVELS)


@numba.njit
def bare_walks(count: int, rng: np.random.Generator) -> int:
    calls = 0
    for _ in range(count):
        x = 6.0
        while 0.0 < x < 12.0:
            x = x - 0.01 + 0.1 * rng.standard_normal()
            calls += 1
    return calls


@numba.njit
def bare_walks_in_plane(count: int, rng: np.random.Generator) -> int:
    calls, ends = 0, 0.0
    for _ in range(count):
        x, y = 6.0, 0.0
        while 0.0 < x < 12.0:
            x, y = x - 0.01 + 0.1 * rng.standard_normal(), 0.9 * y + rng.standard_normal()
            calls += 1
        ends += y
    return calls if math.isfinite(ends) else 0  # or the compiler would drop y


def python_walks(count: int, rng: np.random.Generator) -> int:
    x = 0.0
    for _ in range(count):
        x = walk(x, 0.0, rng)
    return count
