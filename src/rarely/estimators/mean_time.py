"""The entry point for the mean time until a threshold is first reached."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rarely.answers import Estimate
from rarely.errors import ReliabilityWarning
from rarely.estimators.estimate import checked_options
from rarely.estimators.first_passage.study import FirstPassageStudy
from rarely.estimators.resources import resources_for
from rarely.estimators.stopping import Goal
from rarely.events import Passage
from rarely.methods.method import Method, overrides_of
from rarely.models.dynamic import Model


def mean_time(
    model: Model,
    score: Callable[..., Any] | None = None,
    *,
    above: float | None = None,
    below: float | None = None,
    guide: Callable[..., Any] | None = None,
    method: Method | None = None,
    rtol: float | None = None,
    runs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean time, from the model's start, until the score first reaches its threshold.

    A time that is not long comes from whole paths, as it does with `method=MonteCarlo(...)`. A long one
    comes from the chance that an excursion from the model's usual states hits before it returns, for which
    `method` may be any splitting method of a `Hitting` event. `max_steps` raises the limit on the length of
    a path or an excursion. The other options are those of `estimate`.
    """
    began = time.perf_counter()
    event = Passage(model, score, above=above, below=below, guide=guide, max_steps=max_steps)
    seed = checked_options(event, method, seed, progress)
    if overrides_of(method).proposal is not None:
        raise TypeError("mean_time takes no proposal: its cycles must move as the model does")
    goal = Goal.checked(rtol, runs, max_calls, max_seconds)
    with resources_for(event, method, seed, 0, workers, executor, checkpoint) as resources:
        resources.memory.rtol = goal.rtol
        found = resources.completed(
            lambda: FirstPassageStudy(event, method, goal, resources, progress).estimate()
        )
        found = replace(found, seconds=resources.memory.earlier_seconds + time.perf_counter() - began)
    for warning in found.warnings:
        warnings.warn(warning, ReliabilityWarning, stacklevel=2)
    return found
