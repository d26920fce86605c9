"""What the gallery holds."""

import math
from dataclasses import dataclass
from typing import Any

import rarely
from rarely import checks


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An event, where it comes from, and its answer.

    `exact` is None where nobody knows it, and 0.0 where it is too small for a float; `exact_log10` then
    still holds it. An answer known only from a long simulation has a relative `exact_error`. With
    `is_mean_time`, the answer is the mean time until the event's threshold is first reached.
    """

    name: str = ""
    summary: str
    source: str
    event: Any
    exact: float | None = None
    exact_log10: float | None = None
    exact_error: float = 0.0
    is_mean_time: bool = False

    def __post_init__(self) -> None:
        if self.exact is None and self.exact_log10 is not None:
            object.__setattr__(self, "exact", 10.0**self.exact_log10)
        elif self.exact is not None and self.exact_log10 is None:
            object.__setattr__(self, "exact_log10", math.log10(self.exact) if self.exact else -math.inf)

    def solve(self, **options: Any) -> Any:
        """Estimate the answer, with any of the options of `rarely.estimate`."""
        event = self.event
        if self.is_mean_time:
            return rarely.mean_time(event.model, event.score, above=event.above, below=event.below, **options)
        return rarely.estimate(event, **options)


def within_range(name: str, value: Any, *, over: float, up_to: float = math.inf, whole: bool = False) -> None:
    """Refuse a parameter for which the problem or its answer would not hold."""
    (checks.count if whole else checks.number)(name, value)
    if not over < value <= up_to:
        limit = f" and at most {up_to:g}" if up_to < math.inf else ""
        raise ValueError(f"{name} must be over {over:g}{limit}, not {value!r}")
