"""The events that a mean time is made of. Users never see them."""

from dataclasses import dataclass
from typing import Any

from rarely import checks
from rarely.events import DynamicEvent, Hitting


@dataclass(frozen=True, eq=False, kw_only=True)
class Passage(Hitting):
    """Reaching the threshold, with no way to fail unless `before` is given."""

    origin: Any = None  # if given, `origin.draw(engine, count)` stands in for the model's start

    def __post_init__(self) -> None:
        DynamicEvent.__post_init__(self)
        if self.max_steps is not None:
            checks.count("max_steps", self.max_steps)

    def __str__(self) -> str:
        return f"mean time until {self._condition()}"


class NeverEnds(Exception):
    """A path came to a state with no way out, so the mean time is infinite."""
