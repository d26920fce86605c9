"""What `workers`, `executor` and `checkpoint` give to the studies of one call, for as long as it lasts."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from rarely.backends.numba.functions import Miscompiled
from rarely.backends.numba.threads import cores
from rarely.backends.protocol import Backend, DynamicBackend
from rarely.estimators.options import Options
from rarely.estimators.store import CheckpointStore, Store
from rarely.events import Event, lower
from rarely.factory import EngineFactory
from rarely.io.checkpoints import records
from rarely.io.checkpoints.checkpoint import Checkpoint
from rarely.io.checkpoints.journal import EngineId, StaleJournal
from rarely.io.serialization import users_values
from rarely.methods.method import Method
from rarely.models.executables.folders import Workspace
from rarely.models.executables.program import Program
from rarely.parallel.backend import Dispatcher
from rarely.parallel.executors import OwnProcesses, Workers, workers_of
from rarely.parallel.processes import Processes
from rarely.parallel.signals import unwound_by_signals
from rarely.problem import DynamicProblem

_Answer = TypeVar("_Answer")


@dataclass
class Resources:
    seed: int
    threads: int = 1
    executor: Workers | None = None
    processes: Workers | None = None  # for models that are not compiled
    workspace: Workspace | None = None
    checkpoint: Checkpoint | None = None
    refusal: str | None = None  # why the model must not be compiled
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """Those of this call so far, and of the calls that it resumes."""
        return time.perf_counter() - self.began + (self.checkpoint.earlier_seconds if self.checkpoint else 0)

    def with_restarts(self, work: Callable[[], _Answer]) -> _Answer:
        """Work begins again if its journal turns out to be of no use, or its compiled code to be wrong."""
        while True:
            try:
                return work()
            except StaleJournal:
                continue
            except Miscompiled as fault:
                self.refusal = str(fault)
                if self.checkpoint is not None:
                    self.checkpoint.discard_compiled_work(self.refusal)

    def store(self) -> Store:
        return Store() if self.checkpoint is None else CheckpointStore(self.checkpoint)

    def factory(self, event: Event, max_calls: int | None) -> EngineFactory:
        """A factory whose engines use the workers and the journal."""
        factory = EngineFactory(lower(event), self.seed, threads=self.threads, max_calls=max_calls)
        journal = None if self.checkpoint is None else self.checkpoint.journal
        monitor, dispatchers = factory.monitor, dict[Backend, Dispatcher]()

        def wrap(backend: Backend, engine: EngineId) -> Backend:
            workers = self.executor or (None if backend.mode == "compiled" else self.processes)
            if workers is None and journal is None:
                return backend
            if backend not in dispatchers:
                values = users_values(event)
                if isinstance(backend, DynamicBackend):
                    values.append(backend.dynamics.proposal)
                    if journal is not None:
                        records.pickled(backend.example)  # refused now, and not after the first long stage
                dispatchers[backend] = Dispatcher(
                    backend, values, workers, journal, monitor, factory.max_calls
                )
            return dispatchers[backend].wrapper(engine)

        factory.wrap, factory.workspace = wrap, self.workspace
        factory.began, factory.refusal = self.began, self.refusal
        return factory


@contextmanager
def resources_for(
    event: Event, method: Method | None, options: Options, shared: Processes | None = None
) -> Iterator[Resources]:
    """`shared` are processes that outlast this block, and serve in place of new ones."""
    problem, workers = lower(event), options.workers
    has_folders = isinstance(problem, DynamicProblem) and isinstance(problem.model, Program)
    resources = Resources(secrets.randbits(48) if options.seed is None else options.seed)
    with ExitStack() as stack:
        stack.enter_context(unwound_by_signals(options.executor))
        if options.checkpoint is not None:
            saved = Checkpoint(options.checkpoint, event, method, options.seed, options.paths, has_folders)
            stack.callback(saved.close)
            resources.checkpoint, resources.workspace = saved, saved.workspace
            resources.seed, resources.refusal = saved.seed, saved.refusal
        elif has_folders:
            resources.workspace = Workspace()
        if options.executor is not None:
            resources.executor = workers_of(options.executor, workers, resources.workspace)
            stack.callback(resources.executor.close)
        else:
            resources.threads = workers or cores()
            if workers is not None and workers > 1:
                resources.processes = (
                    OwnProcesses(workers, resources.workspace)
                    if shared is None
                    else Workers(shared, workers, resources.workspace)
                )
                stack.callback(resources.processes.close)
        yield resources
