"""What a study asks of an audit, and how much time an audit may take."""

import threading
import time

from rarely.flags import Doubt
from rarely.smc.visits import Visits

_SHARE = 0.02  # of the time that has passed since the last look, compiling included
_LEAST_SECONDS = 0.002


class Audit:
    """A fault raises, and a reason for distrust is returned."""

    visits: Visits | None

    def __init__(self, began: float) -> None:
        self._last, self._turn = began, threading.Lock()

    @property
    def is_due(self) -> bool:
        """Has enough time passed since the last look to pay for another?"""
        return self._seconds() > _LEAST_SECONDS

    def at_the_start(self) -> tuple[Doubt, ...]:
        return ()

    def after_run(self, calls: int, log_probability: float) -> tuple[Doubt, ...]:
        """Look at the states that have been visited, after a run of this cost and this estimate."""
        with self._turn:
            doubts = self._look(self._seconds(), calls, log_probability)
            self._last = time.perf_counter()
        return doubts

    def _seconds(self) -> float:
        return max(_SHARE * (time.perf_counter() - self._last), _LEAST_SECONDS)

    def _look(self, seconds: float, calls: int, log_probability: float) -> tuple[Doubt, ...]:
        raise NotImplementedError
