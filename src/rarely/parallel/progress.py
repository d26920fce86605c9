"""Watching work while it runs: the time limit, the progress bar, and Ctrl-C."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext
from typing import Any, TypeVar

from rarely.parallel.linear_algebra import on_one_thread
from rarely.smc.engine import Monitor

_Answer = TypeVar("_Answer")
_TICK = 0.05
_QUIET = 2.0  # seconds before a bar appears unasked


def supervised(
    work: Callable[[], _Answer],
    monitor: Monitor,
    *,
    max_seconds: float | None,
    progress: bool | None,
    deaf: bool,
) -> _Answer:
    """Compiled loops are `deaf` to Ctrl-C, so they run on another thread while this one listens."""
    done = threading.Event()
    answer: Future[_Answer] = Future()

    def attend() -> None:
        began, bar = time.perf_counter(), None
        shown = _is_watched() if progress is None else progress
        try:
            while not done.wait(_TICK):
                elapsed = time.perf_counter() - began
                if max_seconds is not None and elapsed > max_seconds:
                    monitor.stop()
                if shown and (progress or elapsed > _QUIET):
                    bar = _updated(bar, monitor)
        finally:
            if bar is not None:
                bar.close()

    def labour() -> None:
        try:
            with on_one_thread() if deaf else nullcontext():
                answer.set_result(work())
        except BaseException as error:
            answer.set_exception(error)
        finally:
            done.set()

    here, there = (attend, labour) if deaf else (labour, attend)
    other = threading.Thread(target=there, name="rarely", daemon=True)
    other.start()
    try:
        here()
    except BaseException:
        monitor.stop()
        raise
    finally:
        other.join(0.7)
    return answer.result()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _updated(bar: Any, monitor: Monitor) -> Any:
    if bar is None:
        from tqdm import tqdm

        bar = tqdm(
            unit=" calls", unit_scale=True, leave=False, initial=monitor.calls, miniters=0, smoothing=0.05
        )
    bar.total = monitor.expected_calls and max(monitor.expected_calls, monitor.calls)
    bar.set_postfix_str(monitor.status, refresh=False)
    bar.update(monitor.calls - bar.n)
    return bar
