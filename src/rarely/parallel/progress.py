"""Supervising work while it runs: the time limit, the progress bar, and Ctrl-C."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import ThreadpoolController

from rarely.jit import working_time
from rarely.smc.engine import Monitor

if TYPE_CHECKING:
    from tqdm import tqdm

_Answer = TypeVar("_Answer")
_TICK = 0.05
_QUIET = 2.0  # seconds before a bar appears unasked

_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_holders: list[None] = []  # studies may overlap, and the last to end lifts the limit


class Progress:
    """One bar for a call that makes many studies. Each shows its own status beside it."""

    def __init__(self, total: int | None, unit: str, progress: bool | None) -> None:
        self._total, self._unit, self._done, self._place = total, unit, 0, ""
        is_shown = _is_interactive() if progress is None else progress
        self._due = time.perf_counter() + _QUIET * (not progress) if is_shown else math.inf
        self._bar: tqdm | None = None

    def begin(self, place: str) -> None:
        self._place = place
        self.show()
        if self._bar is not None:  # a model that is being compiled sends no news
            self._bar.refresh()

    def advance(self) -> None:
        self._done += 1
        self.show()

    def show(self, status: str = "") -> None:
        if time.perf_counter() < self._due:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, unit=self._unit, leave=False, initial=self._done, miniters=0)
        self._bar.set_postfix_str(f"{self._place} {status}".strip(), refresh=False)
        self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        self._due = math.inf
        if self._bar is not None:
            self._bar.close()


_overall: ContextVar[Progress | None] = ContextVar("overall", default=None)


@contextmanager
def one_bar(total: int | None, unit: str, progress: bool | None) -> Iterator[Progress]:
    """Meanwhile, no study shows a bar of its own."""
    token = _overall.set(overall := Progress(total, unit, progress))
    try:
        yield overall
    finally:
        _overall.reset(token)
        overall.close()


def supervised(
    work: Callable[[], _Answer], monitor: Monitor, mode: str, max_seconds: float | None, progress: bool | None
) -> _Answer:
    """Compiled loops do not see Ctrl-C, so in that `mode` they run on another thread while this one waits."""
    is_compiled, done, overall = mode == "compiled", threading.Event(), _overall.get()
    answer: Future[_Answer] = Future()

    def supervise() -> None:
        began, working_since, bar = time.perf_counter(), working_time(), None
        shown = _is_interactive() if progress is None else progress
        try:
            while not done.wait(_TICK):
                elapsed = time.perf_counter() - began
                if max_seconds is not None and working_time() - working_since > max_seconds:
                    monitor.stop()
                if overall is not None:
                    overall.show(monitor.status)
                elif shown and (progress or elapsed > _QUIET):
                    bar = _updated(bar, monitor)
        finally:
            if bar is not None:
                bar.close()

    def compute() -> None:
        try:
            with _single_threaded_blas() if is_compiled else nullcontext():
                answer.set_result(work())
        except BaseException as error:
            answer.set_exception(error)
        finally:
            done.set()

    here, there = (supervise, compute) if is_compiled else (compute, supervise)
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


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _updated(bar: "tqdm | None", monitor: Monitor) -> "tqdm":
    if bar is None:
        from tqdm import tqdm

        bar = tqdm(
            unit=" calls", unit_scale=True, leave=False, initial=monitor.calls, miniters=0, smoothing=0.05
        )
    bar.total = monitor.expected_calls and max(monitor.expected_calls, monitor.calls)
    bar.set_postfix_str(monitor.status, refresh=False)
    bar.update(monitor.calls - bar.n)
    return bar


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """The pilot's matrices are small, and the threads of NumPy's linear algebra would spin beside ours."""
    with _blas_lock:
        if not _blas_holders:
            _blas_limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _blas_holders.append(None)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_holders.pop()
            if not _blas_holders:
                _blas_limit.close()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
