"""Solving variants of a question that has been answered, within what is left of its budget.

A variant is solved as any question is, so a check that is built on this needs to know nothing of the method.
"""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rarely.answers import Estimate, Result
from rarely.errors import ModelError, SlowModeNotice, WorkStopped
from rarely.estimators.options import Options
from rarely.estimators.resources import Resources
from rarely.estimators.stopping import Goal
from rarely.estimators.store import Tuner
from rarely.estimators.study import Study
from rarely.events import Event, lower
from rarely.factory import PREPARATION
from rarely.methods.method import Method, check_method
from rarely.parallel.progress import supervised
from rarely.smc.engine import Engine

_Made = TypeVar("_Made")
# (event, method, options, resources) -> the answer, and the seconds that count against `max_seconds`
Solve = Callable[[Any, Method | None, Options, Resources], tuple[Any, float]]

BIASES, HAZARD = range(2)  # each purpose has streams of its own
ROUGHEST = 0.2  # relative error; the logarithm of a rougher estimate is not near enough to normal
# In standard errors. Noise alone passes the first once in 20 looks, and then the second once in 400.
SUSPECT, SIGNIFICANT = 2.0, 3.0
FIRST_LOOK = 2.0  # times the answer's error, which takes a quarter of its paths
MOST_WORK = 4.0  # of one rerun, over the answer's own
_HARMLESS = frozenset({"budget", "time-step"})  # to the error bar


def solved(
    event: Event, method: Method | None, options: Options, resources: Resources, tuner: Tuner | None = None
) -> tuple[Result, float]:
    """The `Solve` of a probability."""
    goal = options.goal

    def finish() -> tuple[Result, float]:
        factory = resources.factory(event, goal.max_calls)
        study = Study(factory, method, goal, options.paths, resources.store(), tuner=tuner)
        began = time.perf_counter()
        supervised(study.run, factory.monitor, study.backend.mode, goal.max_seconds, options.progress)
        return study.result(resources.seconds), time.perf_counter() - began

    return resources.with_restarts(finish)


class Reading(NamedTuple):
    """The logarithm of an answer, or of the ratio of two, with its standard error."""

    log: float
    error: float
    is_sound: bool

    @classmethod
    def of(cls, answer: Result | Estimate) -> "Reading | None":
        with np.errstate(divide="ignore"):
            log = answer.log10 * math.log(10) if isinstance(answer, Result) else float(np.log(answer.value))
        if not (math.isfinite(log) and math.isfinite(error := float(answer.relative_error))):
            return None
        return cls(log, error, answer.flags <= _HARMLESS)

    def over(self, other: "Reading") -> "Reading":
        return Reading(self.log - other.log, math.hypot(self.error, other.error), self.is_sound)

    def exceeds(self, errors: float) -> bool:
        return abs(self.log) > errors * self.error


@dataclass
class Reruns:
    """`calls` and `seconds` begin at the answer's own. Reruns are not saved in a checkpoint."""

    solve: Solve
    options: Options
    resources: Resources
    purpose: int
    calls: int
    seconds: float
    last_method: Method | None = None  # that of the latest reading
    _made: int = 0

    @property
    def is_spent(self) -> bool:
        goal = self.options.goal
        return self.calls >= (goal.max_calls or math.inf) or self.seconds >= (goal.max_seconds or math.inf)

    def read(self, event: Event, method: Method | None, error: float, most_calls: float) -> Reading | None:
        """To about this relative error. None if the variant fails, or is never reached."""
        if self.is_spent:
            return None
        if method is not None:
            try:
                check_method(method, lower(event))
            except ValueError:  # it was tuned for the original
                method = None
        goal, began = self._goal(error, most_calls), time.perf_counter()
        try:
            with warnings.catch_warnings():  # of a variant, they would only puzzle the user
                warnings.simplefilter("ignore", SlowModeNotice)
                warnings.simplefilter("ignore", RuntimeWarning)
                answer, seconds = self.solve(
                    event, method, replace(self.options, goal=goal, paths=0), self._own()
                )
        except (ModelError, ValueError):  # its calls are unknown
            self.seconds += time.perf_counter() - began
            return None
        self.calls, self.seconds = self.calls + answer.calls, self.seconds + seconds
        self.last_method = answer.method
        return Reading.of(answer)

    def prepared(self, event: Event, work: Callable[[Engine], _Made], most_calls: float) -> _Made | None:
        """What plain simulation of a variant finds, or None if it fails."""
        if self.is_spent:
            return None
        goal = self._goal(ROUGHEST, most_calls)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowModeNotice)
            factory = self._own().factory(event, goal.max_calls)
            engine, began = factory.pilot_engine(PREPARATION), time.perf_counter()
        try:
            mode, progress = engine.backend.mode, self.options.progress
            return supervised(lambda: work(engine), factory.monitor, mode, goal.max_seconds, progress)
        except (ModelError, WorkStopped):
            return None
        finally:
            self.calls, self.seconds = self.calls + engine.calls, self.seconds + time.perf_counter() - began

    def _goal(self, error: float, most_calls: float) -> Goal:
        goal = self.options.goal
        calls = math.ceil(min(most_calls, (goal.max_calls or math.inf) - self.calls))
        seconds = goal.max_seconds and goal.max_seconds - self.seconds
        return Goal(math.expm1(2 * min(error, ROUGHEST)), None, max(calls, 1), seconds)

    def _own(self) -> Resources:
        self._made += 1
        seed = np.random.SeedSequence([self.resources.seed, self.purpose, self._made]).generate_state(
            1, np.uint64
        )
        return replace(self.resources, seed=int(seed[0]), checkpoint=None, began=time.perf_counter())
