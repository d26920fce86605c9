"""Ordinary threads around kernels that release the GIL.

Numba's own `parallel=True` aborts under concurrent callers or after a fork; these do not.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

_Answer = TypeVar("_Answer")
_Item = TypeVar("_Item")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(work: Callable[[], _Answer], threads: int) -> list[_Answer]:
    """Call `work` on this thread and on `threads - 1` others, and wait for them all."""
    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        mine = work()
    finally:
        others = [future for future in others if not future.cancel()]
        if others:
            wait(others)
    return [mine, *(future.result() for future in others)]


def mapped(function: Callable[[_Item], _Answer], items: Sequence[_Item], threads: int) -> list[_Answer]:
    """The answers in the order of the items, each made by whichever thread is free."""
    answers, waiting = dict[int, _Answer](), iter(list(enumerate(items)))

    def work() -> None:
        for place, item in waiting:
            answers[place] = function(item)

    on_threads(work, max(min(threads, len(items)), 1))
    return [answers[place] for place in range(len(items))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child inherits no threads."""
    return ThreadPoolExecutor(max(32, cores()), thread_name_prefix="rarely")
