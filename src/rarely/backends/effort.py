"""Spending next to nothing on a check of a cheap model, and only a few calls on that of a costly one."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")


def affordable(items: Iterable[_Item], seconds: float, least: int = 1) -> Iterator[_Item]:
    """The first items, as many as the caller can deal with in this time.

    Each is priced as the quickest so far, so that a first call that compiles, or a busy machine, cuts
    nothing short.
    """
    quickest = math.inf
    for done, item in enumerate(items):
        if done >= least and done and (done + 1) * quickest > seconds:
            return
        began = time.perf_counter()
        yield item
        quickest = min(quickest, time.perf_counter() - began)
