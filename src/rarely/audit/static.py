"""The audit of a static event's score, and of the functions of its `Sampler`."""

from collections.abc import Iterator

import numpy as np

from rarely.audit import contents, overflow
from rarely.audit.audit import Audit
from rarely.audit.repeatability import remembers
from rarely.backends.draws.replay import ReplayGenerator
from rarely.backends.effort import affordable
from rarely.backends.numba.agreement import Call, check_agreement, made_in_a_kernel
from rarely.backends.numba.functions import uncompiled
from rarely.backends.numba.static import DRAWS, NUMBERS, CompiledCalls
from rarely.backends.particles import Particles
from rarely.backends.static import StaticBackend
from rarely.flags import Doubt
from rarely.models.executables.program import Executable
from rarely.problem import StaticProblem
from rarely.smc.visits import Visits

_WARM_START = 1e-6  # of the range of the scores: how much a solver's last answer may change its next


class StaticAudit(Audit):
    visits: Visits

    def __init__(self, problem: StaticProblem, backend: StaticBackend, began: float) -> None:
        super().__init__(began)
        self.problem, self.backend, self.visits = problem, backend, Visits()
        self._memory = (
            {}
            if backend.mode == "compiled" or isinstance(problem.score, Executable)
            else contents.snapshot({"score": problem.score})
        )

    def _look(self, seconds: float, calls: int, log_probability: float) -> tuple[Doubt, ...]:
        if not (met := self.visits.deepest_first()):
            return ()
        check_agreement(self._compared(met, seconds))
        if overflow.can_overflow(x := met[0].states) and not isinstance(self.problem.score, Executable):
            given = x if self.backend.mode == "vectorized" else x[0]
            overflow.check_overflow("score", uncompiled(self.problem.score), given)
        return self._remembered(met) if self._memory else ()

    def _compared(self, met: list[Particles], seconds: float) -> Iterator[Call]:
        compiled = [calls for calls in self.backend.calls if isinstance(calls, CompiledCalls)]
        for seed, visit in enumerate(affordable(met if compiled else [], seconds, least=2)):
            for calls in compiled:
                arguments = () if calls.role == DRAWS else calls.binding.arguments(visit.states[0])
                if calls.role == NUMBERS:
                    yield Call(calls.function, arguments)
                    if calls.name == "score":
                        yield made_in_a_kernel(calls.function, arguments, self.problem.sign * visit.score[0])
                else:
                    yield Call(calls.function, arguments, ReplayGenerator(seed))
                    yield Call(calls.function, arguments, ReplayGenerator(seed, in_tails=True), is_real=False)

    def _remembered(self, met: list[Particles]) -> tuple[Doubt, ...]:
        """A score may be costly, so it is called again only if it has changed more than a counter."""
        now = contents.snapshot({"score": self.problem.score})
        memory = [path for path in contents.changes(self._memory, now) if not isinstance(now[path], int)]
        if not memory:
            return ()
        scores = np.array([visit.score[0] for visit in met])
        allowed = _WARM_START * np.abs(scores[np.isfinite(scores)]).max(initial=0.0)
        again = self.problem.sign * self.backend.scores(met[0].states, np.zeros(1, np.int64))[0]
        return (remembers("The score", memory),) if abs(again - scores[0]) > allowed else ()
