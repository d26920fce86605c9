"""Subset simulation: splitting for static events (Au and Beck 2001; Cérou et al. 2012).

At each level, the estimate is multiplied by the share of the particles that is over it. Then a fixed number
of places go to those survivors as they are, and the other places to Markov chains started from them. Where
the survivors are few, each chain fills several places, so no state is wasted (Dau and Chopin 2022).

The levels, the number of places and the moves are all frozen beforehand. Each place then holds, on average,
the law given the level, and the estimate is unbiased for any number of particles, with ties.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rarely.methods.method import Method
from rarely.methods.static.accumulator import StaticAccumulator
from rarely.methods.subset_pilot import PilotTail
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.markov_moves import Chains
from rarely.smc.resampling import evenly
from rarely.smc.static_engine import StaticEngine


class Rung(NamedTuple):
    level: float  # survivors are strictly over it
    fresh: int  # places that go to the chains
    chains: int
    spacing: int  # moves between the states that are kept
    step: float


@dataclass(frozen=True, repr=False)
class Subset(Method):
    """What `FixedEffort` and `AdaptiveSplitting` become, once a scout has been ahead."""

    rungs: tuple[Rung, ...]
    notes: tuple[str, ...]

    @classmethod
    def over(cls, levels: Any, particles: int, survey: PilotTail, *, redraw: bool = False) -> "Subset":
        rungs, log_mass = [], 0.0
        for level in levels:
            share, log_mass = math.exp(survey.log_tail(level) - log_mass), survey.log_tail(level)
            fresh = particles if redraw else min(max(round(particles * (1 - share)), 1), particles)
            chains = min(fresh, max(math.ceil(particles * share), math.ceil(fresh / 50)))
            step, memory = survey.pace(level)
            # Where a survivor has few children, more of the mixing must happen before each.
            spacing = max(round(0.85 * memory * (1 + chains / fresh)), 1)
            rungs.append(Rung(float(level), fresh, chains, spacing, step))
        return cls(particles, tuple(rungs), survey.notes)

    def _run(self, engine: StaticEngine) -> Run:
        count, rng = self.particles, engine.rng
        accumulator, groups, log_weight = (
            StaticAccumulator(engine, count),
            eve_indices(count),
            -math.log(count),
        )
        accumulator.notes += self.notes
        states = engine.draw(count)
        scores = engine.scores(states)
        for rung in self.rungs:
            over = scores > rung.level
            survivors, places = np.flatnonzero(over), np.flatnonzero(~over)
            accumulator.seen(scores[places], np.full(len(places), log_weight), groups[places])
            if not len(survivors):
                return accumulator.close()
            log_weight += math.log(len(survivors) / count)
            accumulator.least_variance += len(places) / (count * len(survivors))

            seeds = evenly(len(survivors), rung.chains, rng)
            spare = len(places) - rung.fresh  # filled with plain copies; if negative, survivors make room
            extra = evenly(len(survivors), abs(spare), rng)
            accumulator.redrawn(_as_independent(len(survivors), np.resize(seeds, rung.fresh), extra, spare))
            seeds, extra = survivors[seeds], survivors[extra]
            chains = Chains(engine, states.take(seeds, 0), scores[seeds], rung.step)
            seed_groups = np.resize(groups[seeds], rung.fresh)
            if spare > 0:
                copies, places = places[:spare], places[spare:]
                states[copies], scores[copies], groups[copies] = states[extra], scores[extra], groups[extra]
            else:
                places = np.append(places, extra)
            states[places], scores[places] = chains.trail(rung.level, rung.fresh, rung.spacing)
            groups[places] = seed_groups
            accumulator.stage(engine.shown_level(rung.level), log_weight + math.log(count), groups)
        accumulator.finish(states, scores, log_weight, groups)
        return accumulator.close()


def even_levels(survey: PilotTail, keep: float) -> list[float]:
    """Levels that each leave about this share of the particles, or less where scores are tied."""
    levels, falls, fall = [], -survey.log_tails, 0.0
    while (i := np.searchsorted(falls, fall - math.log(keep) * (1 - 1e-9))) < len(falls):
        if (fall := falls[i]) > -survey.log_probability - 1e-9:
            break
        levels.append(survey.scores[i])
    return levels


def _as_independent(survivors: int, parents: np.ndarray, extra: np.ndarray, spare: int) -> float:
    """How many independent draws of a parent would make ancestors drift as much as this selection does."""
    children = 1 + np.bincount(parents, minlength=survivors)
    children += np.bincount(extra, minlength=survivors) * (1 if spare > 0 else -1)
    even = int(children.sum()) ** 2 / survivors
    return (int((children * children).sum()) - even) * survivors / max(survivors - 1, 1)
