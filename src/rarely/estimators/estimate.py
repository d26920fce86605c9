"""The entry point."""

import time
import warnings
from typing import Any

from rarely import checks
from rarely.answers import Result
from rarely.errors import ReliabilityWarning
from rarely.estimators.resources import Resources, resources_for
from rarely.estimators.stopping import Goal
from rarely.estimators.study import Study
from rarely.events import Event, lower
from rarely.methods.method import Method, check_method
from rarely.parallel.progress import supervised

MOST_PATHS = 10**6


def estimate(
    event: Event,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    runs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    paths: int = 0,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result:
    """The probability of an event, with its interval.

    With no `method`, a pilot chooses and tunes one. Runs are made until the 95% interval is within
    `rtol` (by default 0.05) of the estimate, or there are exactly `runs` of them, or `max_calls` or
    `max_seconds` is spent; the seconds count from when the model has been compiled. `paths` is how many
    trajectories to keep.

    `workers` is a number of threads for a compiled model, and of processes for any other. `executor` is a
    Dask client or a `concurrent.futures.Executor`, and `workers` then says how many tasks it runs at once.
    `checkpoint` names a folder, from which the same call resumes. The same `seed` gives the same bits,
    whatever these three are.
    """
    began = time.perf_counter()
    if not isinstance(event, Event):
        raise TypeError(
            f"event must be an event such as Hitting(model, above=..., before=...), not {event!r}"
        )
    seed = checked_options(event, method, seed, progress)
    goal = Goal.checked(rtol, runs, max_calls, max_seconds)
    if (paths := checks.count("paths", paths, least=0)) > MOST_PATHS:
        raise ValueError(f"paths must be at most {MOST_PATHS:,}, not {paths:,}")
    with resources_for(event, method, seed, paths, workers, executor, checkpoint) as resources:
        study = resources.completed(lambda: _carried_out(event, method, goal, paths, resources, progress))
        result = study.result(resources.memory.earlier_seconds + time.perf_counter() - began)
    for warning in result.warnings:
        warnings.warn(warning, ReliabilityWarning, stacklevel=2)
    return result


def checked_options(event: Event, method: Any, seed: Any, progress: Any) -> int | None:
    """Returns the seed."""
    if method is not None:
        if not isinstance(method, Method):
            raise TypeError(
                f"method must be a method such as AdaptiveSplitting(1000), or None, not {method!r}"
            )
        check_method(method, lower(event))
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    return None if seed is None else checks.count("seed", seed, least=0)


def _carried_out(
    event: Event, method: Method | None, goal: Goal, paths: int, resources: Resources, progress: bool | None
) -> Study:
    study = Study(resources.factory(event, goal.max_calls), method, goal, paths, resources.memory)
    deaf = study.backend.mode == "compiled"
    supervised(
        study.carry_out, study.factory.monitor, max_seconds=goal.max_seconds, progress=progress, deaf=deaf
    )
    return study
