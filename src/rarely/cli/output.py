"""Standard output that holds strict JSON and nothing else."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np


def as_json(value: Any) -> str:
    """JSON has no infinity and no NaN, so they become null. A complex number becomes a pair."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    match value:
        case None | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else None
        case complex():
            return _plain([value.real, value.imag])
        case list() | tuple():
            return [_plain(part) for part in value]
        case dict():
            return {str(key): _plain(part) for key, part in value.items()}
    return repr(value)


@contextmanager
def diverted(wanted: bool) -> Iterator[None]:
    """Send standard output to standard error: Python's, and that of compiled code and child processes."""
    if not wanted:
        yield
        return
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
