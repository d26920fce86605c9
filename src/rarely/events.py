"""The public events, and their lowering to a `Problem`."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, overload

import numpy as np

from rarely import checks
from rarely.models import states
from rarely.models.dynamic import MODES, Jump, Markov, Model
from rarely.models.inputs import NormalSpace, Sampler, space_of
from rarely.models.lattice import rounds_in_sums
from rarely.problem import DynamicProblem, InitialLaw, Kind, Problem, StaticProblem

_SUM_OF_FRACTIONS = 1e-13


class Event:
    """A score past a threshold: at or over `above`, or at or under `below`."""

    score: Callable[..., Any] | None
    above: float | None
    below: float | None

    def _check_threshold(self) -> None:
        if (self.above is None) == (self.below is None):
            raise TypeError("give exactly one of above= and below=")
        checks.number("above" if self.below is None else "below", self._threshold)

    @property
    def _threshold(self) -> Any:
        return self.above if self.below is None else self.below

    @property
    def _sign(self) -> float:
        return 1.0 if self.below is None else -1.0

    def _lowered(self) -> Problem:
        raise NotImplementedError

    def _question(self, slack: float = 0.0) -> dict[str, Any]:
        """The fields that every problem has."""
        threshold = float(self._threshold)
        target = self._sign * threshold - slack * abs(threshold)
        return {
            "event": self,
            "sign": self._sign,
            "threshold": threshold,
            "target": target,
            "score": self.score,
        }

    def _condition(self) -> str:
        return f"{quantity_of(self)} {self._threshold:g}"


@dataclass(frozen=True, eq=False)
class DynamicEvent(Event):
    model: Model
    score: Callable[..., Any] | None = None
    _: KW_ONLY
    above: float | None = None
    below: float | None = None
    guide: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise TypeError(f"model must be a model such as Markov(step, start), not {self.model!r}")
        self._check_threshold()
        if self.score is not None:
            checks.function("score", self.score, "x")
        elif not callable(self.model.start):
            states.check_is_a_score(self.model.start)
        if self.guide is not None:
            checks.function("guide", self.guide, "x", "t")

    @property
    def _slack(self) -> float:
        """The share by which a barrier gives way, so that 0.7 + 0.1 reaches 0.8 in a `Jump` of tenths."""
        has_fractions = isinstance(self.model, Jump) and rounds_in_sums(np.asarray(self.model.moves))
        return _SUM_OF_FRACTIONS if has_fractions else 0.0

    def _dynamic_problem(self, kind: Kind) -> DynamicProblem:
        model = self.model
        return DynamicProblem(
            kind=kind, model=model, mode=model.mode, dt=float(model.dt), guide=self.guide,
            continuous_time=isinstance(model, Jump), **self._question(self._slack),
        )  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Hitting(DynamicEvent):
    """The score reaches its threshold before `before`, and by the time `within`.

    `before` is a value of the score on the far side (inclusive), or a predicate `before(x)`. A state
    that is both past the threshold and in `before` counts as a hit. `max_steps` raises the limit on
    the length of one path.
    """

    before: float | Callable[..., Any] | None = None
    within: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.before is None and self.within is None:
            raise TypeError("give before= or within=, or both: without them a path can never fail")
        if callable(self.before):
            checks.function("before", self.before, "x")
        elif (
            self.before is not None
            and self._sign * checks.number("before", self.before) >= self._question(self._slack)["target"]
        ):
            side = "under" if self.below is None else "over"
            raise ValueError(f"before must lie {side} the threshold {self._threshold:g}, not {self.before:g}")
        if self.within is not None and checks.number("within", self.within) < 0:
            raise ValueError(f"within must not be negative, but is {self.within!r}")
        if self.max_steps is not None:
            checks.count("max_steps", self.max_steps)

    def _lowered(self) -> DynamicProblem:
        problem = replace(self._dynamic_problem(Kind.HITTING), max_steps=self.max_steps)
        if self.within is not None:
            clock = problem.clock(self.within)
            problem = replace(
                problem, horizon=float(math.floor(clock)) if isinstance(self.model, Markov) else clock
            )
        if self.before is None or callable(self.before):
            return replace(problem, before=self.before)
        return replace(problem, floor=self._sign * float(self.before) + self._slack * abs(float(self.before)))

    def __str__(self) -> str:
        words = self._condition()
        if callable(self.before):
            words += f" before {_name(self.before, 'failure')}"
        elif self.before is not None:
            words += f" before it is {'<=' if self.below is None else '>='} {self.before:g}"
        return words if self.within is None else f"{words} by time {self.within:g}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Endpoint(DynamicEvent):
    """The score is past its threshold at `time`."""

    time: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("time", self.time)
        if isinstance(self.model, Markov) and not self._lowered().horizon.is_integer():
            raise ValueError(f"time={self.time:g} is not a whole number of steps of dt={self.model.dt:g}")

    def _lowered(self) -> DynamicProblem:
        problem = self._dynamic_problem(Kind.ENDPOINT)
        return replace(problem, horizon=problem.clock(float(self.time)))

    def __str__(self) -> str:
        return f"{self._condition()} at time {self.time:g}"


@dataclass(frozen=True, eq=False)
class SteadyState(DynamicEvent):
    """The long-run share of time that the score spends past its threshold."""

    def _lowered(self) -> DynamicProblem:
        return self._dynamic_problem(Kind.STEADY_STATE)

    def __str__(self) -> str:
        return f"{self._condition()} in the long run"


@dataclass(frozen=True, eq=False)
class Static(Event):
    """The score of a random vector is past its threshold.

    `inputs` is a dimension (of standard normals), a list of frozen `scipy.stats` distributions, a frozen
    `multivariate_normal` or a `Sampler`. `score(x)` gets a 1-d array; in vectorized mode, a row a particle.
    """

    inputs: Any
    score: Callable[..., Any]
    _: KW_ONLY
    above: float | None = None
    below: float | None = None
    mode: str = "auto"
    _space: NormalSpace | Sampler = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_threshold()
        checks.function("score", self.score, "x")
        checks.choice("mode", self.mode, MODES)
        object.__setattr__(self, "_space", space_of("inputs", self.inputs))

    def _lowered(self) -> StaticProblem:
        return StaticProblem(kind=Kind.STATIC, inputs=self._space, mode=self.mode, **self._question())

    def __str__(self) -> str:
        return self._condition()


@dataclass(frozen=True, eq=False, kw_only=True)
class Passage(Hitting):
    """What a mean time is made of: there is no way to fail unless `before` is given. It is not public."""

    origin: InitialLaw | None = None

    def __post_init__(self) -> None:
        DynamicEvent.__post_init__(self)
        if self.max_steps is not None:
            checks.count("max_steps", self.max_steps)

    def _lowered(self) -> DynamicProblem:
        return replace(super()._lowered(), origin=self.origin)

    def __str__(self) -> str:
        return f"mean time until {self._condition()}"


@overload
def lower(event: DynamicEvent) -> DynamicProblem: ...
@overload
def lower(event: Static) -> StaticProblem: ...
@overload
def lower(event: Event) -> Problem: ...
def lower(event: Event) -> Problem:
    return event._lowered()


def quantity_of(event: Event) -> str:
    """What is compared with the threshold, and how: "x >=", say."""
    name = "the state" if event.score is None else _name(event.score, "the score")
    return f"{name} {'>=' if event.below is None else '<='}"


def _name(function: Callable[..., Any], otherwise: str) -> str:
    name = getattr(function, "__name__", "")
    return f"{name.lstrip('_')}(x)" if name.isidentifier() else otherwise
