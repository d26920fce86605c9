"""Splitting with fixed levels and a fixed number of particles (Cérou, Del Moral, Le Gland and Lezaud 2006).

Each particle runs until it reaches the next level or fails, and then all are replaced by copies of those
that got there. The product of the shares that got there is an unbiased estimate. If none does, it is 0.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely import checks
from rarely.engines.supply import Supply
from rarely.events import Hitting, Static
from rarely.methods.method import Hybrid, Method, heights, just_under, ordered_levels
from rarely.methods.selection import Drawn, keep_or_redraw, resample
from rarely.methods.static.subset import Subset
from rarely.methods.static.survey import survey_for
from rarely.results.ledger import Ledger, Run, dealt


@dataclass(frozen=True, repr=False)
class FixedEffort(Hybrid):
    """`selection="keep"` replaces only the particles that failed; `"redraw"` draws them all afresh."""

    levels: tuple[float, ...]
    selection: str = "keep"

    _events = (Hitting, Static)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", ordered_levels(self.levels))
        checks.choice("selection", self.selection, ("keep", "redraw"))

    def _check(self, event: Any) -> None:
        super()._check(event)
        heights(self.levels, event)

    def _prepare(self, supply: Supply) -> Method:
        if not isinstance(supply.event, Static):
            return self
        levels, survey = just_under(heights(self.levels, supply.event)), survey_for(supply, self.particles)
        return Subset.over(levels, self.particles, survey, redraw=self.selection == "redraw")

    def _run(self, engine: Any) -> Run:
        count = self.particles
        ledger, groups, log_weight = Ledger(engine, count), dealt(count), -math.log(count)
        particles, parents = engine.start(count), None
        for level in heights(self.levels, engine.event):
            particles = engine.advance(particles, parents, high=just_under(level))
            failed = np.flatnonzero(particles.failed)
            ledger.seen(particles.tally[failed], log_weight + particles.log_ratio[failed], groups[failed])
            weights, log_unit = _weights(particles, plain=self.proposal is None)
            if not weights.any():
                return ledger.close()
            parents, independent = self._select(weights, engine.rng)
            particles.log_ratio[:] = 0.0
            groups, log_weight = groups[parents], log_weight + log_unit + math.log(weights.mean())
            ledger.redrawn(independent)
            ledger.least_variance += len(failed) / (count * (count - len(failed))) * (self.proposal is None)
            ledger.stage(engine.shown_level(level), log_weight + math.log(count), groups)
        ledger.end(engine.advance(particles, parents), log_weight, groups)
        return ledger.close()

    def _select(self, weights: np.ndarray, rng: np.random.Generator) -> Drawn:
        if self.selection == "keep":
            return keep_or_redraw(weights, rng)
        return resample(weights, len(weights), "multinomial", rng)


def _weights(particles: Any, plain: bool) -> tuple[np.ndarray, float]:
    """1 for reaching the level; under a proposal, the likelihood ratio, with the log of its unit."""
    if plain:
        return (~particles.failed).astype(float), 0.0
    logs = np.where(particles.failed, -math.inf, particles.log_ratio)
    unit = logs.max(initial=-1e300)
    return np.exp(logs - unit), unit
