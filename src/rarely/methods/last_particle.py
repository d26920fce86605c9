"""The last-particle algorithm (Guyader, Hengartner and Matzner-Løber 2011; Garnier 2013).

It is adaptive splitting that kills only the lowest of N particles. After M deaths the estimate is
(1 - 1/N)^M, and with a perfect guide M is Poisson with mean -N ln P.

For a static event, the new particle comes from the law given that the score is over the dead one's: it is a
copy of a higher particle, moved until it has forgotten where it began. A particle's successive scores do
not depend on those of the others (Walter 2015). So the whole lower half is raised over the median at once,
and its deaths are put in order afterwards: the same law, in batches.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarely.factory import EngineFactory
from rarely.methods.adaptive_splitting import split_adaptively
from rarely.methods.method import DEEPEST_LOG, Algorithm, Hybrid
from rarely.methods.subset_pilot import MoveTuning, PilotTail, pilot_tail
from rarely.problem import Kind
from rarely.results.variance import eve_indices
from rarely.smc.engine import Engine
from rarely.smc.markov_moves import Chains
from rarely.smc.observers import Observers
from rarely.smc.static_engine import StaticEngine

_CORRELATION_TIMES = 8  # for which a copy moves
_MODES_SEEN_AT = 3.0  # by a probability of exp(-3) separate modes have parted, and none is lost yet


@dataclass(frozen=True, repr=False)
class LastParticle(Hybrid):
    """Adaptive splitting that kills one particle at a time (Guyader, Hengartner and Matzner-Løber 2011).

    It has the least variance for a given number of particles, but the most stages. With a perfect guide the
    number of deaths is Poisson, with mean `particles` times -ln P. That gives the interval, unless the
    genealogy shows a clearly larger spread.

    Parameters
    ----------
    particles : int
        The size of the population, at least 2. The relative variance is about -ln P over this.
    proposal : callable, optional
        Move the particles by this, as in `ImportanceSampling`. Not for `Static` events.

    Examples
    --------
    A standard normal is over 4 with probability 3.2e-5.

    >>> event = rarely.Static(1, lambda x: x[:, 0], above=4.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.LastParticle(1000), runs=1, seed=1)
    >>> 2e-5 < result.probability < 5e-5
    True
    """

    _kinds = (Kind.HITTING, Kind.STATIC)
    _least_particles = 2

    def _prepare(self, factory: EngineFactory) -> Algorithm:
        if factory.problem.kind is not Kind.STATIC:
            return self._run
        return partial(self._run_static, pilot_tail(factory, self.particles))

    def _run(self, engine: Engine, observers: Observers) -> None:
        problem, plain = engine.problem, self.proposal is None
        split_adaptively(engine, observers, self.particles, 1, plain=plain)
        # Where the state is its own score and time does not matter, the score is a perfect guide.
        is_perfect = problem.score is None and problem.guide is None and problem.horizon == math.inf
        observers.probability.ideal = plain and is_perfect

    def _run_static(self, pilot: PilotTail, engine: StaticEngine, observers: Observers) -> None:
        count, target = self.particles, engine.problem.target
        states, eves, log_weight = engine.draw(count), eve_indices(count), -math.log(count)
        scores, log_second_moment, unimodal = engine.scores(states), 0.0, True
        while scores.min() < target and scores.min() < scores.max() and log_weight > DEEPEST_LOG:
            lower = scores[scores < min(scores.max(), target)]
            level = lower[lower <= np.partition(scores, count // 2 - 1)[count // 2 - 1]].max()
            deaths, their_eves = _raise_over(level, states, scores, eves, engine, pilot.tuning_at(level))
            _, order, tied = np.unique(deaths, return_inverse=True, return_counts=True)
            log_weights = log_weight + np.append(0.0, np.cumsum(np.log1p(-tied / count)))
            if log_weight > -math.log(count) - _MODES_SEEN_AT >= log_weights[-1]:
                unimodal = _is_unimodal(engine.backend.space.standardised(states))
            log_weight = log_weights[-1]
            log_second_moment += np.log1p(tied / (count * (count - tied))).sum()
            observers.tail.add(deaths, log_weights[order], their_eves)
            observers.probability.redrawn(len(deaths))
            observers.stages.add(level, log_weight + math.log(count), eves)
        observers.finish_inputs(states, scores, log_weight, eves)
        observers.notes += pilot.notes
        observers.probability.least_variance = math.expm1(min(log_second_moment, 100.0))
        observers.probability.ideal = unimodal and not pilot.notes


def _raise_over(
    level: float,
    states: np.ndarray,
    scores: np.ndarray,
    eves: np.ndarray,
    engine: StaticEngine,
    tuning: MoveTuning,
) -> tuple[np.ndarray, np.ndarray]:
    """Bring every particle over the level, in place. Returns the score and the Eve index of each death."""
    order = np.argsort(scores, kind="stable")
    old_states, old_scores, old_eves = states[order], scores[order], eves[order]
    deaths, their_eves = [], []
    while len(dying := np.flatnonzero(scores <= level)):
        deaths.append(scores[dying])
        their_eves.append(eves[dying])
        ancestors = engine.rng.integers(np.searchsorted(old_scores, deaths[-1], "right"), len(scores))
        chains = Chains(engine, old_states[ancestors], old_scores[ancestors], tuning.step)
        chains.walk(deaths[-1], math.ceil(_CORRELATION_TIMES * max(tuning.correlation_time, 2.5)))
        states[dying], scores[dying], eves[dying] = chains.states, chains.scores, old_eves[ancestors]
    return np.concatenate(deaths), np.concatenate(their_eves)


def _is_unimodal(standardised: np.ndarray) -> bool:
    """Chains cannot pass between separate modes, so the Poisson law holds only where there is one."""
    standardised = np.nan_to_num(standardised)
    shift = float((standardised.mean(axis=0) ** 2).sum())
    return shift > max(0.4 * float((standardised.var(axis=0) - 1).sum()), 1.0)
