"""What an engine asks of its backend, as blocks that can be made apart and joined with the same bits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely.backends.particles import Particles
from rarely.backends.protocol import FINISHED, HALTED, NO_LIMIT, Propagated, Propagation, joined
from rarely.io.checkpoints import schema
from rarely.parallel.executors import Done, Task

_LONGEST = 1.0  # seconds that a piece should take at most: what a crash or a lost worker costs


class Job:
    """By default a job is one block, and makes no calls that count."""

    blocks = 1
    block = 1  # particles in each
    allowance = NO_LIMIT

    def task(self, span: range, spent: int) -> Task:
        raise NotImplementedError

    def whole(self) -> Task:
        """For this process, so nothing need be copied."""
        return self.task(range(self.blocks), 0)

    def question(self) -> tuple[Any, ...]:
        """All that the answer depends on, but for states that are objects."""
        raise NotImplementedError

    def fits(self, done: Done) -> bool:
        """Has this piece from a journal the form of an answer?"""
        return isinstance(done.answer, np.ndarray)

    def objects(self) -> Any:
        return ()

    def calls(self, answer: Any) -> int:
        return 0

    def ending(self, answer: Any) -> int:
        return FINISHED

    def joined(self, answers: list[Any]) -> Any:
        return answers[0]

    def void(self, calls: int) -> Any:
        """The answer of a job that was cut short."""
        raise NotImplementedError


class PropagationJob(Job):
    def __init__(self, request: Propagation) -> None:
        self.request, self.blocks, self.allowance = request, request.blocks, request.allowance
        self.block = min(request.block, len(request.parents))

    def task(self, span: range, spent: int) -> Task:
        part = self.request.part(span.start, span.stop)
        part.allowance -= spent
        return Task(span, "propagate", (part,))

    def whole(self) -> Task:
        return Task(range(self.blocks), "propagate", (self.request,))

    def question(self) -> tuple[Any, ...]:
        whole = self.request.part(0, self.blocks)
        return *_numbers(whole.source), *schema.request(whole)

    def fits(self, done: Done) -> bool:
        moved, count = (
            done.answer,
            len(self.request.parents[done.span.start * self.block : done.span.stop * self.block]),
        )
        return (
            isinstance(moved, Propagated)
            and len(moved.particles) == len(moved.particles.states) == count * self.request.records
            and (moved.trace is not None) == self.request.traced
        )

    def objects(self) -> Any:
        return self.request.source.states[self.request.parents]

    def calls(self, answer: Propagated) -> int:
        return answer.calls

    def ending(self, answer: Propagated) -> int:
        return answer.ending

    def joined(self, answers: list[Propagated]) -> Propagated:
        return joined(answers, self.request.records)

    def void(self, calls: int) -> Propagated:
        return Propagated(self.request.source, calls, HALTED)


class Scoring(Job):
    def __init__(self, x: np.ndarray, mode: str) -> None:
        # The last bits of what NumPy makes of a row can depend on the size of its batch.
        self.x, self.block = x, len(x) if mode == "vectorized" else 1
        self.blocks = len(x) // self.block

    def task(self, span: range, spent: int) -> Task:
        return Task(span, "scores", (self.x[span.start * self.block : span.stop * self.block],))

    def question(self) -> tuple[Any, ...]:
        return (self.x,)

    def fits(self, done: Done) -> bool:
        return super().fits(done) and done.answer.shape == (len(done.span) * self.block,)

    def calls(self, answer: np.ndarray) -> int:
        return len(answer)

    def joined(self, answers: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(answers)

    def void(self, calls: int) -> np.ndarray:
        return np.zeros(len(self.x))


@dataclass
class Start(Job):
    count: int
    key: np.ndarray

    def task(self, span: range, spent: int) -> Task:
        return Task(span, "start", (self.count, self.key))

    def question(self) -> tuple[Any, ...]:
        return self.count, self.key


@dataclass
class Weighing(Job):
    potential: Any
    particles: Particles
    memory: np.ndarray

    def task(self, span: range, spent: int) -> Task:
        return Task(span, "weigh", (self.potential, self.particles, self.memory))

    def question(self) -> tuple[Any, ...]:
        return *_numbers(self.particles), self.memory

    def objects(self) -> Any:
        return self.particles.states


class Pieces:
    """The answer to one job, as it comes together."""

    def __init__(self, job: Job, known: list[Done], seconds_a_particle: float) -> None:
        self.job, self._seconds_a_block = job, seconds_a_particle * job.block
        self._done: list[Done] = []
        self.seconds, self.blocks, self.calls, self.is_over = 0.0, 0, 0, False
        self.gaps, reached = [], 0
        for done in [*known, Done(range(job.blocks, job.blocks), None, 0.0)]:
            if done.span.start > reached:
                self.gaps.append(range(reached, done.span.start))
            if done.span and done.span.start >= reached:
                self.add(done)
                reached = done.span.stop

    def add(self, done: Done) -> None:
        self._done.append(done)
        self.seconds += done.seconds
        self.blocks += len(done.span)
        self.calls += self.job.calls(done.answer)
        self.is_over = self.calls > self.job.allowance
        self._seconds_a_block = self.seconds / self.blocks

    def tasks(self, slots: int = 0, shortest: float = 0.0, least: int = 1) -> Iterator[Task]:
        """Each takes a share of what is left, so that the slots finish together: guided self-scheduling."""
        left = sum(map(len, self.gaps))
        even = math.ceil(left / max(slots, 1))
        for gap in self.gaps:
            while gap:
                each = max(self._seconds_a_block, 1e-9)
                size = max(left / (2 * slots) if slots else left, min(shortest / each, even))
                span = gap[: max(math.ceil(min(size, _LONGEST / each)), least)]
                gap, left = gap[len(span) :], left - len(span)
                is_all_here = not slots and len(span) == self.job.blocks
                yield self.job.whole() if is_all_here else self.job.task(span, self.calls)

    def joined(self) -> Any:
        return self.job.joined([done.answer for done in sorted(self._done, key=lambda done: done.span.start)])


def _numbers(particles: Particles) -> tuple[np.ndarray, ...]:
    return (particles.table,) if particles.states.dtype.hasobject else (particles.table, particles.states)
