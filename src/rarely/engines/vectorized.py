"""The vectorized engine: all the particles of a block step together, and leave the batch as they stop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rarely.engines.backend import HALTED, HIGH, LOW, TOO_LONG, UNTIL, Leg, Moved, Trail
from rarely.engines.batch_calls import BatchCalls
from rarely.engines.batch_movers import batch_mover
from rarely.engines.interpreted import InterpretedBackend
from rarely.engines.particles import CLOCK, GUIDE, LARGEST, LOG_RATIO, ROWS, SCORE, TALLY, Particles
from rarely.engines.randomness import BlockStreams
from rarely.events import SteadyState
from rarely.models import states

# Rows that the moving particles carry beyond those of their table.
_LOW, _HIGH, _STOP, _SLOT, _LINK = range(ROWS, ROWS + 5)


class VectorizedBackend(InterpretedBackend):
    mode = "vectorized"
    max_steps = 10**6

    def block_size(self, count: int) -> int:
        return 2**14

    def weigh(self, potential: Callable[..., Any], particles: Particles, memory: np.ndarray) -> np.ndarray:
        calls = BatchCalls(self.dynamics, {"potential": potential})
        x, clock = particles.states, particles.clock
        with calls.blamed("potential", x, clock):
            weight, remembered = potential(calls.lend(x), clock * self.dynamics.model.dt, memory.copy())
            return np.array([np.broadcast_to(weight, len(x)), np.broadcast_to(remembered, len(x))], float)

    def _batch(self, drawn: list[Any]) -> np.ndarray:
        if not states.is_numeric(drawn[0]):
            raise TypeError("in vectorized mode a state is a number, a tuple of numbers or a NumPy array")
        return states.stack(drawn)

    def _walk(self, part: Leg, halt: np.ndarray, streams: BlockStreams) -> Moved:
        return _Walk(BatchCalls(self.dynamics, self.functions), part, streams.enter(part.first_block)).run(
            halt
        )


class _Walk:
    """One leg. `x` and `rows` hold the particles that are still moving."""

    def __init__(self, calls: BatchCalls, leg: Leg, rng: np.random.Generator) -> None:
        self.calls, self.leg, self.rng = calls, leg, rng
        self.mover = batch_mover(calls)
        self.dwells = isinstance(calls.dynamics.event, SteadyState)
        self.x, count = leg.source.states, len(leg.source)
        self.rows = rows = np.empty((_LINK + 1 if leg.traced else _LINK, count))
        rows[:ROWS], rows[_LOW], rows[_HIGH] = leg.source.table, leg.bounds[LOW], leg.bounds[HIGH]
        rows[_STOP] = np.minimum(leg.bounds[UNTIL], leg.horizon)
        rows[_SLOT] = np.arange(count) * leg.rungs
        rows[_LINK:] = -1 - np.arange(count)
        self.timed = bool(np.isfinite(rows[_STOP]).any()) or self.mover.can_stall
        self.stopped: list[tuple[np.ndarray, np.ndarray]] = []
        self.passed: list[tuple[np.ndarray, np.ndarray]] = []
        self.length = 0

    def run(self, halt: np.ndarray) -> Moved:
        leg, steps, made = self.leg, 0, 0
        if np.isnan(self.rows[SCORE, 0]):
            self.observe()
            self.rows[TALLY] = 0.0 if self.dwells else self.rows[SCORE]
        while self.retire(paused=steps == leg.steps):
            if halt[0] or made + len(self.x) > leg.allowance or steps == leg.max_steps:
                ending = TOO_LONG if steps == leg.max_steps else HALTED
                return Moved(Particles(self.x, self.rows[:ROWS]), made, ending)
            self.step()
            steps, made = steps + 1, made + len(self.x)
        return self.answer(made)

    def step(self) -> None:
        rows, remembers = self.rows, self.dwells or self.calls.dynamics.bridged
        last = rows[: SCORE + 1].copy() if remembers else rows
        self.x = self.mover.move(self.x, rows[CLOCK], rows[_STOP], rows[LOG_RATIO], self.rng)
        self.observe()
        if self.calls.dynamics.bridged:
            self.mover.bridge(self.x, last, rows, self.leg, self.rng)
        elif self.dwells:
            rows[TALLY] += np.where(last[SCORE] >= self.leg.dwell_from, rows[CLOCK] - last[CLOCK], 0.0)
        else:
            np.maximum(rows[TALLY], rows[SCORE], out=rows[TALLY])
        if self.leg.traced:
            self.passed.append((self.x.copy(), rows.copy()))
            rows[_LINK] = np.arange(self.length, self.length + len(self.x))
            self.length += len(self.x)

    def observe(self) -> None:
        calls, rows, leg = self.calls, self.rows, self.leg
        value, height = rows[SCORE], rows[GUIDE]
        value[:] = calls.score(self.x, rows[CLOCK])
        np.minimum(np.maximum(value, -LARGEST, out=height), LARGEST, out=height)
        if "before" in calls.functions and leg.heeds_before:
            height[calls.numbers("before", self.x, rows[CLOCK]) != 0] = -math.inf
        elif leg.floor == leg.floor:
            height[value <= leg.floor] = -math.inf
        if leg.target == leg.target:
            height[value >= leg.target] = math.inf
        if "guide" in calls.functions:
            asked = np.flatnonzero(np.isfinite(height) & (rows[CLOCK] < leg.unguided_from))
            if len(asked):
                guide = calls.numbers("guide", self.x.take(asked, 0), rows[CLOCK, asked])
                height[asked] = np.clip(guide, -LARGEST, LARGEST)

    def retire(self, paused: bool) -> bool:
        """Set aside the particles that fill a slot, and say whether any go on."""
        rows = self.rows
        going = (rows[GUIDE] <= rows[_HIGH]) & (rows[GUIDE] >= rows[_LOW])
        if self.timed:
            going &= rows[CLOCK] < rows[_STOP]
        if paused or (not (remaining := np.count_nonzero(going)) and self.leg.rungs == 1):
            self.stopped.append((self.x, rows))
            return False
        if remaining == len(going):
            return True
        filling = (~going).nonzero()[0]
        filled = rows.take(filling, 1)
        self.stopped.append((self.x.take(filling, 0), filled))
        if self.leg.rungs > 1:
            higher = (filled[GUIDE] > filled[_HIGH]) & (filled[GUIDE] < math.inf)
            room = (filled[_SLOT] + 1) % self.leg.rungs != 0
            climbing = filling[higher & room & (filled[CLOCK] < filled[_STOP])]
            rows[_HIGH, climbing] = rows[GUIDE, climbing]
            rows[_SLOT, climbing] += 1
            going[climbing] = True
        moving = going.nonzero()[0]
        self.x, self.rows = self.x.take(moving, 0), rows.take(moving, 1)
        return len(moving) > 0

    def answer(self, made: int) -> Moved:
        x, rows = _concatenated(self.stopped)
        rows[GUIDE, (rows[CLOCK] >= self.leg.horizon) & (rows[GUIDE] < math.inf)] = -math.inf
        slots, count = rows[_SLOT].astype(np.int64), len(self.leg.source) * self.leg.rungs
        if len(self.stopped) == 1 and len(x) == count:
            particles = Particles(x, rows[:ROWS])
        else:
            particles = Particles(np.zeros((count, *x.shape[1:]), x.dtype), np.full((ROWS, count), -math.inf))
            particles.put(slots, Particles(x, rows[:ROWS]))
        if not self.leg.traced:
            return Moved(particles, made)
        ends = np.full(count, -1)
        ends[slots] = np.where(rows[GUIDE] == -math.inf, -1, rows[_LINK])
        steps, passed = _concatenated(self.passed or [(x[:0], rows[:, :0])])
        return Moved(
            particles, made, trail=Trail(Particles(steps, passed[:ROWS]), passed[_LINK].astype(int), ends)
        )


def _concatenated(pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate([x for x, _ in pieces]), np.concatenate([rows for _, rows in pieces], axis=1)
