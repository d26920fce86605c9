"""What a tuner is given."""

from dataclasses import dataclass, field

from rarely.engines.supply import Supply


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
