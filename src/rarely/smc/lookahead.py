"""A guide that looks ahead: the score, plus a weighted sum of the state's numbers."""

from dataclasses import dataclass, replace

from rarely.backends.protocol import DynamicBackend
from rarely.models import states
from rarely.models.transition import Number, State
from rarely.problem import DynamicProblem
from rarely.smc.sums import itself, real_columns, sum_over


@dataclass(frozen=True)
class Lookahead:
    weights: tuple[float, ...]  # in units of the score; a state may have more numbers than these

    def guided(self, problem: DynamicProblem, backend: DynamicBackend) -> DynamicProblem:
        """The problem with this guide. `backend` runs it without."""
        size = real_columns(states.objects([backend.example]), backend.example).shape[1]
        if len(self.weights) > size:
            raise ValueError(f"lookahead has {len(self.weights)} weights, but the state has {size} numbers")
        rows = tuple((place, weight, 0.0) for place, weight in enumerate(self.weights) if weight)
        ahead = sum_over(_weighted, rows, backend.example, backend.mode)
        score, sign = problem.score or itself, problem.sign

        def guide(x: State, t: Number) -> Number:
            return sign * (ahead(x) + score(x))

        return replace(in_known_mode(problem, backend), guide=guide)


def in_known_mode(problem: DynamicProblem, backend: DynamicBackend) -> DynamicProblem:
    """A model that did not compile is not tried, and does not get its notice, again."""
    if problem.mode == "auto" and backend.mode == "python":
        return replace(problem, mode="python")
    return problem


def _weighted(value: Number, weight: Number, _: Number) -> Number:
    return weight * value
