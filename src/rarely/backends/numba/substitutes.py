"""Plain loops in the place of library functions whose Numba versions are slow on a short vector.

Each serves the usual arguments, and hands any others to the function that it stands for.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from rarely.backends import intrinsics

_INLINE: dict[str, Any] = {"jit_options": {"forceinline": True}, "strict": False}


def substitute_for(value: object) -> Any:
    """The value itself, if it has none."""
    return next((ours for theirs, ours in _SUBSTITUTES if value is theirs), value)


def norm(x: Any, ord: Any = None) -> Any:
    return np.linalg.norm(x, ord)


def roll(a: Any, shift: Any) -> Any:
    return np.roll(a, shift)


def _is_vector(kind: types.Type) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 1


@overload(norm, **_INLINE)
def _norm(x: Any, ord: Any = None) -> Any:
    """The root of the sum of squares, as in NumPy. Numba calls BLAS."""
    if not (_is_vector(x) and x.dtype == types.float64 and (ord is None or isinstance(ord, types.NoneType))):
        return lambda x, ord=None: np.linalg.norm(x, ord)

    def euclidean(x: Any, ord: Any = None) -> float:
        squares = 0.0
        for i in range(len(x)):
            squares += x[i] * x[i]
        return intrinsics.sqrt(squares)  # type: ignore[no-any-return]

    return euclidean


@overload(roll, **_INLINE)
def _roll(a: Any, shift: Any) -> Any:
    """Numba takes a remainder for each entry."""
    if not (_is_vector(a) and isinstance(shift, types.Integer)):
        return lambda a, shift: np.roll(a, shift)

    def rolled(a: Any, shift: Any) -> Any:
        count = len(a)
        moved, places = np.empty(count, a.dtype), np.int64(shift) % max(count, 1)
        for i in range(places):
            moved[i] = a[count - places + i]
        for i in range(count - places):
            moved[places + i] = a[i]
        return moved

    return rolled


_SUBSTITUTES = ((math.sqrt, intrinsics.sqrt), (np.linalg.norm, norm), (np.roll, roll))
