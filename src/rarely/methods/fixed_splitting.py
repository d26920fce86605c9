"""Splitting by fixed factors (Lagnoux 2006), with optional Russian roulette (Kahn and Harris 1951).

A path that reaches level k goes on as R_k paths, and each hit counts 1 / (N R_1 ... R_M). The trees of
the N roots are independent. With roulette, a path that falls under the level before the one where it
was split survives with probability 1 / R and weighs R times more, so little time goes to likely failures.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely.methods.levels import (
    Factors,
    checked_factors,
    checked_levels,
    factors_for,
    guide_levels,
    just_under,
)
from rarely.methods.method import Hybrid
from rarely.methods.rounding import significant
from rarely.problem import Kind, Problem
from rarely.results.records import BaseResult, record_of
from rarely.smc.branching import GrowthLimit, Trees
from rarely.smc.engine import Engine
from rarely.smc.observers import Observers
from rarely.smc.population import Population, chunks, start
from rarely.smc.resampling import randomly_rounded
from rarely.theory.design import Plan


@dataclass(frozen=True, repr=False)
class FixedSplitting(Hybrid):
    """Splitting by factors that you give, for a `Hitting` event (Lagnoux 2006).

    A path that reaches a level goes on as several, which share its weight. The trees that grow from the
    roots are independent of each other, and their size is random.

    Parameters
    ----------
    particles : int
        The number of roots. Their trees need not fit in memory.
    levels : sequence of float
        Increasing values of the guide. Without a guide they are scores, in order toward the threshold.
    factors : float or sequence of float
        Into how many paths one is split, at every level or at each. A fraction is rounded at random. A
        factor should be about 1 over the probability of passing from one level to the next.
    roulette : bool, default False
        Russian roulette: thin the paths that fall back a level, by the factor that they were split by.
    proposal : callable, optional
        Move the particles by this, as in `ImportanceSampling`.

    Examples
    --------
    >>> step = lambda x, t, rng: x - 0.5 + rng.standard_normal(len(x))
    >>> event = rarely.Hitting(rarely.Markov(step, 0.0, mode="vectorized"), above=9.0, before=-2.0)
    >>> method = rarely.FixedSplitting(5000, levels=[1.5, 3, 4.5, 6, 7.5], factors=4.5)
    >>> 4e-5 < rarely.estimate(event, method, runs=2, seed=1).probability < 9e-5
    True
    """

    levels: tuple[float, ...]
    factors: Factors
    roulette: bool = False

    _kinds = (Kind.HITTING,)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", checked_levels(self.levels))
        self._set("factors", checked_factors(self.factors, self.levels))
        if not isinstance(self.roulette, bool | np.bool_):
            raise TypeError(f"roulette must be True or False, not {self.roulette!r}")

    @classmethod
    def from_plan(cls, plan: Plan, pilot: BaseResult) -> "FixedSplitting":
        """The method that carries out a plan, with levels at equal steps down a measured tail.

        Parameters
        ----------
        plan : Plan
            From `plan`: the number of roots and of levels.
        pilot : Result
            A rough estimate of the same `Hitting` event, which must have no guide.

        Returns
        -------
        FixedSplitting
            Each factor is 1 over the probability of its own stage. Where the score moves in steps, levels
            that coincide count once.
        """
        levels, factors = _planned(plan, pilot)
        return cls(plan.particles, levels, factors)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        factors_for(self.factors, guide_levels(self.levels, problem))

    def _run(self, engine: Engine, observers: Observers) -> None:
        levels = guide_levels(self.levels, engine.problem)
        factors = factors_for(self.factors, levels)
        # Each of these has an entry for every depth.
        highs = np.append(just_under(levels), math.inf)
        lows = np.append([-math.inf] * 2, levels if self.roulette else levels - math.inf)
        log_weights = -np.cumsum(np.log(np.append(self.particles, factors)))
        trees, limit = Trees(engine, lows, highs), GrowthLimit(self.particles, factors)
        for chunk in chunks(engine, self.particles):
            roots = start(engine, self.particles, chunk)
            observers.tail.follow_maxima(roots)
            trees.push(roots.particles, np.zeros(len(chunk), np.int64), chunk, np.ones(len(chunk), np.int64))
            for source, ancestors, particles, depths, eves in trees.segments():
                population = Population(particles, log_weights[depths] + particles.log_ratio, eves)
                observers.moved(source, ancestors, population)
                if len(hits := np.flatnonzero(particles.hit)):
                    observers.hit(population.take(hits))
                going = np.flatnonzero(particles.undecided)  # each has risen a level, or fallen
                rose = particles.guide[going] > highs[depths[going]]
                limit.check(depths, depths[going[rose]])
                crossed = factors[depths[going] - ~rose]
                copies = randomly_rounded(np.where(rose, crossed, 1 / crossed), engine.rng)
                trees.push(particles.take(going), depths[going] + 2 * rose - 1, eves[going], copies)


def _planned(plan: Plan, pilot: BaseResult) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The levels, as scores, and their factors."""
    if not isinstance(plan, Plan) or not isinstance(pilot, BaseResult):
        raise TypeError("from_plan needs a Plan, from rarely.plan, and then a Result, from rarely.estimate")
    if (kind := record_of(pilot).kind) is not Kind.HITTING:
        raise ValueError(f"the pilot must be the result of a Hitting event, not of a {kind.value}")
    if pilot.log10 == -np.inf:
        raise ValueError("the pilot never reached the event, so it cannot place levels. Use more particles")
    law = record_of(pilot).known_law()
    scores = law.sign * law.sketch.knots[law.sketch.knots < law.target]
    logs = law.points(scores).logs / np.log(10)
    usable = (logs < -0.01) & (logs > pilot.log10 + 0.01)
    scores, logs = scores[usable], logs[usable]
    if not len(scores):
        return (), ()
    wanted = pilot.log10 * np.arange(1, plan.thresholds + 1) / (plan.thresholds + 1)
    chosen = np.unique(abs(logs - wanted[:, None]).argmin(axis=1))
    factors = np.maximum(10 ** -np.diff(logs[chosen], append=pilot.log10), 1.0)
    return tuple(scores[chosen].tolist()), tuple(significant(factor, 4) for factor in factors)
