"""The last-particle algorithm for static events (Guyader, Hengartner and Matzner-Løber 2011; Garnier 2013).

The lowest particle is killed, and born again from the law given that the score is over its own: a copy of
a higher particle, moved until it has forgotten where it began. The estimate is (1 - 1/n)^steps.

A particle's successive scores do not depend on those of the others (Walter 2015). So the whole lower half
is raised over the median at once, and its deaths are put in order afterwards: the same law, in batches.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely.methods.method import DEEPEST_LOG, Method
from rarely.methods.static.accumulator import StaticAccumulator
from rarely.methods.subset_pilot import PilotTail
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.markov_moves import Chains
from rarely.smc.static_engine import StaticEngine

_MEMORIES = 8  # a copy moves for this many times the chain's memory
_TELLING_DEPTH = 3.0  # by a probability of exp(-3) the routes have parted, and none is lost yet


@dataclass(frozen=True, repr=False)
class Rebirths(Method):
    """What `LastParticle` becomes, once a scout has tuned its moves."""

    survey: PilotTail

    def _run(self, engine: StaticEngine) -> Run:
        count, target = self.particles, engine.problem.target
        accumulator, groups, log_weight = (
            StaticAccumulator(engine, count),
            eve_indices(count),
            -math.log(count),
        )
        accumulator.notes += self.survey.notes
        states, ideal, one_way = engine.draw(count), 0.0, True
        scores = engine.scores(states)
        while scores.min() < target and scores.min() < scores.max() and log_weight > DEEPEST_LOG:
            lower = scores[scores < min(scores.max(), target)]
            level = lower[lower <= np.partition(scores, count // 2 - 1)[count // 2 - 1]].max()
            deaths, mourners = self._raise(engine, states, scores, groups, level)
            _, order, tied = np.unique(deaths, return_inverse=True, return_counts=True)
            log_weights = log_weight + np.append(0.0, np.cumsum(np.log1p(-tied / count)))
            accumulator.seen(deaths, log_weights[order], mourners)
            accumulator.redrawn(len(deaths))
            if log_weight > -math.log(count) - _TELLING_DEPTH >= log_weights[-1]:
                one_way = _lie_together(engine.backend.space.standardised(states))
            log_weight, ideal = log_weights[-1], ideal + np.log1p(tied / (count * (count - tied))).sum()
            accumulator.stage(engine.shown_level(level), log_weight + math.log(count), groups)
        accumulator.finish(states, scores, log_weight, groups)
        accumulator.least_variance, accumulator.ideal = (
            math.expm1(min(ideal, 100.0)),
            one_way and not self.survey.notes,
        )
        return accumulator.close()

    def _raise(
        self, engine: StaticEngine, states: np.ndarray, scores: np.ndarray, groups: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bring every particle over the level, in place. Returns the score and the group of each death."""
        order = np.argsort(scores, kind="stable")
        parent_states, parent_scores, parent_groups = states[order], scores[order], groups[order]
        step, memory = self.survey.pace(level)
        deaths, mourners = [], []
        while len(dying := np.flatnonzero(scores <= level)):
            deaths.append(scores[dying])
            mourners.append(groups[dying])
            parents = engine.rng.integers(np.searchsorted(parent_scores, deaths[-1], "right"), len(scores))
            chains = Chains(engine, parent_states[parents], parent_scores[parents], step)
            chains.walk(deaths[-1], math.ceil(_MEMORIES * max(memory, 2.5)))
            states[dying], scores[dying], groups[dying] = chains.states, chains.scores, parent_groups[parents]
        return np.concatenate(deaths), np.concatenate(mourners)


def _lie_together(standardised: np.ndarray) -> bool:
    """Chains cannot pass between separate routes, so the Poisson law holds only where there is one."""
    standardised = np.nan_to_num(standardised)
    shift = float((standardised.mean(axis=0) ** 2).sum())
    return shift > max(0.4 * float((standardised.var(axis=0) - 1).sum()), 1.0)
