"""The vectorized engine: all the particles of a block step together, and leave the batch as they stop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rarely.backends.numpy.batch_calls import BatchCalls
from rarely.backends.numpy.batch_movers import batch_mover
from rarely.backends.numpy.batch_rows import LINK, LOW, SLOT, STOP, WIDTH, judge, sift
from rarely.backends.numpy.interpreted import InterpretedBackend
from rarely.backends.particles import CLOCK, GUIDE, LARGEST, LOG_RATIO, ROWS, SCORE, TALLY, Particles
from rarely.backends.protocol import HALTED, TOO_LONG, Propagated, Propagation, Trace
from rarely.backends.randomness import BlockStreams
from rarely.models import states
from rarely.problem import Kind


class VectorizedBackend(InterpretedBackend):
    mode = "vectorized"
    max_steps = 10**6

    def block_size(self, count: int) -> int:
        return 2**14

    def shown(self, batch: np.ndarray) -> Any:
        return BatchCalls(self.dynamics, {}).lend(batch)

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

    def _propagate(self, part: Propagation, halt: np.ndarray, streams: BlockStreams) -> Propagated:
        calls, rng = BatchCalls(self.dynamics, self.functions), streams.enter(part.first_block)
        return _Propagation(calls, part, rng).run(halt)


class _Propagation:
    """One leg. `x` and the first columns of `rows` hold the particles that are still moving."""

    def __init__(self, calls: BatchCalls, request: Propagation, rng: np.random.Generator) -> None:
        self.calls, self.request, self.rng = calls, request, rng
        self.mover, self.bridged = batch_mover(calls), calls.dynamics.bridged
        self.dwells = calls.dynamics.problem.kind is Kind.STEADY_STATE
        self.x, count = request.source.states.copy(), len(request.source)
        self.rows = rows = np.empty((WIDTH, count))
        rows[:ROWS], rows[LOW : STOP + 1] = request.source.table, request.bounds
        np.minimum(rows[STOP], request.horizon, out=rows[STOP])
        rows[SLOT], rows[LINK] = np.arange(count) * request.records, -1 - np.arange(count)
        self.out, self.notes = (
            np.full((WIDTH, count * request.records), -math.inf),
            np.empty((4, count), np.int64),
        )
        self.stopped: list[np.ndarray] = []
        self.slots: list[np.ndarray] = []
        self.passed = [(self.x[:0], rows[:, :0])]
        self.length = 0

    def run(self, halt: np.ndarray) -> Propagated:
        request, steps, made = self.request, 0, 0
        if np.isnan(self.rows[SCORE, 0]):
            self.observe(self.rows)
            self.rows[TALLY] = 0.0 if self.dwells else self.rows[SCORE]
        while moving := self.retire(paused=steps == request.steps):
            if halt[0] or made + moving > request.allowance or steps == request.max_steps:
                ending = TOO_LONG if steps == request.max_steps else HALTED
                return Propagated(Particles(self.x, self.rows[:ROWS, :moving]), made, ending)
            self.step(self.rows[:, :moving])
            steps, made = steps + 1, made + moving
        return self.answer(made)

    def step(self, rows: np.ndarray) -> None:
        last = rows[: SCORE + 1].copy() if self.dwells or self.bridged else rows
        self.x = self.mover.move(self.x, rows[CLOCK], rows[STOP], rows[LOG_RATIO], self.rng)
        self.observe(rows)
        if self.bridged:
            self.mover.bridge(self.x, last, rows, self.request, self.rng)
        elif self.dwells:
            rows[TALLY] += np.where(last[SCORE] >= self.request.dwell_from, rows[CLOCK] - last[CLOCK], 0.0)
        if self.request.traced:
            self.passed.append((self.x.copy(), rows.copy()))
            rows[LINK] = np.arange(self.length, self.length + len(self.x))
            self.length += len(self.x)

    def observe(self, rows: np.ndarray) -> None:
        calls, request, clock = self.calls, self.request, rows[CLOCK]
        scores = np.ascontiguousarray(calls.score(self.x, clock), float)
        judge(self.rows, scores, request.target, request.floor, not (self.dwells or self.bridged))
        if "before" in calls.functions and request.heeds_before:
            rows[GUIDE, (calls.numbers("before", self.x, clock) != 0) & (rows[GUIDE] < math.inf)] = -math.inf
        if "guide" in calls.functions:
            asked = np.flatnonzero(np.isfinite(rows[GUIDE]) & (clock < request.unguided_from))
            if len(asked):
                guide = calls.numbers("guide", self.x.take(asked, 0), clock[asked])
                rows[GUIDE, asked] = np.clip(guide, -LARGEST, LARGEST)

    def retire(self, paused: bool) -> int:
        """Set aside the particles that fill a slot, and say how many go on."""
        x, notes = self.x, self.notes
        filled, moving = sift(self.rows, len(x), self.request.records, paused, self.out, notes)
        if filled:
            places = notes[0, :filled]
            self.stopped.append(x.take(places, 0))
            self.slots.append(notes[1, :filled].copy())
            if moving:
                x[places] = x.take(notes[2, :filled], 0)
            self.x = x[:moving]
        return moving

    def answer(self, made: int) -> Propagated:
        out, stopped = self.out, np.concatenate(self.stopped)
        out[GUIDE, (out[CLOCK] >= self.request.horizon) & (out[GUIDE] < math.inf)] = -math.inf
        particles = Particles(np.zeros((out.shape[1], *stopped.shape[1:]), stopped.dtype), out[:ROWS])
        particles.states[np.concatenate(self.slots)] = stopped
        if not self.request.traced:
            return Propagated(particles, made)
        ends = np.where(out[GUIDE] == -math.inf, -1, out[LINK]).astype(np.int64)
        steps = np.concatenate([x for x, _ in self.passed])
        passed = np.hstack([rows for _, rows in self.passed])
        return Propagated(
            particles, made, trace=Trace(Particles(steps, passed[:ROWS]), passed[LINK].astype(int), ends)
        )
