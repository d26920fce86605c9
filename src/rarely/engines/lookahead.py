"""A guide that looks ahead: the score, plus a weighted sum of the state's numbers."""

from dataclasses import dataclass, replace
from typing import Any

from rarely.engines.sums import itself, real_columns, sum_over
from rarely.models import states


@dataclass(frozen=True)
class Lookahead:
    weights: tuple[float, ...]  # in units of the score; a state may have more numbers than these

    def guided(self, event: Any, backend: Any) -> Any:
        """The event with this guide. `backend` runs it without."""
        size = real_columns(states.objects([backend.example]), backend.example).shape[1]
        if len(self.weights) > size:
            raise ValueError(f"lookahead has {len(self.weights)} weights, but the state has {size} numbers")
        rows = tuple((place, weight, 0.0) for place, weight in enumerate(self.weights) if weight)
        ahead = sum_over(_weighted, rows, backend.example, backend.mode)
        score, sign = event.score or itself, event._sign

        def guide(x: Any, t: Any) -> Any:
            return sign * (ahead(x) + score(x))

        return replace(in_known_mode(event, backend), guide=guide)


def in_known_mode(event: Any, backend: Any) -> Any:
    """A model that did not compile is not tried, and does not get its notice, again."""
    if event.model.mode == "auto" and backend.mode == "python":
        return replace(event, model=replace(event.model, mode="python"))
    return event


def _weighted(value: Any, weight: Any, _: Any) -> Any:
    return weight * value
