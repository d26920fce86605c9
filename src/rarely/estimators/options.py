"""The options that all estimators share, and their validation. `estimate` documents each."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rarely import checks
from rarely.estimators.stopping import DEFAULT_RTOL, MOST_RUNS, Goal
from rarely.events import Event, lower
from rarely.methods.method import Method, check_method
from rarely.parallel.executors import Executor

MOST_PATHS = 10**6
MOST_WORKERS = 1024  # on this machine; an executor may have any number


@dataclass(frozen=True)
class Options:
    goal: Goal
    seed: int | None
    paths: int
    workers: int | None
    executor: Executor | None
    checkpoint: Path | None
    progress: bool | None


def checked_options(event: Event, method: Method | None, **options: Any) -> Options:
    """Refuses, before any work, a wrong option or a method that does not fit the event."""
    if not isinstance(event, Event):
        raise TypeError(
            "event must be an event such as Hitting(model, above=..., before=...) or "
            f"Static(inputs, score, above=...), not {event!r}"
        )
    if isinstance(method, Method):
        check_method(method, lower(event))
    return checked_work(method, **options)


def checked_work(
    method: Method | None,
    *,
    rtol: float | None,
    runs: int | None,
    max_calls: int | None,
    max_seconds: float | None,
    seed: int | None,
    workers: int | None,
    executor: Executor | None,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None = None,
    paths: int = 0,
) -> Options:
    """The same where there is no event yet."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be a method such as AdaptiveSplitting(1000), or None, not {method!r}")
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    seed = None if seed is None else checks.count("seed", seed, least=0)
    goal = _goal(rtol, runs, max_calls, max_seconds)
    if (paths := checks.count("paths", paths, least=0)) > MOST_PATHS:
        raise ValueError(f"paths must be at most {MOST_PATHS:,}, not {paths:,}")
    return Options(goal, seed, paths, _workers(workers, executor), executor, _folder(checkpoint), progress)


def _goal(rtol: float | None, runs: int | None, max_calls: int | None, max_seconds: float | None) -> Goal:
    if runs is None:
        rtol = DEFAULT_RTOL if rtol is None else checks.fraction("rtol", rtol)
    elif rtol is not None:
        raise ValueError("give rtol= or runs=, not both: with runs=, rtol would be ignored")
    elif (runs := checks.count("runs", runs)) > MOST_RUNS:
        raise ValueError(f"runs must be at most {MOST_RUNS:,}, not {runs:,}: use more particles")
    calls = None if max_calls is None else checks.count("max_calls", max_calls)
    seconds = None if max_seconds is None else checks.positive("max_seconds", max_seconds)
    return Goal(rtol, runs, calls, seconds)


def _workers(workers: int | None, executor: Executor | None) -> int | None:
    workers = None if workers is None else checks.count("workers", workers)
    if executor is None:
        if workers is not None and workers > MOST_WORKERS:
            raise ValueError(
                f"workers must be at most {MOST_WORKERS:,}, not {workers:,}: for more, give an executor"
            )
    elif isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a dask.distributed.Client, not {executor!r}"
        )
    return workers


def _folder(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must be the name of a folder, not {checkpoint!r}")
    return Path(checkpoint).expanduser().absolute()
