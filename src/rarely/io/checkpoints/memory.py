"""What a study keeps as it goes. A checkpoint keeps the same on disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from rarely.estimators.stopping import Goal
from rarely.methods.method import Method
from rarely.results.pooling import Pool
from rarely.results.run import Run
from rarely.tuning.pilot import Pilot


@dataclass
class Tally:
    pool: Pool
    wave_end: int = 0  # the goal is looked at only between waves, so a resumed study first ends its wave

    def add(self, run: Run) -> None:
        self.pool.add(run)


class Memory:
    """That of a study with no checkpoint, which begins from nothing."""

    earlier_seconds = 0.0
    rtol: float | None = None  # that the user asked of a mean time, whose study has only a share of it
    refusal: str | None = None  # why the model must not be compiled

    def discard_compiled_work(self, refusal: str) -> None:
        """The compiled model was not the user's, so nothing that it gave may be kept."""
        self.refusal = refusal

    @property
    def is_given_up(self) -> bool:
        """Did an earlier call go on from the present method to another?"""
        return False

    def vouch_for(self, event: Any, method: Method | None) -> None:
        """See that no runs are pooled whose event or method was derived otherwise than these."""

    def tuned(self, pilot: Pilot, choose: Callable[[Pilot], Method]) -> Method:
        return choose(pilot)

    @contextmanager
    def tally(self, pool: Pool, goal: Goal) -> Iterator[Tally]:
        yield Tally(pool)
