"""What `workers`, `executor` and `checkpoint` give a study, for as long as it lasts."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rarely import checks
from rarely.backends.numba.functions import Miscompiled
from rarely.backends.numba.threads import cores
from rarely.backends.protocol import Backend, DynamicBackend
from rarely.events import lower
from rarely.factory import EngineFactory
from rarely.io.checkpoints import records
from rarely.io.checkpoints.checkpoint import Checkpoint
from rarely.io.checkpoints.journal import EngineId, Journal, StaleJournal
from rarely.io.checkpoints.memory import Memory
from rarely.io.serialization import users_values
from rarely.methods.method import Method
from rarely.models.executables.folders import Workspace
from rarely.models.executables.program import Program
from rarely.parallel.backend import Dispatcher
from rarely.parallel.executors import OwnProcesses, Workers, workers_kind
from rarely.parallel.signals import unwound_by_signals

_Answer = TypeVar("_Answer")
MOST_WORKERS = 1024  # on this machine; an executor may have any number


@dataclass
class Resources:
    seed: int
    threads: int = 1
    executor: Workers | None = None
    processes: Workers | None = None  # for models that are not compiled
    workspace: Workspace | None = None
    journal: Journal | None = None
    memory: Memory = field(default_factory=Memory)
    began: float = field(default_factory=time.perf_counter)

    def completed(self, work: Callable[[], _Answer]) -> _Answer:
        """Work begins again if its journal turns out to be of no use, or its compiled code to be wrong."""
        while True:
            try:
                return work()
            except StaleJournal:
                continue
            except Miscompiled as fault:
                self.memory.discard_compiled_work(str(fault))

    def factory(self, event: Any, max_calls: int | None) -> EngineFactory:
        factory = EngineFactory(lower(event), self.seed, threads=self.threads, max_calls=max_calls)
        monitor, dispatchers = factory.monitor, dict[Backend, Dispatcher]()

        def wrap(backend: Backend, engine: EngineId) -> Backend:
            workers = self.executor or (None if backend.mode == "compiled" else self.processes)
            if workers is None and self.journal is None:
                return backend
            if backend not in dispatchers:
                values = users_values(event)
                if isinstance(backend, DynamicBackend):
                    values.append(backend.dynamics.proposal)
                    if self.journal is not None:
                        records.pickled(backend.example)  # refused now, and not after the first long stage
                dispatchers[backend] = Dispatcher(backend, values, workers, self.journal, monitor)
            return dispatchers[backend].wrapper(engine)

        factory.wrap, factory.workspace = wrap, self.workspace
        factory.began, factory.refusal = self.began, self.memory.refusal
        return factory


@contextmanager
def resources_for(
    event: Any,
    method: Method | None,
    seed: int | None,
    paths: int,
    workers: Any,
    executor: Any,
    checkpoint: Any,
) -> Iterator[Resources]:
    workers = None if workers is None else checks.count("workers", workers)
    kind = None if executor is None else workers_kind(executor)
    if kind is None and (workers or 1) > MOST_WORKERS:
        raise ValueError(
            f"workers must be at most {MOST_WORKERS:,}, not {workers:,}: for more, give an executor"
        )
    given = Resources(secrets.randbits(48) if seed is None else seed)
    with ExitStack() as stack:
        stack.enter_context(unwound_by_signals(executor))
        if checkpoint is not None:
            given.memory = kept = Checkpoint(checkpoint, event, method, seed, paths)
            stack.callback(kept.close)
            given.seed, given.journal, given.workspace = kept.seed, kept.journal, kept.workspace
        elif isinstance(getattr(event, "model", None), Program):
            given.workspace = Workspace()
        if kind is not None:
            given.executor = kind(executor, workers, given.workspace)
            stack.callback(given.executor.close)
        else:
            given.threads = workers or cores()
            if workers is not None and workers > 1:
                given.processes = OwnProcesses(workers, given.workspace)
                stack.callback(given.processes.close)
        yield given
