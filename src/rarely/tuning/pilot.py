"""What a tuner is given."""

import math
from dataclasses import dataclass, field

from rarely.factory import EngineFactory
from rarely.flags import Doubt
from rarely.methods.method import Method
from rarely.results.intervals import Precision

SURE = 0.9999


@dataclass
class Pilot:
    """A tuner takes its engines from `factory.pilot_engine()`, and returns a method with frozen settings."""

    factory: EngineFactory
    rtol: float | None  # None when a number of runs was asked for instead
    runs: int | None
    max_calls: int | None
    max_seconds: float | None
    attempt: int = 0  # how many tuned methods have already given a result that could not be trusted
    notes: list[str] = field(default_factory=list)  # reasons to distrust the result, whatever the runs show
    log_least: float = -math.inf  # what the trials have shown the probability to be at least
    keeps_paths: bool = False
    patience: float = math.inf  # runs that need more calls than this are not behaving as the trials did
    account: list[str] = field(
        default_factory=list
    )  # sentences that say what was done, and which routes were found
    earlier: Method | None = None  # what a pilot of this event chose under a smaller budget

    def objection(self, precision: Precision) -> Doubt | None:
        """A guide that starves a route gives a low estimate, which a trial with another guide may expose."""
        if precision.log_value == -math.inf or self.log_least <= precision.log_interval(SURE)[1]:
            return None
        times = math.exp(min(self.log_least - precision.log_value, 700))
        return Doubt(
            "starved-route",
            f"A trial with another guide found at least {times:.3g} times this probability, so a route to "
            "the event is probably being starved. Give a guide that grows along every route.",
        )
