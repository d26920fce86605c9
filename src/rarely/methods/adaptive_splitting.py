"""Splitting that places its own levels (Cérou and Guyader 2007).

The level is the k-th lowest of the paths' highest guides. All K >= k paths at or under it are killed,
each is branched anew from a survivor's first state strictly over it, and the estimate is multiplied by
1 - K / N. This form is unbiased for any guide, with ties (Bréhier, Gazeau, Goudenège, Lelièvre and
Rousset 2016). It ends when fewer than k paths miss the event.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely import checks
from rarely.factory import EngineFactory
from rarely.flags import Doubt
from rarely.methods.ladders import Ladders
from rarely.methods.method import DEEPEST_LOG, Hybrid
from rarely.methods.static.last_particle import Rebirths
from rarely.methods.subset import Subset, even_levels
from rarely.methods.subset_pilot import survey_for
from rarely.problem import Kind, StaticProblem
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.accumulator import Accumulator


@dataclass(frozen=True, repr=False)
class AdaptiveSplitting(Hybrid):
    """`keep` is the share of the particles that survives each level."""

    keep: float = 0.9

    _kinds = (Kind.HITTING, Kind.STATIC)
    _least_particles = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("keep", checks.fraction("keep", self.keep))

    @property
    def _kill(self) -> int:
        return min(max(round(self.particles * (1 - self.keep)), 1), self.particles - 1)

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        if not isinstance(factory.problem, StaticProblem):
            return self._run
        survey = survey_for(factory, self.particles)
        return (
            Subset.over(even_levels(survey, 1 - self._kill / self.particles), self.particles, survey)
        )._run

    def _run(self, engine: Any) -> Run:
        return _split(engine, self.particles, self._kill, plain=self.proposal is None).close()


@dataclass(frozen=True, repr=False)
class LastParticle(Hybrid):
    """Adaptive splitting that kills one particle at a time (Guyader, Hengartner and Matzner-Løber 2011).

    With a perfect guide the number of steps is Poisson with mean -n ln P. That gives the interval, unless
    the genealogy shows a clearly larger spread.
    """

    _kinds = (Kind.HITTING, Kind.STATIC)
    _least_particles = 2

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        if not isinstance(factory.problem, StaticProblem):
            return self._run
        return (Rebirths(self.particles, survey_for(factory, self.particles)))._run

    def _run(self, engine: Any) -> Run:
        accumulator = _split(engine, self.particles, 1, plain=self.proposal is None)
        accumulator.ideal = self.proposal is None and _is_one_dimensional(engine)
        return accumulator.close()


def _is_one_dimensional(engine: Any) -> bool:
    """Then the score says all there is to know about a path's chances, and is a perfect guide."""
    problem = engine.problem
    return problem.score is None and problem.guide is None and problem.horizon == math.inf


def _split(engine: Any, count: int, kill: int, plain: bool) -> Accumulator:
    accumulator, groups, log_weight = Accumulator(engine, count), eve_indices(count), -math.log(count)
    ladders, ideal = Ladders(engine, count), 0.0
    while (level := ladders.level(kill)) < math.inf:
        dying = ladders.tops <= level
        killed, survivors = np.flatnonzero(dying), np.flatnonzero(~dying)
        ends = ladders.ends(killed)
        accumulator.seen(ends.tally, log_weight + ends.log_ratio, groups[killed])
        if not len(survivors):
            return accumulator
        if log_weight < DEEPEST_LOG:
            accumulator.notes.append(
                Doubt("out-of-range", "Adaptive splitting gave up at its limit, a probability of 1e-500.")
            )
            return accumulator
        parents = survivors[engine.rng.integers(len(survivors), size=len(killed))]
        ladders.branch(killed, parents, level)
        groups[killed] = groups[parents]
        log_weight += math.log1p(-len(killed) / count)
        ideal += math.log1p(len(killed) / (count * len(survivors)))
        accumulator.redrawn(len(killed))
        accumulator.stage(engine.shown_level(level), log_weight + math.log(count), groups)
    accumulator.end(ladders.ends(np.arange(count)), log_weight, groups)
    accumulator.least_variance = math.expm1(min(ideal, 100.0)) * plain
    return accumulator
