"""What happens on a worker: a task calls one method of an object that was broadcast."""

import os
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rarely.errors import ModelError
from rarely.flags import Doubt, gathered_doubts
from rarely.io.serialization import opened, pack, unpack
from rarely.models.executables.folders import disown
from rarely.models.inputs.optional import advice_on

_MOST_BROADCASTS = 8
_LOOK_EVERY = 0.25  # seconds, for the file that says to stop
_broadcasts: dict[str, tuple[bytes, threading.local]] = {}


class Reply(NamedTuple):
    data: bytes
    seconds: float
    failed: bool = False
    doubts: tuple[Doubt, ...] = ()


class WorkerTraceback(Exception):
    """Where, on a worker, an error was raised."""


def serve(token: str, broadcast: bytes | None, request: bytes, stop_file: str, nonce: int) -> Reply | None:
    """None asks for the broadcast. The `nonce` keeps an executor from taking two tasks for one."""
    if (arrived := _broadcasts.get(token)) is None:
        if broadcast is None:
            return None
        arrived = _broadcasts.setdefault(token, (broadcast, threading.local()))
        for old in list(_broadcasts)[:-_MOST_BROADCASTS]:
            _broadcasts.pop(old, None)
    known: list[Any] = []
    halt, done = np.zeros(1, np.int64), threading.Event()
    threading.Thread(target=_listen, args=(stop_file, halt, done), daemon=True).start()
    try:
        contents, known = _own_copy(*arrived)
        name, arguments = unpack(request, known)
        began = time.perf_counter()
        with gathered_doubts() as doubts:
            answer = getattr(contents, name)(*arguments, halt)
        seconds = time.perf_counter() - began
        data, folders = pack(answer, known)
    except Exception as error:
        return Reply(_packed_error(error, known), 0.0, failed=True)
    finally:
        done.set()
    for folder in folders:
        disown(folder)
    return Reply(data, seconds, doubts=tuple(doubts.values()))


def raised(reply: Reply, known: Sequence[Any]) -> BaseException:
    """The error of a failed task, with its cause, and the worker's traceback under both."""
    error, cause, text = unpack(reply.data, known)
    error.__cause__ = cause
    (cause or error).__cause__ = WorkerTraceback(f"\n{text}")
    return error


def _own_copy(broadcast: bytes, local: threading.local) -> tuple[Any, list[Any]]:
    """One for each thread, since a simulator seldom expects to be shared."""
    if not hasattr(local, "copy"):
        try:
            local.copy = opened(broadcast)
        except Exception as error:
            raise ModelError(
                f"a worker could not load the model: {type(error).__name__}: {error}. "
                "It needs the same Python and the same packages as this process." + advice_on(error)
            ) from error
    return local.copy


def _listen(stop_file: str, halt: np.ndarray, done: threading.Event) -> None:
    while not done.wait(_LOOK_EVERY):
        if os.path.exists(stop_file):
            halt[0] = 1


def _packed_error(error: Exception, known: Sequence[Any]) -> bytes:
    """Not every exception survives pickling."""
    text = "".join(traceback.format_exception(error))
    for cause in (error.__cause__, None):
        with suppress(Exception):
            unpack(data := pack((error, cause, text), known)[0], known)
            return data
    return pack((ModelError(f"{type(error).__name__}: {error}"), None, text))[0]
