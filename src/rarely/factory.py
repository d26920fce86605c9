"""Where the engines of one study come from. Each has a stream named by the seed, a phase and a number."""

import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from rarely.audit.audit import Audit
from rarely.audit.dynamic import DynamicAudit
from rarely.audit.static import StaticAudit
from rarely.backends.choice import dynamic_backend
from rarely.backends.protocol import NO_LIMIT, Backend
from rarely.backends.static import StaticBackend
from rarely.models.executables.folders import Workspace
from rarely.problem import StaticProblem
from rarely.smc.engine import Engine, Monitor
from rarely.smc.lookahead import Lookahead
from rarely.smc.static_engine import StaticEngine

# Apart, so that a tuned method, passed back with the same seed, repeats the runs without the pilot.
RUNS, PREPARATION, PILOT = range(3)


class EngineFactory:
    def __init__(self, problem: Any, seed: int, *, threads: int = 1, max_calls: int | None = None) -> None:
        self.problem, self.seed, self.threads, self.monitor = problem, seed, threads, Monitor()
        self.max_calls = NO_LIMIT if max_calls is None else max_calls
        self.earlier_calls = 0  # made for this study on another event
        self._backends: list[tuple[Any, Backend]] = []
        self.audits: dict[Backend, Audit] = {}
        self.began = time.perf_counter()
        self.refusal: str | None = None  # why the model must not be compiled, if an audit has found out
        self._pilot_engines: dict[int, list[Any]] = {PREPARATION: [], PILOT: []}
        self.workspace: Workspace | None = None  # for the folders of a Program
        # What the engine of this phase and number gets for its backend: workers and checkpoints step in here.
        self.relay: Callable[[Backend, tuple[int, int]], Any] = _directly

    def backend(self, proposal: Any = None) -> Backend:
        if isinstance(self.problem, StaticProblem):  # it has one backend, whatever the proposal
            proposal = None
        for known, backend in self._backends:
            if known is proposal or (isinstance(known, Lookahead) and known == proposal):
                return backend
        backend, audit = self._made(proposal)
        backend.notes = backend.notes or audit.at_the_start()
        self.audits[backend] = audit
        self._backends.append((proposal, backend))
        return backend

    def _made(self, proposal: Any) -> tuple[Backend, Audit]:
        if isinstance(problem := self.problem, StaticProblem):
            static = StaticBackend(problem, self.refusal)
            return static, StaticAudit(problem, static, self.began)
        if isinstance(proposal, Lookahead):  # it changes the guide, where a proposal changes the moves
            problem, proposal = proposal.guided(problem, self.backend()), None
        backend = dynamic_backend(problem, proposal, self.workspace, self.refusal)
        return backend, DynamicAudit(backend, self.began)

    def engine(self, phase: int, number: int, proposal: Any = None, **options: Any) -> Any:
        seed = np.random.SeedSequence(self.seed, spawn_key=(phase, number))
        options.setdefault("threads", self.threads)
        kind = StaticEngine if isinstance(self.problem, StaticProblem) else Engine
        backend = self.relay(self.backend(proposal), (phase, number))
        problem = backend.dynamics.problem if isinstance(proposal, Lookahead) else self.problem
        return kind(problem, backend, seed, monitor=self.monitor, **options)

    def pilot_engine(self, phase: int = PILOT, proposal: Any = None) -> Any:
        """An engine for work that precedes the runs. Its calls are charged to the study."""
        engines = self._pilot_engines[phase]
        engines.append(
            self.engine(phase, len(engines), proposal, allowance=self.max_calls - self.preliminary_calls)
        )
        return engines[-1]

    @property
    def preliminary_calls(self) -> int:
        return self.earlier_calls + sum(
            engine.calls for engines in self._pilot_engines.values() for engine in engines
        )

    @property
    def pilot_calls(self) -> list[int]:
        return [engine.calls for engine in self._pilot_engines[PILOT]]

    def recall_pilot(self, calls: list[int]) -> None:
        """Stand where an earlier call stood after its pilot, whose scouts made these calls."""
        self.monitor.calls += sum(calls) - sum(self.pilot_calls)
        self._pilot_engines[PILOT] = [SimpleNamespace(calls=made) for made in calls]

    def for_worker(self, proposal: Any) -> "EngineFactory":
        """One that can be sent away, with no more than the runs under this proposal need."""
        factory, needed = EngineFactory(self.problem, self.seed), self.backend(proposal)
        factory._backends = [pair for pair in self._backends if pair[1] is needed]
        return factory


def _directly(backend: Backend, scope: tuple[int, int]) -> Backend:
    return backend
