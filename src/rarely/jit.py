"""Compiling the package's own loops, which depend on no model and so can be cached on disk."""

from collections.abc import Callable
from typing import Any

import numba


def cached(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and keep the machine code for later processes."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to write the cache to
        return numba.njit(**options)(function)
