"""The ledger of a static run, which also keeps the moments of the inputs given the event."""

import math
from typing import Any

import numpy as np

from rarely.backends.particles import Particles
from rarely.flags import Doubt
from rarely.smc.accumulator import Accumulator
from rarely.smc.static_engine import StaticEngine

_INEXACT = Doubt(
    "input-tail",
    "The event lies further out in the tail of an input than SciPy can compute that distribution. Give the "
    "input as a standard normal, and transform it inside the score.",
)


class StaticAccumulator(Accumulator):
    engine: StaticEngine
    _log_mass = -math.inf

    def finish(
        self,
        states: np.ndarray,
        scores: np.ndarray,
        log_weight: Any,
        groups: np.ndarray,
        *,
        in_units: bool = False,
    ) -> None:
        """These particles are finished. States are the engine's, unless they are `in_units` of the user."""
        log_weights, space = np.full(len(scores), log_weight), self.engine.backend.space
        self.seen(scores, log_weights, groups)
        hits = np.flatnonzero(scores >= self.engine.problem.target)
        if not len(hits):
            return
        states, log_weights, groups = states.take(hits, 0), log_weights[hits], groups[hits]
        self.gain(log_weights, groups)
        if in_units:
            self._average(space.standardised_units(states, self.engine.rng), log_weights)
        else:
            self._average(space.standardised(states), log_weights)
            if _INEXACT not in self.notes and space.is_inexact(states[log_weights >= log_weights.max() - 5]):
                self.notes.append(_INEXACT)
        if self.engine.paths:
            particles = Particles.unseen(states if in_units else space.units(states))
            particles.score[:] = scores[hits]
            self.offer(particles, np.arange(len(hits)), log_weights, groups)

    def _average(self, standardised: np.ndarray, log_weights: np.ndarray) -> None:
        weights = np.exp(log_weights - (scale := log_weights.max()))
        self._log_mass = float(np.logaddexp(earlier := self._log_mass, scale + math.log(weights.sum())))
        weights *= math.exp(scale - self._log_mass)
        for name, values in ("shift", standardised), ("square", standardised * standardised):
            kept = self.means.get(name, 0.0) * math.exp(earlier - self._log_mass)
            self.means[name] = kept + np.einsum("i,ij->j", weights, values)
