"""What is asked of a model.

Inside the package every score is multiplied by the event's sign, so that higher is always closer.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from rarely import checks
from rarely.models import states
from rarely.models.dynamic import MODES, Jump, Markov, Model
from rarely.models.inputs import NormalSpace, Sampler, space_of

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

    @property
    def _target(self) -> float:
        return self._sign * float(self._threshold)

    def _condition(self) -> str:
        name = "the state" if self.score is None else _name(self.score, "the score")
        return f"{name} {'>=' if self.below is None else '<='} {self._threshold:g}"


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
            self._check_own_score(self.model.start)
        if self.guide is not None:
            checks.function("guide", self.guide, "x", "t")

    def _check_own_score(self, state: Any) -> None:
        if self.score is None and not states.is_real(state):
            raise TypeError(f"give a score: a state of type {type(state).__name__} is not a real number")

    @property
    def _slack(self) -> float:
        """The share by which a barrier gives way, so that 0.7 + 0.1 reaches 0.8 in a `Jump` of tenths."""
        return _SUM_OF_FRACTIONS if isinstance(self.model, Jump) and self.model._has_fractions else 0.0

    @property
    def _target(self) -> float:
        return (target := super()._target) - self._slack * abs(target)

    @property
    def _horizon(self) -> float:
        """The clock at which the event is decided at the latest."""
        return math.inf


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
        elif self.before is not None and self._sign * checks.number("before", self.before) >= self._target:
            side = "under" if self.below is None else "over"
            raise ValueError(f"before must lie {side} the threshold {self._threshold:g}, not {self.before:g}")
        if self.within is not None and checks.number("within", self.within) < 0:
            raise ValueError(f"within must not be negative, but is {self.within!r}")
        if self.max_steps is not None:
            checks.count("max_steps", self.max_steps)

    @property
    def _horizon(self) -> float:
        if self.within is None:
            return math.inf
        clock = self.model._clock(self.within)
        return float(math.floor(clock)) if isinstance(self.model, Markov) else clock

    @property
    def _floor(self) -> float:
        """The score at or under which a path fails; no score is at or under NaN."""
        if self.before is None or callable(self.before):
            return math.nan
        return self._sign * float(self.before) + self._slack * abs(float(self.before))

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
        if isinstance(self.model, Markov) and not self._horizon.is_integer():
            raise ValueError(f"time={self.time:g} is not a whole number of steps of dt={self.model.dt:g}")

    @property
    def _horizon(self) -> float:
        return self.model._clock(float(self.time))

    def __str__(self) -> str:
        return f"{self._condition()} at time {self.time:g}"


@dataclass(frozen=True, eq=False)
class SteadyState(DynamicEvent):
    """The long-run share of time that the score spends past its threshold."""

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

    def __str__(self) -> str:
        return self._condition()


def _name(function: Callable[..., Any], otherwise: str) -> str:
    name = getattr(function, "__name__", "")
    return f"{name.lstrip('_')}(x)" if name.isidentifier() else otherwise
