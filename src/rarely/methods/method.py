"""What every method has, and the checks that several share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from rarely import checks
from rarely.factory import EngineFactory, Overrides
from rarely.models.dynamic import Diffusion, Jump, Markov
from rarely.models.inputs import Sampler, can_move
from rarely.problem import DynamicProblem, Kind, Problem, StaticProblem
from rarely.results.run import Run

MOST_PARTICLES = 10**8  # held at once; methods that work through chunks have no limit
DEEPEST_LOG = -500 * np.log(10)  # adaptive levels give up under this probability


@dataclass(frozen=True, repr=False)
class Method:
    """An algorithm with its settings."""

    particles: int

    _kinds: ClassVar[tuple[Kind, ...]]
    _least_particles: ClassVar[int] = 1
    _holds_all: ClassVar[bool] = True  # are all the particles in memory together?

    def __post_init__(self) -> None:
        self._set("particles", checks.count("particles", self.particles, self._least_particles))
        if self._holds_all and self.particles > MOST_PARTICLES:
            raise ValueError(
                f"particles must be at most {MOST_PARTICLES:,}: for more accuracy, make more runs"
            )

    def __repr__(self) -> str:
        fields = sorted(dataclasses.fields(self), key=lambda one: bool(one.kw_only))
        values = ((one.name, getattr(self, one.name)) for one in fields if one.repr)
        given = (f"{name}={_code(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check(self, problem: Any) -> None:
        """Refuse, before any work, an event that these settings do not fit."""
        if problem.kind not in self._kinds:
            kinds = " or ".join(kind.value for kind in self._kinds)
            raise TypeError(f"{type(self).__name__} is for {kinds} events, not for {problem.kind.value}")
        if getattr(self, "proposal", None) is not None and isinstance(problem, DynamicProblem):
            arguments = {Markov: ("x", "t", "rng"), Diffusion: ("x", "t"), Jump: ("x",)}.get(
                type(problem.model)
            )
            if arguments is None:
                raise TypeError(f"a {type(problem.model).__name__} cannot take a proposal")
            checks.function("proposal", self._overrides.proposal, *arguments)

    @property
    def _overrides(self) -> Overrides:
        return Overrides(proposal=getattr(self, "proposal", None))

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        """Settle, once for all runs, whatever must be learned from the model."""
        return self._run

    def _run(self, engine: Any) -> Run:
        raise NotImplementedError


@dataclass(frozen=True, repr=False)
class Hybrid(Method):
    """A method whose particles may move by a `proposal`, as in `ImportanceSampling`."""

    proposal: Any = field(default=None, kw_only=True)

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        if isinstance(problem, StaticProblem) and self.proposal is not None:
            raise TypeError("splitting a Static event takes no proposal: give it to ImportanceSampling")
        if (
            isinstance(problem, StaticProblem)
            and isinstance(problem.inputs, Sampler)
            and not can_move(problem.inputs)
        ):
            raise TypeError(
                f"{type(self).__name__} moves the inputs: give the Sampler a log_density or a kernel"
            )


@dataclass(frozen=True)
class Runner:
    """A method that is ready to make runs of one problem. It can be pickled, for workers."""

    method: Method
    particles: int
    holds_all: bool  # are all the particles in memory together?
    overrides: Overrides  # what its engines must be made with
    run: Callable[..., Run]


def check_method(method: Method, problem: Problem) -> None:
    """Refuse, before any work, a problem that the method's settings do not fit."""
    method._check(problem)


def overrides_of(method: Method | None) -> Overrides:
    return Overrides() if method is None else method._overrides


def prepare(method: Method, factory: EngineFactory) -> Runner:
    """Learn, once for all runs, whatever the method needs to know of the model."""
    return Runner(method, method.particles, method._holds_all, method._overrides, method._prepare(factory))


def ordered_levels(levels: Any) -> tuple[float, ...]:
    levels = checks.numbers("levels", levels)
    steps = np.diff(levels)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(f"levels must be sorted, with no repeats, toward the threshold, not {levels}")
    return levels


def heights(levels: tuple[float, ...], problem: Any) -> np.ndarray:
    """The intermediate levels as values of the guide. Without a guide, users give them as scores."""
    guided = problem.guide is not None
    values = np.array(levels) * (1.0 if guided else problem.sign)
    if (np.diff(values) <= 0).any():
        order = "increase" if guided or problem.sign > 0 else "decrease"
        raise ValueError(f"levels must {order}, toward the threshold, not {levels}")
    if guided:
        return values
    if (values > problem.sign * problem.threshold).any():
        raise ValueError(
            f"levels must not lie past the threshold {problem.threshold:g}, as {levels[-1]:g} does"
        )
    return values[values < problem.target]


def just_under(levels: Any) -> Any:
    """As `high`, this stops a particle whose guide is at the level too."""
    return np.nextafter(levels, -np.inf)


def _code(value: Any) -> str:
    name = getattr(value, "__name__", None)
    return name if callable(value) and isinstance(name, str) else repr(value)
