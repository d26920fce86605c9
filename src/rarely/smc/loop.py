"""The particle loop: resample, move, and again, for each stage of a method's schedule (Del Moral 2004).

The loop keeps the weights and the Eve indices, and tells the observers. The estimate is the sum of the
weights of the particles in the event, so it is unbiased whenever each resampler is.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rarely import jit
from rarely.backends.measure import UNCHANGED, ChangeOfMeasure
from rarely.backends.protocol import NO_LIMIT
from rarely.backends.steering import Steering, Tilts
from rarely.problem import Kind
from rarely.smc.engine import Engine
from rarely.smc.observers import Observers
from rarely.smc.population import Population, Resampler

_TAIL_SAMPLE = 1024  # particles a stage whose new maxima go into the tail of a Hitting event


class Stage(NamedTuple):
    """Resample, if there is a resampler, and then move each particle until it is decided or meets a limit.

    The other fields are the arguments of `Engine.advance`.
    """

    resampler: Resampler | None = None
    high: float = math.inf
    until: float | Callable[[np.ndarray], np.ndarray] = math.inf  # or a function of the copies' clocks
    steps: int = NO_LIMIT
    antithetic: bool = False
    measure: ChangeOfMeasure = UNCHANGED
    heeds_before: bool = True
    steering: Steering | Tilts | None = None
    rows: np.ndarray | None = None


def run_stages(
    engine: Engine,
    observers: Observers,
    population: Population,
    schedule: Iterable[Stage],
    *,
    count_at_end: bool = False,
    likelihood_ratios: bool = True,
) -> None:
    """Go through the schedule, whose last stage must decide every particle, or until no copy is selected.

    The population changes in place. The hits of a Hitting event are counted as they occur, and a decided
    particle then weighs 0. With `count_at_end`, as for an Endpoint event, particles keep their weights and
    count after the last stage. `likelihood_ratios=False` promises that they move by the model itself, and
    spares a pass over them.
    """
    count_at_end, steps_made = count_at_end or engine.problem.kind is not Kind.HITTING, 0
    if not count_at_end:
        observers.tail.follow_maxima(population, _TAIL_SAMPLE)
        _count_hits(population, observers)
    for resampler, high, until, steps, antithetic, measure, heeds_before, steering, rows in schedule:
        if steps_made > engine.max_steps:
            raise engine.too_long()
        steps_made += steps if steps < NO_LIMIT else 0
        ancestors = _resample(population, resampler, engine.rng, observers)
        if not len(ancestors):
            return
        source = population.particles
        population.particles = engine.advance(
            source, ancestors, high=high, until=until(source.clock[ancestors]) if callable(until) else until,
            steps=steps, antithetic=antithetic, measure=measure, heeds_before=heeds_before,
            steering=steering, rows=rows,
        )  # fmt: skip
        if likelihood_ratios:
            population.log_weights += population.particles.log_ratio
            population.particles.log_ratio[:] = 0.0
        observers.moved(source, ancestors, population)
        del source, ancestors  # so that the next arrays reuse their memory, which is still in the cache
        if not count_at_end:
            _count_hits(population, observers)
    _check_ended(population, engine.problem.horizon)
    if count_at_end:
        observers.finish(population)


def _check_ended(population: Population, horizon: float) -> None:
    """A schedule that stops early would give the probability of another event."""
    particles = population.particles
    if ((particles.clock < horizon) & particles.undecided & (population.log_weights > -math.inf)).any():
        raise RuntimeError("particles are still under way: end the schedule with a Stage that has no limit")


def _resample(
    population: Population, resampler: Resampler | None, rng: np.random.Generator, observers: Observers
) -> np.ndarray:
    """Give the population the weights and the Eve indices of the copies. The engine copies the particles."""
    if resampler is None:
        return np.arange(len(population.eves))
    selection = resampler(population, rng)
    if len(selection.ancestors):
        population.log_weights = selection.log_weights
        population.eves = _inherit(population.eves, selection.ancestors)
        observers.resampled(selection, population.eves)
    return selection.ancestors


def _count_hits(population: Population, observers: Observers) -> None:
    hits, log_weights = _take_decided(population.particles.guide, population.log_weights)
    if len(hits):
        observers.hit(Population(population.particles.take(hits), log_weights, population.eves.take(hits)))


@jit.cached
def _take_decided(guides: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hits and their log weights. Every decided particle is left with the weight 0."""
    count = 0
    for i in range(len(guides)):
        count += guides[i] == math.inf
    hits, found = np.empty(count + 1, np.int64), 0
    for i in range(len(guides) if count else 0):
        hits[found] = i
        found += guides[i] == math.inf
    taken = log_weights[hits[:count]]
    for i in range(len(guides)):
        log_weights[i] = log_weights[i] if abs(guides[i]) < math.inf else -math.inf
    return hits[:count], taken


@jit.cached
def _inherit(eves: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """As `eves[ancestors]`, which takes several times as long."""
    inherited = np.empty(len(ancestors), eves.dtype)
    for k in range(len(ancestors)):
        inherited[k] = eves[np.uint64(ancestors[k])]
    return inherited
