"""What stands between an engine and its backend when there are workers or a checkpoint.

It takes from the journal what an earlier call worked out, cuts the rest into pieces by measured cost, has
them made here or on workers, and writes them to the journal.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np

from rarely.backends.particles import Particles
from rarely.backends.protocol import HALTED, TOO_LONG, Propagated, Propagation
from rarely.io.checkpoints.identity import digest
from rarely.io.checkpoints.journal import COSTLY, Journal, Scope, StaleJournal
from rarely.parallel.executors import Done, Shared, Workers, timed
from rarely.parallel.jobs import Job, Pieces, PropagationJob, Scoring, Start, Weighing
from rarely.smc.engine import Monitor

_BRIEF = 0.05  # seconds, for a job of a cheap model
_MEMORY = 0.5  # the weight that the cost of earlier jobs keeps after each new one


class Line:
    """What the relays of one backend share: where its work goes, and what that has cost."""

    def __init__(
        self,
        backend: Any,
        roots: list[Any],
        workers: Workers | None,
        journal: Journal | None,
        monitor: Monitor,
    ) -> None:
        self.backend, self.workers, self.journal, self.monitor = backend, workers, journal, monitor
        self.shared = Shared(backend, roots)
        self.brief = 0.0  # seconds; a quicker job is made here and whole, and is not written
        # Runs that overlap are threads of this process, and a model in Python may not expect that.
        self.turn: AbstractContextManager[Any] = threading.Lock() if workers else nullcontext()
        self.seconds_a_particle = self.seconds_a_call = math.inf
        self._seconds = self._particles = self._calls = 0.0

    def measured(self, seconds: float, particles: int, calls: int) -> None:
        if calls:
            self._seconds = total = _MEMORY * self._seconds + seconds
            self._particles = _MEMORY * self._particles + min(particles, calls)
            self._calls = _MEMORY * self._calls + calls
            self.seconds_a_particle, self.seconds_a_call = total / self._particles, total / self._calls
            if self.journal is not None and self.journal.workspace is not None:
                self.brief = 0.0
            elif self.workers is not None:
                self.brief = self.workers.shortest / 5
            else:
                self.brief = _BRIEF if self.seconds_a_call < COSTLY else 2 * COSTLY


class Relay:
    """One engine's stand-in for its backend."""

    def __init__(self, line: Line, scope: Scope) -> None:
        self.line, self._scope, self._asked = line, scope, 0
        self.seconds = 0.0  # of the backend's work, wherever and whenever it was done
        self.block_size = getattr(line.backend, "block_size", None)
        self._is_replay = line.journal is not None and scope in line.journal.pages

    def __getattr__(self, name: str) -> Any:
        return getattr(self.line.backend, name)

    def propagate(self, request: Propagation, halt: np.ndarray, threads: int = 1) -> Propagated:
        self._asked += 1
        line, count = self.line, len(request.parents)
        if count and (self._is_replay or count * line.seconds_a_particle >= line.brief):
            return self._answer(PropagationJob(request), halt, threads)
        with line.turn:
            began = time.perf_counter()
            moved = line.backend.propagate(request, halt, threads)
        self._took(time.perf_counter() - began, count, moved.calls)
        return moved

    def scores(self, x: np.ndarray, halt: np.ndarray, threads: int = 1) -> np.ndarray:
        self._asked += 1
        line = self.line
        if self._is_replay or len(x) * line.seconds_a_particle >= line.brief:
            return self._answer(Scoring(x, line.backend.mode), halt, threads)
        with line.turn:
            began = time.perf_counter()
            scores = line.backend.scores(x, halt, threads)
        self._took(time.perf_counter() - began, len(x), len(x))
        return scores

    def start(self, count: int, key: np.ndarray) -> np.ndarray:
        return self._here_and_whole(Start(count, key))

    def weigh(self, potential: Any, particles: Particles, memory: np.ndarray) -> np.ndarray:
        return self._here_and_whole(Weighing(potential, particles, memory))

    def _here_and_whole(self, job: Job) -> Any:
        self._asked += 1
        request = partial(self._request, job)
        if known := self._answered(job, request):
            return known[0].answer
        self._check_folders(job)
        with self.line.turn:
            done = timed(self.line.backend, job.whole())
        if done.seconds >= self.line.brief:
            self._offer(request, done, 0)
        return done.answer

    def _answer(self, job: Job, halt: np.ndarray, threads: int) -> Any:
        request = cache(partial(self._request, job))

        def overrun() -> str:
            """A pilot goes on from a trial that outran its allowance, so that too must replay."""
            return f"{request()} over"

        if any(cut.span.stop >= job.allowance for cut in self._recalled(overrun)):
            return job.void(job.allowance)
        pieces = Pieces(job, self._answered(job, request), self.line.seconds_a_particle)
        if pieces.gaps and not pieces.is_over:
            self._check_folders(job)
            if (failure := self._fill(pieces, request, halt, threads)) is not None:
                return failure
        self._took(pieces.seconds, pieces.blocks * job.block, pieces.calls)
        if pieces.is_over:
            self._offer(overrun, Done(range(job.allowance), None, 0.0), 0)
            return job.void(job.allowance)
        return job.void(pieces.calls) if halt[0] else pieces.joined()

    def _fill(
        self, pieces: Pieces, request: Callable[[], str], halt: np.ndarray, threads: int
    ) -> Propagated | None:
        """Returns the answer of a piece in which a path was too long, if there is one."""
        with closing(self._made(pieces, halt, threads)) as made:
            for done in made:
                if halt[0]:
                    break
                if (ending := pieces.job.ending(done.answer)) == TOO_LONG:
                    return done.answer
                if ending == HALTED:
                    pieces.is_over = True
                else:
                    pieces.add(done)
                    self._offer(request, done, pieces.job.calls(done.answer))
                if pieces.is_over:
                    break
        return None

    def _made(self, pieces: Pieces, halt: np.ndarray, threads: int) -> Generator[Done, None, None]:
        line, workers = self.line, self.line.workers
        if workers is not None:
            yield from workers.answers(line.shared, pieces.tasks(workers.slots, workers.shortest), halt)
        else:
            least = threads if line.backend.mode == "compiled" else 1
            for task in pieces.tasks(least=least):
                yield timed(line.backend, task, halt, threads)

    def _took(self, seconds: float, particles: int, calls: int) -> None:
        self.seconds += seconds
        self.line.measured(seconds, particles, calls)

    def _request(self, job: Job) -> str:
        return f"{self._asked} {digest(self.line.backend.mode, *job.question())}"

    def _recalled(self, request: Callable[[], str]) -> list[Done]:
        journal = self.line.journal
        return journal.recall(self._scope, request()) if journal is not None and self._is_replay else []

    def _answered(self, job: Job, request: Callable[[], str]) -> list[Done]:
        return [done for done in self._recalled(request) if done.span.stop <= job.blocks and job.fits(done)]

    def _offer(self, request: Callable[[], str], done: Done, calls: int) -> None:
        if (journal := self.line.journal) is not None and journal.wants(self._scope, done.seconds, calls):
            journal.write(self._scope, request, done)
            # What was let go of before this answer, no replay will need. What a stop lets go of, one will.
            if journal.workspace is not None and not self.line.monitor.halt[0]:
                journal.workspace.empty_trash()

    def _check_folders(self, job: Job) -> None:
        journal = self.line.journal
        if (
            journal
            and journal.is_resumed
            and journal.workspace
            and not all(map(os.path.isdir, job.objects()))
        ):
            journal.forget()
            journal.is_resumed = False
            raise StaleJournal
