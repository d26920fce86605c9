"""What a tuner is given."""

import math
from dataclasses import dataclass, field

from rarely.engines.supply import Supply
from rarely.results.spread import Precision

_SURE = 0.9999


@dataclass
class Pilot:
    """A tuner takes its engines from `supply.scout()`, and returns a method with frozen settings."""

    supply: Supply
    rtol: float | None  # None when a number of runs was asked for instead
    runs: int | None
    max_calls: int | None
    max_seconds: float | None
    attempt: int = 0  # how many tuned methods have already given a result that could not be trusted
    notes: list[str] = field(default_factory=list)  # reasons to distrust the result, whatever the runs show
    witnesses: list[Precision] = field(default_factory=list)  # sound trials, which the runs must agree with
    patience: float = math.inf  # runs that need more calls than this are not behaving as the trials did

    def objection(self, precision: Precision) -> str | None:
        """A guide that starves a route gives a low estimate, which a trial with another guide may expose."""
        highest = max((trial.log_interval(_SURE)[0] for trial in self.witnesses), default=-math.inf)
        if precision.log_value == -math.inf or highest <= precision.log_interval(_SURE)[1]:
            return None
        return (
            f"A trial with another guide found at least {math.exp(min(highest - precision.log_value, 700)):.3g} "
            "times this probability, so a route to the event is probably being starved. Give a guide that "
            "grows along every route."
        )
