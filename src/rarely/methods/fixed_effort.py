"""Splitting with fixed levels and a fixed number of particles (Cérou, Del Moral, Le Gland and Lezaud 2006).

Each particle runs until it reaches the next level or fails, and then all are replaced by copies of those
that got there. The product of the shares that got there is an unbiased estimate. If none does, it is 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely import checks
from rarely.factory import EngineFactory
from rarely.methods.method import Hybrid, heights, just_under, ordered_levels
from rarely.methods.subset import Subset
from rarely.methods.subset_pilot import survey_for
from rarely.problem import Kind, StaticProblem
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.accumulator import Accumulator
from rarely.smc.resampling import Drawn, keep_or_redraw, resample


@dataclass(frozen=True, repr=False)
class FixedEffort(Hybrid):
    """`selection="keep"` replaces only the particles that failed; `"redraw"` draws them all afresh."""

    levels: tuple[float, ...]
    selection: str = "keep"

    _kinds = (Kind.HITTING, Kind.STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", ordered_levels(self.levels))
        checks.choice("selection", self.selection, ("keep", "redraw"))

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        heights(self.levels, problem)

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        if not isinstance(factory.problem, StaticProblem):
            return self._run
        levels, survey = (
            just_under(heights(self.levels, factory.problem)),
            survey_for(factory, self.particles),
        )
        return (Subset.over(levels, self.particles, survey, redraw=self.selection == "redraw"))._run

    def _run(self, engine: Any) -> Run:
        count = self.particles
        accumulator, groups, log_weight = Accumulator(engine, count), eve_indices(count), -math.log(count)
        particles, parents = engine.start(count), None
        for level in heights(self.levels, engine.problem):
            particles = engine.advance(particles, parents, high=just_under(level))
            failed = np.flatnonzero(particles.failed)
            accumulator.seen(
                particles.tally[failed], log_weight + particles.log_ratio[failed], groups[failed]
            )
            weights, log_unit = _weights(particles, plain=self.proposal is None)
            if not weights.any():
                return accumulator.close()
            parents, independent = self._select(weights, engine.rng)
            particles.log_ratio[:] = 0.0
            groups, log_weight = groups[parents], log_weight + log_unit + math.log(weights.mean())
            accumulator.redrawn(independent)
            accumulator.least_variance += (
                len(failed) / (count * (count - len(failed))) * (self.proposal is None)
            )
            accumulator.stage(engine.shown_level(level), log_weight + math.log(count), groups)
        accumulator.end(engine.advance(particles, parents), log_weight, groups)
        return accumulator.close()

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
