"""Multilevel splitting with fixed levels and fixed effort (Cérou, Del Moral, Le Gland and Lezaud 2006).

Each of N particles runs until it reaches the next level or fails, and then all are replaced by copies of
the N_k that got there. The product of the N_k / N is an unbiased estimate. If none gets there, it is 0.
With a perfect guide, the relative variance is the sum of (1 - p_k) / (N p_k), where p_k = E N_k / N.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarely import checks
from rarely.factory import EngineFactory
from rarely.methods.levels import checked_levels, guide_levels, just_under
from rarely.methods.method import Algorithm, Hybrid
from rarely.methods.subset import subset_simulation
from rarely.methods.subset_pilot import pilot_tail
from rarely.problem import Kind, Problem
from rarely.results.weights import exponentiate
from rarely.smc.engine import Engine
from rarely.smc.loop import Stage, run_stages
from rarely.smc.observers import Observers
from rarely.smc.population import EXTINCT, Population, Selection, start
from rarely.smc.resampling import draw_ancestors, keep_or_redraw


@dataclass(frozen=True, repr=False)
class FixedEffort(Hybrid):
    """Splitting at levels that you give, with the same number of particles at each.

    Every particle runs until it reaches the next level or fails, and the failures are replaced by copies of
    the others. The estimate is the product of the shares that passed each level (Cérou, Del Moral, Le Gland
    and Lezaud 2006). For a `Static` event, this is subset simulation (Au and Beck 2001).

    Parameters
    ----------
    particles : int
        The size of the population.
    levels : sequence of float
        Increasing values of the guide. Without a guide they are scores, in order toward the threshold. Aim
        for a fifth to a half of the particles passing each.
    selection : {"keep", "redraw"}, default "keep"
        Replace only the particles that failed, or draw them all afresh from those that passed.
    proposal : callable, optional
        Move the particles by this, as in `ImportanceSampling`. Not for `Static` events.

    Examples
    --------
    >>> step = lambda x, t, rng: x - 0.5 + rng.standard_normal(len(x))
    >>> event = rarely.Hitting(rarely.Markov(step, 0.0, mode="vectorized"), above=9.0, before=-2.0)
    >>> method = rarely.FixedEffort(2000, levels=[1.5, 3, 4.5, 6, 7.5])
    >>> 4e-5 < rarely.estimate(event, method, runs=4, seed=1).probability < 9e-5
    True
    """

    levels: tuple[float, ...]
    selection: str = "keep"

    _kinds = (Kind.HITTING, Kind.STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", checked_levels(self.levels))
        checks.choice("selection", self.selection, ("keep", "redraw"))

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        guide_levels(self.levels, problem)

    def _prepare(self, factory: EngineFactory) -> Algorithm:
        if factory.problem.kind is not Kind.STATIC:
            return self._run
        levels = just_under(guide_levels(self.levels, factory.problem)).tolist()
        pilot = pilot_tail(factory, self.particles)
        return subset_simulation(self.particles, levels, pilot, redraw=self.selection == "redraw")

    def _run(self, engine: Engine, observers: Observers) -> None:
        levels = guide_levels(self.levels, engine.problem)
        resamplers = [None, *(partial(self._select, observers, level) for level in levels.tolist())]
        highs = [*just_under(levels).tolist(), math.inf]
        schedule = [Stage(resampler, high=high) for resampler, high in zip(resamplers, highs, strict=True)]
        # A particle that hits has passed all the levels to come, and is copied like the others.
        run_stages(
            engine,
            observers,
            start(engine, self.particles),
            schedule,
            count_at_end=True,
            likelihood_ratios=self.proposal is not None,
        )

    def _select(
        self, observers: Observers, level: float, population: Population, rng: np.random.Generator
    ) -> Selection:
        """Resample those that reached the level by their weights, which only a proposal makes unequal."""
        count, particles, shares = self.particles, population.particles, population.log_weights.copy()
        failed = np.flatnonzero(particles.failed)
        observers.tail.add(particles.tally[failed], shares[failed], population.eves[failed])
        shares[failed] = -math.inf
        if (log_unit := exponentiate(shares)) == -math.inf:
            return EXTINCT
        if self.selection == "keep":
            ancestors, independent = keep_or_redraw(shares, rng)
        else:
            ancestors, independent = draw_ancestors(shares, count, "multinomial", rng)
        if self.proposal is None:
            observers.probability.least_variance += len(failed) / (count * (count - len(failed)))
        log_weight = log_unit + math.log(shares.sum() / count)
        passed = level, log_weight + math.log(count)
        return Selection(ancestors, np.full(count, log_weight), independent, passed)
