"""Worker processes on this machine, each fed through its own pipes by its own thread.

Workers never run the user's script again, one that dies takes only its own task with it, and all end with
their programs when their parent does, however it ends. `ProcessPoolExecutor` gives none of the three.

loky (3.7) gives only the first. When one of its workers dies, the whole pool breaks and every task under way
is lost, so a death cannot be laid on the task that caused it. After `kill -9` of the parent, its workers and
the programs that they started keep running. To mend both would take a pool for each worker and a watchdog in
each, which is most of this module, and a task's round trip through loky takes over twice as long.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any

from rarely.errors import ModelError
from rarely.models.executables.commands import ending

_TRIES = 3
_GRACE = 2.0  # seconds that a worker has, to end the programs that it started
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import work; work()"


class Processes:
    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="rarely-worker")
        self._idle: queue.SimpleQueue[_Child] = queue.SimpleQueue()
        self._children: list[_Child] = []
        self._lock, self._closed = threading.Lock(), False

    def submit(self, function: Callable[..., Any], /, *arguments: object) -> Future[Any]:
        return self._threads.submit(self._call, function, arguments)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for child in self._children:
            child.process.terminate()
        deadline = time.monotonic() + _GRACE
        for child in self._children:
            child.end(deadline - time.monotonic())

    def _call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        for _ in range(_TRIES):
            child = self._free_child()
            try:
                child.send((function, arguments))
                answer = pickle.load(child.replies)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                child.end(_GRACE)
            else:
                self._idle.put(child)
                return answer
        raise ModelError(
            f"{_TRIES} worker processes died on one task, and the last {ending(child.process.returncode)}. "
            "The model may crash or exit, or need more memory than there is."
        )

    def _free_child(self) -> "_Child":
        with self._lock:
            if self._closed:
                raise RuntimeError("the workers have been ended")
            while not self._idle.empty():
                if (child := self._idle.get()).process.poll() is None:
                    return child
            self._children.append(_Child())
            return self._children[-1]


class _Child:
    def __init__(self) -> None:
        # In a session of its own, so that Ctrl-C reaches the parent alone.
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self.replies: Any = self.process.stdout

    def send(self, message: object) -> None:
        _send(message, self.process.stdin)

    def end(self, patience: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(patience, 0.0))
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()


def work() -> None:
    """The main loop of a worker. What the model prints goes to stderr, and it reads no input."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(requests, inbox), daemon=True).start()
    try:
        while True:
            function, arguments = inbox.get()
            _send(function(*arguments), replies)
    finally:
        sys.stdout.flush()
        os._exit(1)


def _receive(requests: IO[bytes], inbox: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:  # the parent is gone
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
            time.sleep(_GRACE)
        os._exit(1)


def _send(message: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message, protocol=5))
    pipe.flush()
