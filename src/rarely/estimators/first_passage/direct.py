"""A mean time that is not long: follow every path to its end."""

import math
from dataclasses import dataclass

import numpy as np

from rarely.backends.particles import Particles
from rarely.errors import brief
from rarely.methods.monte_carlo import MonteCarlo
from rarely.results.variance import eve_indices
from rarely.smc.engine import Engine
from rarely.smc.observers import Observers

INSTANT = 1e-300  # stands for a time of 0, which has no logarithm
_FIRST_CHUNK = 8  # so that paths which never end meet their limit soon, even when they move in step


class NeverEnds(Exception):
    """A path came to a state with no way out, so the mean time is infinite."""


@dataclass(frozen=True, repr=False)
class WholePaths(MonteCarlo):
    """Each path weighs its own length, so what a study pools as a probability is the mean time."""

    def _run(self, engine: Engine, observers: Observers) -> None:
        observers.probability.independent, first = True, 0
        while first < self.particles:
            count = min(engine.chunk if first else _FIRST_CHUNK, self.particles - first)
            times = ended(engine, engine.advance(engine.start(count))).clock * engine.problem.dt
            log_weights = np.log(np.maximum(times, INSTANT)) - math.log(self.particles)
            observers.probability.add(log_weights, eve_indices(self.particles, first, count))
            first += count


def ended(engine: Engine, particles: Particles) -> Particles:
    """These particles, unless one has waited for ever."""
    if len(stuck := np.flatnonzero(np.isinf(particles.clock))):
        state = brief(engine.presentable(particles.take(stuck[:1]).states)[0])
        raise NeverEnds(
            f"A path came to the state {state}, which has no way out, so the mean time is infinite. For the "
            "chance of getting there first, and the time given that, estimate a Hitting event."
        )
    return particles
