"""RESTART, with prolonged retrials (Villén-Altamirano and Villén-Altamirano 1991; Villén-Altamirano 2018).

A path that reaches level k goes on with R_k - 1 retrials beside it, which end when they fall under the
level before. Time past the threshold counts 1 / (R_1 ... R_k) for a path that has been split at k levels.

Each root is independent: it forgets the start in a burn-in, and is then watched for one window. An
excursion beyond the first level belongs whole to the window in which it begins, however long it lasts.
So only the usual states must have settled by then, and not the rare ones, which take longer.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from rarely import checks
from rarely.factory import PREPARATION, EngineFactory, Overrides
from rarely.methods.fixed_splitting import checked_factors, factors_for
from rarely.methods.method import Method, heights, ordered_levels
from rarely.methods.retrials import Stretch, Trials
from rarely.methods.settling import Settled, on_grid, settle
from rarely.problem import Kind
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.accumulator import Accumulator
from rarely.smc.engine import Engine
from rarely.smc.lookahead import Lookahead

PLAIN_WINDOW = 2.0  # burn-ins; with no splitting, a shorter window would cost less than its burn-in
_USUAL = 0.75  # a level that the model is beyond for more of its time starts no excursion
_UNUSUAL = 0.05


@dataclass(frozen=True, repr=False)
class Restart(Method):
    """`particles` counts the roots. `factors` is one number or one a level, whole or not.

    `burn_in` and `window` are times. Left out, they follow from how soon the model forgets its start.
    `lookahead` gives an event a guide: the score plus these multiples of the state's numbers.
    """

    levels: tuple[float, ...]
    factors: Any
    _: KW_ONLY
    burn_in: float | None = None
    window: float | None = None
    lookahead: tuple[float, ...] | None = None

    _kinds = (Kind.STEADY_STATE,)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", ordered_levels(self.levels))
        self._set("factors", checked_factors(self.factors, self.levels))
        if self.burn_in is not None and checks.number("burn_in", self.burn_in) < 0:
            raise ValueError(f"burn_in must not be negative, but is {self.burn_in!r}")
        if self.window is not None:
            checks.positive("window", self.window)
        if self.lookahead is not None:
            self._set("lookahead", checks.numbers("lookahead", self.lookahead))

    @property
    def _overrides(self) -> Overrides:
        return Overrides(guide=None if self.lookahead is None else Lookahead(self.lookahead))

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        if self.lookahead is not None:
            if problem.guide is not None:
                raise ValueError("lookahead would replace the event's own guide: leave out one of the two")
            problem = replace(problem, guide=lambda x, t: 0.0)  # the levels are then not scores
        factors_for(self.factors, heights(self.levels, problem))

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        if self.burn_in is not None and self.window is not None:
            return self._run
        engine = factory.pilot_engine(PREPARATION, self._overrides)
        settled, levels = steady_state(engine), heights(self.levels, engine.problem)
        usual = np.count_nonzero(levels <= np.quantile(settled.particles.guide, 1 - _USUAL, method="lower"))
        factors = tuple(factors_for(self.factors, levels)[usual:].tolist())
        return (
            timed(
                replace(self, levels=self.levels[usual : len(levels)], factors=factors),
                settled,
                factory.problem,
            )
        )._run

    def _run(self, engine: Any) -> Run:
        assert self.burn_in is not None and self.window is not None
        problem, levels = engine.problem, heights(self.levels, engine.problem)
        window = float(on_grid(engine, problem.clock(self.window)))
        trials = Trials(engine, levels, factors_for(self.factors, levels), window)
        log_weights = trials.log_weights - math.log(self.particles * window)
        accumulator = Accumulator(engine, self.particles)
        for first in range(0, self.particles, engine.chunk):
            count = min(engine.chunk, self.particles - first)
            # The windows open at random times, or a periodic model would be seen in one phase.
            opening = on_grid(engine, problem.clock(self.burn_in) * engine.rng.uniform(1.0, 2.0, count))
            groups = eve_indices(self.particles, first, count)
            for stretch in trials.follow(engine.advance(engine.start(count), until=opening)):
                _record(accumulator, stretch, log_weights, groups)
        return accumulator.close()


def steady_state(engine: Engine) -> Settled:
    settled = settle(engine)
    assert settled is not None  # no particle of a SteadyState ever hits
    return settled


def timed(method: Restart, settled: Settled, problem: Any) -> Restart:
    """With the burn-in and the window that were left out."""
    burn_in, window = settled.burn_in * problem.dt, method.window or settled.window * problem.dt
    return replace(method, burn_in=burn_in if method.burn_in is None else method.burn_in, window=window)


def unsplit(particles: int, factory: EngineFactory) -> Restart:
    """Plain Monte Carlo. One level, with no retrials, lets a rare and slow excursion count whole."""
    engine = factory.pilot_engine(PREPARATION)
    settled = steady_state(engine)
    level = np.nextafter(np.quantile(settled.particles.guide, 1 - _UNUSUAL, method="higher"), math.inf)
    rare = np.mean(settled.particles.score >= factory.problem.target) < _UNUSUAL / 2
    levels = (engine.shown_level(float(level)),) if rare and settled.forgets and level < math.inf else ()
    window = PLAIN_WINDOW * settled.burn_in * factory.problem.dt
    return timed(Restart(particles, levels, 1, window=window), settled, factory.problem)


def _record(accumulator: Accumulator, stretch: Stretch, log_weights: np.ndarray, groups: np.ndarray) -> None:
    moved, depths, roots, _, sampled, spans = stretch
    if len(past := np.flatnonzero(moved.tally)):
        accumulator.gain(log_weights[depths[past]] + np.log(moved.tally[past]), groups[roots[past]])
    scores, weights = moved.score[sampled], log_weights[depths[sampled]] + np.log(spans)
    accumulator.seen(scores, weights, groups[roots[sampled]])
    if accumulator.engine.paths and (inside := scores >= accumulator.engine.problem.target).any():
        accumulator.offer(moved, sampled[inside], weights[inside], groups[roots[sampled[inside]]])
