"""The best of several timings, and the peak of memory, of a whole `estimate`."""

import gc
import os
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import rarely

REPEATS = 5


def best(work: Callable[[], int], repeats: int = REPEATS) -> tuple[float, int]:
    """The least seconds that some work takes, and the count that it returns. Noise only ever adds time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        count = work()
        times.append(time.perf_counter() - began)
    return min(times), count


def seconds_each(work: Callable[[], int], repeats: int = REPEATS) -> float:
    seconds, count = best(work, repeats)
    return seconds / count


def in_turn(*works: Callable[[], int], repeats: int = 2 * REPEATS) -> list[float]:
    """`seconds_each` of several kinds of work. They take turns, so that a slow spell hits them all."""
    rounds = [[seconds_each(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def one_run(event: Any, method: Any, workers: int = 1) -> Callable[[], int]:
    """Work that returns its calls."""
    return lambda: rarely.estimate(event, method, runs=1, seed=1, workers=workers, progress=False).calls


def peak_bytes(work: Callable[[], int]) -> int:
    """Of NumPy's and Python's memory, for work that is already compiled."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_bytes() -> int:
    """Of this process, with its machine code, which `tracemalloc` does not see. Linux only."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
