"""Keeping NumPy's linear algebra on one thread while compiled work has the cores.

The pilot's matrices are small, and the library's own threads would spin beside ours.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders: list[None] = []  # studies may overlap, and the last to end lifts the limit


@contextmanager
def on_one_thread() -> Iterator[None]:
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limit.close()


@cache
def _libraries() -> Any:
    return ThreadpoolController()
