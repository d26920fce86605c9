"""Ctrl-C and SIGTERM during a study: it unwinds, so that runs are saved, programs ended and folders removed.

A handler can only raise, and Python drops what is raised in a finalizer or in a callback from C, such as
those of the compiler. So the signal is repeated until its exception is seen on its way out.
"""

import _thread
import atexit
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from rarely.models.executables.commands import end_all_programs

_DEFAULTS: dict[int, Callable[[int, FrameType | None], object] | int] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_TERMINATED = 128 + signal.SIGTERM  # the exit code
_REPEAT_EVERY = 0.05  # seconds
_POOL_PATIENCE, _EXIT_PATIENCE = 2.0, 30.0  # seconds, for a pool's tasks and for the exit handlers


@contextmanager
def unwound_by_signals(executor: object = None) -> Iterator[None]:
    """Ctrl-C leaves this block as KeyboardInterrupt. SIGTERM unwinds it, and then ends the process.

    A signal for which the user has set a handler is left to that.
    """
    numbers = [number for number, default in _DEFAULTS.items() if signal.getsignal(number) == default]
    if threading.current_thread() is not threading.main_thread() or not numbers:
        yield
        return
    listener = _Listener()
    try:
        for number in numbers:
            signal.signal(number, listener.handle)
        yield
    finally:
        listener.is_closed = True
        listener.join()
        if signal.SIGTERM not in listener.received:
            for number in numbers:
                signal.signal(number, _DEFAULTS[number])
        if signal.SIGTERM in listener.received:
            _end_process(executor)
        if listener.received and not listener.is_unwinding():
            raise KeyboardInterrupt


class _Listener:
    def __init__(self) -> None:
        self.received: set[int] = set()
        self.is_closed = False
        self._process, self._is_repeat = os.getpid(), False
        self._earlier_error = sys.exception()  # the study may be made in an `except` block
        self._news: queue.SimpleQueue[None] = queue.SimpleQueue()  # unlike a lock, safe in a handler
        self._repeater = threading.Thread(target=self._repeat, name="rarely-signals", daemon=True)
        self._repeater.start()

    def handle(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._process:  # a worker that an executor forked meanwhile
            if number == signal.SIGINT:
                raise KeyboardInterrupt
            end_all_programs()
            os._exit(_TERMINATED)
        # Only a second Ctrl-C from the user may cut the clean-up short.
        insists = number == signal.SIGINT and not self._is_repeat
        self._is_repeat = False
        self.received.add(number)
        self._news.put(None)
        if not self.is_closed and (insists or not self.is_unwinding()):
            raise SystemExit(_TERMINATED) if signal.SIGTERM in self.received else KeyboardInterrupt

    def is_unwinding(self) -> bool:
        error = sys.exception()
        while error is not None and error is not self._earlier_error:
            if isinstance(error, KeyboardInterrupt | SystemExit):
                return True
            error = error.__context__
        return False

    def join(self) -> None:
        self._news.put(None)
        self._repeater.join()

    def _repeat(self) -> None:
        while not self.is_closed:
            try:
                self._news.get(timeout=_REPEAT_EVERY if self.received else None)
            except queue.Empty:
                self._is_repeat = True
                _interrupt_main_thread(max(self.received))


def _interrupt_main_thread(number: int) -> None:
    if hasattr(signal, "pthread_kill"):  # a real signal also ends a wait
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        _thread.interrupt_main(signal.Signals(number))


def _end_process(executor: object) -> NoReturn:
    """SystemExit would not do: a host such as pytest or IPython catches it and goes on."""
    try:
        deadline = threading.Timer(_EXIT_PATIENCE, os._exit, (_TERMINATED,))
        deadline.start()
        end_all_programs()
        if isinstance(executor, ProcessPoolExecutor):
            _end_pool(executor)
        atexit._run_exitfuncs()  # these remove the temporary folders
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
    finally:
        os._exit(_TERMINATED)


def _end_pool(pool: ProcessPoolExecutor) -> None:
    """Its processes would wait for ever for a parent that is gone."""
    processes = list((pool._processes or {}).values())
    pool.shutdown(wait=False, cancel_futures=True)
    deadline = time.monotonic() + _POOL_PATIENCE
    for process in processes:
        process.join(max(deadline - time.monotonic(), 0))
        process.terminate()
