"""Where the engines of one study come from. Each has a stream named by the seed, a phase and a number."""

import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from rarely.engines.audit.audit import Audit
from rarely.engines.audit.dynamic import DynamicAudit
from rarely.engines.audit.static import StaticAudit
from rarely.engines.backend import NO_LIMIT, Backend
from rarely.engines.choice import dynamic_backend
from rarely.engines.engine import Engine, Watch
from rarely.engines.lookahead import Lookahead
from rarely.engines.static.backend import StaticBackend
from rarely.engines.static.engine import StaticEngine
from rarely.events import Static
from rarely.models.folders import Workspace

# Apart, so that a tuned method, passed back with the same seed, repeats the runs without the pilot.
RUNS, PREPARATION, PILOT = range(3)


class Supply:
    def __init__(self, event: Any, seed: int, *, threads: int = 1, max_calls: int | None = None) -> None:
        self.event, self.seed, self.threads, self.watch = event, seed, threads, Watch()
        self.max_calls = NO_LIMIT if max_calls is None else max_calls
        self.earlier_calls = 0  # made for this study on another event
        self._backends: list[tuple[Any, Backend]] = []
        self.audits: dict[Backend, Audit] = {}
        self.began = time.perf_counter()
        self.refusal: str | None = None  # why the model must not be compiled, if an audit has found out
        self._scouts: dict[int, list[Any]] = {PREPARATION: [], PILOT: []}
        self.workspace: Workspace | None = None  # for the folders of a Program
        # What the engine of this phase and number gets for its backend: workers and checkpoints step in here.
        self.relay: Callable[[Backend, tuple[int, int]], Any] = _directly

    def backend(self, proposal: Any = None) -> Backend:
        if isinstance(self.event, Static):  # it has one backend, whatever the proposal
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
        if isinstance(event := self.event, Static):
            static = StaticBackend(event, self.refusal)
            return static, StaticAudit(event, static, self.began)
        if isinstance(proposal, Lookahead):  # it changes the guide, where a proposal changes the moves
            event, proposal = proposal.guided(event, self.backend()), None
        backend = dynamic_backend(event, proposal, self.workspace, self.refusal)
        return backend, DynamicAudit(backend, self.began)

    def engine(self, phase: int, number: int, proposal: Any = None, **options: Any) -> Any:
        seed = np.random.SeedSequence(self.seed, spawn_key=(phase, number))
        options.setdefault("threads", self.threads)
        kind = StaticEngine if isinstance(self.event, Static) else Engine
        backend = self.relay(self.backend(proposal), (phase, number))
        event = backend.dynamics.event if isinstance(proposal, Lookahead) else self.event
        return kind(event, backend, seed, watch=self.watch, **options)

    def scout(self, phase: int = PILOT, proposal: Any = None) -> Any:
        """An engine for work that precedes the runs. Its calls are charged to the study."""
        scouts = self._scouts[phase]
        scouts.append(
            self.engine(phase, len(scouts), proposal, allowance=self.max_calls - self.scouting_calls)
        )
        return scouts[-1]

    @property
    def scouting_calls(self) -> int:
        return self.earlier_calls + sum(engine.calls for scouts in self._scouts.values() for engine in scouts)

    @property
    def pilot_calls(self) -> list[int]:
        return [engine.calls for engine in self._scouts[PILOT]]

    def recall_pilot(self, calls: list[int]) -> None:
        """Stand where an earlier call stood after its pilot, whose scouts made these calls."""
        self.watch.calls += sum(calls) - sum(self.pilot_calls)
        self._scouts[PILOT] = [SimpleNamespace(calls=made) for made in calls]

    def for_worker(self, proposal: Any) -> "Supply":
        """One that can be sent away, with no more than the runs under this proposal need."""
        supply, needed = Supply(self.event, self.seed), self.backend(proposal)
        supply._backends = [pair for pair in self._backends if pair[1] is needed]
        return supply


def _directly(backend: Backend, scope: tuple[int, int]) -> Backend:
    return backend
