"""The trials of RESTART, followed depth first and a chunk at a time. `Restart` says what they are."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rarely.backends.particles import Particles
from rarely.errors import ModelError, brief
from rarely.methods.fixed_splitting import Backlog, Census, Waiting
from rarely.methods.method import just_under
from rarely.methods.settling import on_grid
from rarely.smc.engine import Engine
from rarely.smc.resampling import randomly_rounded

_LONG_OVERTIME = 32  # windows; a trial that outlasts its window by more is suspected of never ending
_PROBE_STEPS = 0.02  # the share of the limit on a path's length that it then gets to come back


class Stretch(NamedTuple):
    """Trials that have each moved on within one depth, the number of levels that it has been split at."""

    moved: Particles  # the tally of each is for this stretch alone
    depths: np.ndarray
    roots: np.ndarray
    risers: np.ndarray  # those that have reached their next level
    sampled: np.ndarray  # those that stopped at a random tick,
    spans: np.ndarray  # and the clock time that each of these stands for


class Trials:
    def __init__(
        self, engine: Engine, levels: np.ndarray, factors: np.ndarray, window: float, patience: float = 0.0
    ) -> None:
        self.engine, self.window, self._factors = engine, window, factors
        # Each of these has an entry for every depth.
        self.log_weights = -np.cumsum(np.log(np.append(1.0, factors)))
        self.highs = np.append(just_under(levels), math.inf)
        self.lows = np.concatenate([[-math.inf], levels[:1], levels[:-1]])
        self._entries = np.append(-math.inf, levels)
        self._ticks = _Ticks(engine, len(levels) + 1, window)
        self._suspect = _LONG_OVERTIME * max(window, patience)

    def follow(self, roots: Particles) -> Iterator[Stretch]:
        """One window of each root, from its clock on, with all the excursions that begin in it."""
        engine, count, ends = self.engine, len(roots), roots.clock + self.window
        roots = self._outside_excursions(roots, ends)
        roots.tally[:] = 0.0
        backlog, census = Backlog(engine.chunk), Census(count, self._factors)
        marks = np.zeros((count, 2), np.int32)  # of each trial: its depth, and the depth of its birth
        backlog.push(Waiting(roots, marks, np.arange(count), (roots.guide <= self.highs[0]).astype(np.int64)))
        while backlog:
            source, parents, marks, owners = backlog.pop()
            depths, clocks, closing = marks[:, 0].astype(np.intp), source.clock[parents], ends[owners]
            lows, highs = self.lows[depths], self.highs[depths]
            ticks, spans = self._ticks.draw(depths, clocks, overtime=clocks - closing)
            until = np.where(depths, ticks, np.minimum(ticks, closing))
            moved = engine.advance(source, parents, low=lows, high=highs, until=until)
            rose, fell, ticked = moved.guide > highs, moved.guide < lows, moved.clock >= ticks
            risers, sampled = np.flatnonzero(rose), np.flatnonzero(ticked)
            self._ticks.learn(depths, moved.clock - clocks, rose | fell)
            census.count(depths[source.guide[parents] >= self._entries[depths]], depths[risers])
            self._check_return(moved, moved.clock - closing)
            yield Stretch(moved, depths, owners, risers, sampled, spans[sampled])
            moved.tally[:] = 0.0
            depths = depths + rose - fell
            going = np.flatnonzero(
                np.where(depths, depths >= marks[:, 1], (marks[:, 1] == 0) & (moved.clock < closing))
            )
            backlog.push(self._split(moved, depths, marks[:, 1], owners, going, risers))

    def _split(
        self, moved: Particles, depths: np.ndarray, births: np.ndarray, owners: np.ndarray,
        going: np.ndarray, risers: np.ndarray,
    ) -> Waiting:  # fmt: skip
        """The trials that go on, and the retrials of those that rose."""
        retrials = randomly_rounded(self._factors[depths[risers] - 1] - 1, self.engine.rng)
        risers, retrials = risers[retrials > 0], retrials[retrials > 0]
        chosen = np.append(going, risers)
        marks = np.column_stack([depths[chosen], np.append(births[going], depths[risers])]).astype(np.int32)
        return Waiting(
            moved.take(chosen), marks, owners[chosen], np.append(np.ones(len(going), np.int64), retrials)
        )

    def _outside_excursions(self, roots: Particles, ends: np.ndarray) -> Particles:
        """An excursion that is under way when the window opens belongs to the time before it."""
        if not len(self._factors):
            return roots.take(np.arange(len(roots)))
        roots = self.engine.advance(roots, low=self.lows[1], until=ends)
        if len(still := np.flatnonzero(roots.guide > self.highs[0])):
            self._probe(roots.take(still[:1]))
        return roots

    def _check_return(self, moved: Particles, overtime: np.ndarray) -> None:
        if overtime[latest := overtime.argmax()] > self._suspect:
            self._probe(moved.take(np.array([latest])))
            self._suspect = 4 * overtime[latest]

    def _probe(self, trial: Particles) -> None:
        engine = self.engine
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


class _Ticks:
    """Random times at which to sample the state. Their rate may depend on the past, and biases nothing."""

    _STRETCHES = 8  # between two ticks

    def __init__(self, engine: Engine, depths: int, window: float) -> None:
        self._engine, self._longest = engine, window / 8
        self._continuous = engine.problem.continuous_time
        self._time = np.full(depths, 1e-9 * window if self._continuous else 1.0)
        self._crossings = np.ones(depths)

    def draw(
        self, depths: np.ndarray, clocks: np.ndarray, overtime: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next tick of each trial, and the time that it will stand for."""
        gaps = np.minimum(self._STRETCHES * self._time / self._crossings, self._longest)[depths]
        np.maximum(gaps, overtime / 32, out=gaps)  # so that a very long stay takes few stretches
        ticks = clocks + on_grid(self._engine, gaps * self._engine.rng.standard_exponential(len(gaps)))
        return ticks, gaps if self._continuous else -1 / np.expm1(-1 / gaps)

    def learn(self, depths: np.ndarray, durations: np.ndarray, crossed: np.ndarray) -> None:
        self._time += np.bincount(depths, durations, len(self._time))
        self._crossings += np.bincount(depths, crossed, len(self._time))
