"""RESTART, with prolonged retrials (Villén-Altamirano and Villén-Altamirano 1991; Villén-Altamirano 2018).

A path that reaches level k goes on with R_k - 1 retrials beside it, which end when they fall under the
level before. Time past the threshold counts 1 / (R_1 ... R_k) for a path that has been split at k levels.

Each root is independent: it forgets the start in a burn-in, and is then watched for one window. An
excursion beyond the first level belongs whole to the window in which it begins, however long it lasts.
So only the usual states must have settled by then, and not the rare ones, which take longer.
"""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rarely import checks
from rarely.backends.particles import Particles
from rarely.errors import ModelError, brief
from rarely.factory import PREPARATION, EngineFactory, Overrides
from rarely.methods.levels import (
    Factors,
    checked_factors,
    checked_levels,
    factors_for,
    guide_levels,
    just_under,
)
from rarely.methods.method import Algorithm, Method
from rarely.methods.settling import Settled, on_grid, steady_state
from rarely.problem import Kind, Problem
from rarely.smc.branching import GrowthLimit, Trees
from rarely.smc.engine import Engine
from rarely.smc.lookahead import Lookahead
from rarely.smc.observers import Observers
from rarely.smc.population import Population, chunks
from rarely.smc.resampling import randomly_rounded

PLAIN_WINDOW = 2.0  # burn-ins; with no splitting, a shorter window would cost less than its burn-in
_USUAL = 0.75  # a level that the model is beyond for more of its time starts no excursion
_UNUSUAL = 0.05
_LONG_OVERTIME = 32  # windows; a trial that outlasts its window by more is suspected of never ending
_PROBE_STEPS = 0.02  # the share of the limit on a path's length that it then gets to come back


@dataclass(frozen=True, repr=False)
class Restart(Method):
    """RESTART: splitting for a `SteadyState` event (Villén-Altamirano and Villén-Altamirano 1991).

    A path that rises through a level is joined by retrials, copies that end when they fall back. The time
    that all of them spend past the threshold is divided by the factors of the levels under them.

    Parameters
    ----------
    particles : int
        The number of independent long paths, or roots.
    levels : sequence of float
        Increasing values of the guide. Without a guide they are scores, in order toward the threshold.
    factors : float or sequence of float
        The path and its retrials together, at every level or at each. A fraction is rounded at random. A
        factor should be about 1 over the probability of passing from one level to the next.
    burn_in : float, optional
        The time that a root gets to forget its start. By default, a pilot run measures it.
    window : float, optional
        The time for which a root is then watched. By default, the same pilot run chooses it.
    lookahead : sequence of float, optional
        For an event with no guide, this makes one: the score plus these multiples of the state's numbers.
        It helps where the state has inertia, such as a velocity.

    Examples
    --------
    This chain is standard normal in the long run, so it is over 3 for a share 1.35e-3 of the time.

    >>> step = lambda x, t, rng: 0.8 * x + 0.6 * rng.standard_normal(len(x))
    >>> event = rarely.SteadyState(rarely.Markov(step, 0.0, mode="vectorized"), above=3.0)
    >>> method = rarely.Restart(1000, levels=[1.0, 1.8, 2.5], factors=3, burn_in=30, window=100)
    >>> 1e-3 < rarely.estimate(event, method, runs=1, seed=1).probability < 1.7e-3
    True
    """

    levels: tuple[float, ...]
    factors: Factors
    _: KW_ONLY
    burn_in: float | None = None
    window: float | None = None
    lookahead: tuple[float, ...] | None = None

    _kinds = (Kind.STEADY_STATE,)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("levels", checked_levels(self.levels))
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

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if self.lookahead is not None:
            if problem.guide is not None:
                raise ValueError("lookahead would replace the event's own guide: leave out one of the two")
            problem = replace(problem, guide=lambda x, t: 0.0)  # the levels are then not scores
        factors_for(self.factors, guide_levels(self.levels, problem))

    def _prepare(self, factory: EngineFactory) -> Algorithm:
        levels, factors, burn_in, window = self.levels, self.factors, self.burn_in, self.window
        if burn_in is None or window is None:
            engine = factory.pilot_engine(PREPARATION, self._overrides)
            settled, guides = steady_state(engine), guide_levels(levels, engine.problem)
            usual = np.count_nonzero(
                guides <= np.quantile(settled.particles.guide, 1 - _USUAL, method="lower")
            )
            levels, factors = (
                levels[usual : len(guides)],
                tuple(factors_for(factors, guides)[usual:].tolist()),
            )
            burn_in = settled.burn_in * engine.problem.dt if burn_in is None else burn_in
            window = window or settled.window * engine.problem.dt
        return partial(_run, self.particles, levels, factors, burn_in, window)


def without_retrials(count: int, factory: EngineFactory) -> Algorithm:
    """Plain Monte Carlo."""
    engine = factory.pilot_engine(PREPARATION)
    settled, dt = steady_state(engine), engine.problem.dt
    levels = plain_levels(engine, settled)
    return partial(_run, count, levels, 1.0, settled.burn_in * dt, PLAIN_WINDOW * settled.burn_in * dt)


def plain_levels(engine: Engine, settled: Settled) -> tuple[float, ...]:
    """One level, with the factor 1, lets a rare and slow excursion count whole."""
    level = np.nextafter(np.quantile(settled.particles.guide, 1 - _UNUSUAL, method="higher"), math.inf)
    rare = np.mean(settled.particles.score >= engine.problem.target) < _UNUSUAL / 2
    return (engine.shown_level(float(level)),) if rare and settled.forgets and level < math.inf else ()


def _run(
    count: int,
    levels: tuple[float, ...],
    factors: Factors,
    burn_in: float,
    window: float,
    engine: Engine,
    observers: Observers,
) -> None:
    problem, guides = engine.problem, guide_levels(levels, engine.problem)
    window = float(on_grid(engine, problem.clock(window)))
    trials = Trials(engine, guides, factors_for(factors, guides), window)
    log_weights = trials.log_weights - math.log(count * window)
    for eves in chunks(engine, count):
        # The windows open at random times, or a periodic model would be seen in one phase.
        opening = on_grid(engine, problem.clock(burn_in) * engine.rng.uniform(1.0, 2.0, len(eves)))
        first_states = engine.advance(engine.start(len(eves)), until=opening)
        for particles, depths, roots, _, sampled, spans in trials.follow(first_states):
            # The time in the event is known exactly. The tail and the paths come from the sampled states.
            if len(past := np.flatnonzero(particles.tally)):
                log_times = np.log(particles.tally[past])
                observers.probability.add(log_weights[depths[past]] + log_times, eves[roots[past]])
            scores, weights = particles.score[sampled], log_weights[depths[sampled]] + np.log(spans)
            observers.tail.add(scores, weights, sampled_eves := eves[roots[sampled]])
            if engine.paths and (inside := scores >= problem.target).any():
                hits = Population(particles.take(sampled[inside]), weights[inside], sampled_eves[inside])
                observers.paths.hit(hits)


class TrialSegments(NamedTuple):
    """Trials that have each moved on within one depth, the number of levels that it has been split at."""

    particles: Particles  # the tally of each is for this segment alone
    depths: np.ndarray
    roots: np.ndarray
    risers: np.ndarray  # those that have reached their next level
    sampled: np.ndarray  # those that stopped at a sampling time,
    spans: np.ndarray  # and the clock time that each of these stands for


class Trials:
    """The main paths and their retrials. A trial's label is its root, and the depth at which it was born."""

    def __init__(
        self, engine: Engine, levels: np.ndarray, factors: np.ndarray, window: float, patience: float = 0.0
    ) -> None:
        self._engine, self._window, self._factors = engine, window, factors
        # Each of these has an entry for every depth.
        self.log_weights = -np.cumsum(np.log(np.append(1.0, factors)))
        self.lows = np.concatenate([[-math.inf], levels[:1], levels[:-1]])
        self._highs = np.append(just_under(levels), math.inf)
        self._entries = np.append(-math.inf, levels)
        self._sampling = _SamplingTimes(engine, len(levels) + 1, window)
        self._suspect = _LONG_OVERTIME * max(window, patience)

    def follow(self, starts: Particles) -> Iterator[TrialSegments]:
        """One window of each root, from its clock on, with all the excursions that begin in it."""
        count, ends, sampling = len(starts), starts.clock + self._window, self._sampling

        def until(clocks: np.ndarray, depths: np.ndarray, labels: np.ndarray) -> np.ndarray:
            closing = ends[labels[:, 0]]
            sampling.draw(depths, clocks, overtime=clocks - closing)
            return np.where(depths, sampling.next, np.minimum(sampling.next, closing))

        starts = self._outside_excursions(starts, ends)
        starts.tally[:] = 0.0
        trees, limit = Trees(self._engine, self.lows, self._highs), GrowthLimit(count, self._factors)
        zeros, outside = np.zeros(count, np.int64), starts.guide <= self._highs[0]
        trees.push(starts, zeros, np.column_stack([np.arange(count), zeros]), outside.astype(np.int64))
        for source, ancestors, particles, depths, labels in trees.segments(until):
            (roots, births), closing = labels.T, ends[labels[:, 0]]
            rose, fell = particles.guide > self._highs[depths], particles.guide < self.lows[depths]
            risers, sampled = np.flatnonzero(rose), np.flatnonzero(particles.clock >= sampling.next)
            sampling.learn(depths, particles.clock - source.clock[ancestors], rose | fell)
            limit.check(depths[source.guide[ancestors] >= self._entries[depths]], depths[risers])
            self._check_return(particles, particles.clock - closing)
            yield TrialSegments(particles, depths, roots, risers, sampled, sampling.spans[sampled])
            particles.tally[:] = 0.0
            # A retrial ends under the depth of its birth, and a main path at depth 0 after its window.
            depths = depths + rose - fell
            going = np.flatnonzero(
                np.where(depths, depths >= births, (births == 0) & (particles.clock < closing))
            )
            retrials = randomly_rounded(self._factors[depths[risers] - 1] - 1, self._engine.rng)
            risers, retrials = risers[retrials > 0], retrials[retrials > 0]
            chosen = np.append(going, risers)
            labels = labels.take(chosen, 0)
            labels[len(going) :, 1] = depths[risers]
            copies = np.append(np.ones(len(going), np.int64), retrials)
            trees.push(particles.take(chosen), depths[chosen], labels, copies)

    def _outside_excursions(self, roots: Particles, ends: np.ndarray) -> Particles:
        """An excursion that is under way when the window opens belongs to the time before it."""
        if not len(self._factors):
            return roots.take(np.arange(len(roots)))
        roots = self._engine.advance(roots, low=self.lows[1], until=ends)
        if len(still := np.flatnonzero(roots.guide > self._highs[0])):
            self._probe(roots.take(still[:1]))
        return roots

    def _check_return(self, particles: Particles, overtime: np.ndarray) -> None:
        if overtime[latest := overtime.argmax()] > self._suspect:
            self._probe(particles.take(np.array([latest])))
            self._suspect = 4 * overtime[latest]

    def _probe(self, trial: Particles) -> None:
        engine = self._engine
        at_least = 0 if engine.problem.continuous_time else 4 * self._suspect
        steps = math.ceil(min(max(_PROBE_STEPS * engine.max_steps, at_least), engine.max_steps))
        later = engine.advance(trial, low=self.lows[1], steps=steps)
        if later.guide[0] < self.lows[1] and later.clock[0] < math.inf:
            return
        state = brief(engine.presentable(later.states)[0])
        stuck = (
            "has no way out" if math.isinf(later.clock[0]) else f"was still beyond it after {steps:,} steps"
        )
        raise ModelError(
            f"there is no single steady state within reach: a path that passed the level "
            f"{engine.shown_level(self.lows[1]):.6g} never came back, and the state {state} {stuck}. If that "
            "state is absorbing or lies in another well, ask for the mean_time to it, or for a Hitting event"
        )


class _SamplingTimes:
    """Poisson times at which to sample the state. Their rate may depend on the past, and biases nothing."""

    _SEGMENTS = 8  # between two samples

    def __init__(self, engine: Engine, depths: int, window: float) -> None:
        self._engine, self._longest = engine, window / 8
        self._continuous = engine.problem.continuous_time
        self._time = np.full(depths, 1e-9 * window if self._continuous else 1.0)
        self._crossings = np.ones(depths)
        self.next = self.spans = np.empty(0)

    def draw(self, depths: np.ndarray, clocks: np.ndarray, overtime: np.ndarray) -> None:
        """Set the `next` time of each trial, and the `spans` of time that those samples will stand for."""
        gaps = np.minimum(self._SEGMENTS * self._time / self._crossings, self._longest)[depths]
        np.maximum(gaps, overtime / 32, out=gaps)  # so that a very long stay takes few segments
        self.next = clocks + on_grid(self._engine, gaps * self._engine.rng.standard_exponential(len(gaps)))
        self.spans = gaps if self._continuous else -1 / np.expm1(-1 / gaps)

    def learn(self, depths: np.ndarray, durations: np.ndarray, crossed: np.ndarray) -> None:
        self._time += np.bincount(depths, durations, len(self._time))
        self._crossings += np.bincount(depths, crossed, len(self._time))
