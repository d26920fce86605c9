"""Weighted particles, and the Resampler interface: `(population, rng) -> (ancestors, log weights)`.

A population stands for a measure: the sum of weight times f(particle) is an unbiased estimate of E f. A
resampler keeps that true if the copies of each particle together weigh, on average, what it weighed.

The particles that start a run are divided into groups. A particle's Eve index is the group of its first
ancestor, and the spread between groups gives a variance from one run (Chan and Lai 2013).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarely.backends.particles import Particles
from rarely.results.variance import eve_indices
from rarely.smc.engine import Engine
from rarely.smc.static_engine import StaticEngine


@dataclass(slots=True)
class Population:
    particles: Particles
    log_weights: np.ndarray
    eves: np.ndarray

    def take(self, indices: np.ndarray) -> "Population":
        return Population(
            self.particles.take(indices), self.log_weights.take(indices), self.eves.take(indices)
        )


class Selection(NamedTuple):
    """The copies that go on. With none, the run ends."""

    ancestors: np.ndarray  # of each copy, as an index into the population
    log_weights: np.ndarray  # of each copy; a new array, which the loop may change
    independent: int = 0  # how many drew their ancestors independently, which the variance allows for
    # The rest is for observers alone.
    level: tuple[float, float] | None = None  # a typical guide of the copies, and the log of its probability
    shares: np.ndarray | None = None  # the resampling weights, in any unit


Resampler = Callable[[Population, np.random.Generator], Selection]
EXTINCT = Selection(np.empty(0, np.int64), np.empty(0))


def start(engine: Engine, count: int, eves: np.ndarray | None = None) -> Population:
    """`count` particles from the model's start, of weight 1 / count; or the part with these `eves`."""
    eves = eve_indices(count) if eves is None else eves
    return Population(engine.start(len(eves)), np.full(len(eves), -math.log(count)), eves)


def chunks(engine: Engine | StaticEngine, count: int) -> Iterator[np.ndarray]:
    """The Eve indices of `count` independent particles, in parts that fit in memory."""
    for first in range(0, count, engine.chunk):
        yield eve_indices(count, first, min(engine.chunk, count - first))
