"""Subset simulation: splitting for static events (Au and Beck 2001; Cérou et al. 2012).

At each level, the estimate is multiplied by the share of the particles that is over it. Then a fixed number
of places go to those survivors as they are, and the other places to Markov chains started from them. Where
the survivors are few, each chain fills several places, so no state is wasted (Dau and Chopin 2022).

The levels, the number of places and the moves are all frozen beforehand. Each place then holds, on average,
the law given the level, and the estimate is unbiased for any number of particles, with ties.

`FixedEffort` and `AdaptiveSplitting` run this. The places of one chain are not copies that move apart, so
it is not the particle loop.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from rarely.methods.method import Algorithm
from rarely.methods.subset_pilot import PilotTail
from rarely.results.variance import eve_indices
from rarely.smc.markov_moves import Chains
from rarely.smc.observers import Observers
from rarely.smc.resampling import evenly
from rarely.smc.static_engine import StaticEngine


class _Stage(NamedTuple):
    level: float  # survivors are strictly over it
    fresh: int  # places that go to the chains
    chains: int
    spacing: int  # moves between the states that are kept
    step: float


def subset_simulation(
    count: int, levels: Iterable[float], pilot: PilotTail, *, redraw: bool = False
) -> Algorithm:
    """With `redraw`, all `count` places go to the chains."""
    stages, log_mass = [], 0.0
    for level in levels:
        share, log_mass = math.exp(pilot.log_tail(level) - log_mass), pilot.log_tail(level)
        fresh = count if redraw else min(max(round(count * (1 - share)), 1), count)
        chains = min(fresh, max(math.ceil(count * share), math.ceil(fresh / 50)))
        step, correlation_time = pilot.tuning_at(level)
        # Where a survivor has few children, more of the mixing must happen before each.
        spacing = max(round(0.85 * correlation_time * (1 + chains / fresh)), 1)
        stages.append(_Stage(float(level), fresh, chains, spacing, step))
    return partial(_run, count, tuple(stages), pilot.notes)


def even_levels(pilot: PilotTail, keep: float) -> list[float]:
    """Levels that each leave about this share of the particles, or less where scores are tied."""
    levels, falls, fall = [], -pilot.log_tails, 0.0
    while (i := np.searchsorted(falls, fall - math.log(keep) * (1 - 1e-9))) < len(falls):
        if (fall := falls[i]) > -pilot.log_probability - 1e-9:
            break
        levels.append(pilot.scores[i])
    return levels


def _run(
    count: int, stages: tuple[_Stage, ...], notes: tuple[str, ...], engine: StaticEngine, observers: Observers
) -> None:
    observers.notes += notes
    states, eves, log_weight = engine.draw(count), eve_indices(count), -math.log(count)
    scores = engine.scores(states)
    for level, fresh, chain_count, spacing, step in stages:
        over = scores > level
        survivors, places = np.flatnonzero(over), np.flatnonzero(~over)
        observers.tail.add(scores[places], np.full(len(places), log_weight), eves[places])
        if not len(survivors):
            return
        log_weight += math.log(len(survivors) / count)
        observers.probability.least_variance += len(places) / (count * len(survivors))

        seeds = evenly(len(survivors), chain_count, engine.rng)
        spare = len(places) - fresh  # filled with plain copies; if negative, survivors make room
        extra = evenly(len(survivors), abs(spare), engine.rng)
        observers.probability.redrawn(_as_independent(len(survivors), np.resize(seeds, fresh), extra, spare))
        seeds, extra = survivors[seeds], survivors[extra]
        chains = Chains(engine, states.take(seeds, 0), scores[seeds], step)
        seed_eves = np.resize(eves[seeds], fresh)
        if spare > 0:
            copies, places = places[:spare], places[spare:]
            states[copies], scores[copies], eves[copies] = states[extra], scores[extra], eves[extra]
        else:
            places = np.append(places, extra)
        states[places], scores[places] = chains.sample(level, fresh, spacing)
        eves[places] = seed_eves
        observers.stages.add(level, log_weight + math.log(count), eves)
    observers.finish_inputs(states, scores, log_weight, eves)


def _as_independent(survivors: int, ancestors: np.ndarray, extra: np.ndarray, spare: int) -> float:
    """How many independent draws of an ancestor would merge as many lines as this selection does."""
    children = 1 + np.bincount(ancestors, minlength=survivors)
    children += np.bincount(extra, minlength=survivors) * (1 if spare > 0 else -1)
    even = int(children.sum()) ** 2 / survivors
    return (int((children * children).sum()) - even) * survivors / max(survivors - 1, 1)
