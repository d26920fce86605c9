"""The audit of a static event's score, and of the functions of its `Sampler`."""

from collections.abc import Iterator

import numpy as np

from rarely.engines.audit import contents, overflow
from rarely.engines.audit.agreement import Call, check_agreement
from rarely.engines.audit.audit import Audit
from rarely.engines.audit.effort import affordable
from rarely.engines.audit.repeatability import remembers
from rarely.engines.compiled.functions import uncompiled
from rarely.engines.compiled.rng.replay import ReplayGenerator
from rarely.engines.particles import Particles
from rarely.engines.static.backend import StaticBackend
from rarely.engines.static.compiled import DRAWS, NUMBERS, CompiledCalls
from rarely.engines.visits import Visits
from rarely.events import Static
from rarely.flags import Doubt
from rarely.models.program import Executable

_WARM_START = 1e-6  # of the range of the scores: how much a solver's last answer may change its next


class StaticAudit(Audit):
    visits: Visits

    def __init__(self, event: Static, backend: StaticBackend, began: float) -> None:
        super().__init__(began)
        self.event, self.backend, self.visits = event, backend, Visits()
        self._memory = (
            {}
            if backend.mode == "compiled" or isinstance(event.score, Executable)
            else contents.snapshot({"score": event.score})
        )

    def _look(self, seconds: float, calls: int, log_probability: float) -> tuple[Doubt, ...]:
        if not (met := self.visits.deepest_first()):
            return ()
        check_agreement(self._compared(met, seconds))
        if overflow.can_overflow(x := met[0].states) and not isinstance(self.event.score, Executable):
            given = x if self.backend.mode == "vectorized" else x[0]
            overflow.check_overflow("score", uncompiled(self.event.score), given)
        return self._remembered(met) if self._memory else ()

    def _compared(self, met: list[Particles], seconds: float) -> Iterator[Call]:
        compiled = [calls for calls in self.backend.calls if isinstance(calls, CompiledCalls)]
        for seed, visit in enumerate(affordable(met if compiled else [], seconds, least=2)):
            for calls in compiled:
                arguments = () if calls.role == DRAWS else (visit.states[0],)
                if calls.role == NUMBERS:
                    yield Call(calls.function, arguments)
                else:
                    yield Call(calls.function, arguments, ReplayGenerator(seed))
                    yield Call(calls.function, arguments, ReplayGenerator(seed, in_tails=True), is_real=False)

    def _remembered(self, met: list[Particles]) -> tuple[Doubt, ...]:
        """A score may be costly, so it is called again only if it has changed more than a counter."""
        now = contents.snapshot({"score": self.event.score})
        memory = [path for path in contents.changes(self._memory, now) if not isinstance(now[path], int)]
        if not memory:
            return ()
        scores = np.array([visit.score[0] for visit in met])
        allowed = _WARM_START * np.abs(scores[np.isfinite(scores)]).max(initial=0.0)
        again = self.event._sign * self.backend.scores(met[0].states, np.zeros(1, np.int64))[0]
        return (remembers("The score", memory),) if abs(again - scores[0]) > allowed else ()
