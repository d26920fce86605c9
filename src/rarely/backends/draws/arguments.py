"""The arguments of `rng` methods: which Numba types they may have, and how arrays of them broadcast.

Numba's own `broadcast_to` and `broadcast_shapes` would add seconds to the compilation of a model.
"""

import functools
from typing import Any

import numpy as np
from numba import types
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import overload

from rarely.backends.llvm.arithmetic import INLINE as INLINE
from rarely.backends.llvm.arithmetic import inlined as inlined

inlined_overload = functools.partial(overload, jit_options=INLINE, strict=False)

REAL = (types.Integer, types.Float, types.Boolean)


def is_absent(kind: types.Type) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def is_size(kind: types.Type) -> bool:
    items = kind if isinstance(kind, types.BaseTuple) else [kind]
    return is_absent(kind) or all(isinstance(item, types.Integer) for item in items)


def is_array_like(kind: types.Type) -> bool:
    return isinstance(kind, types.BaseTuple | types.List) or (isinstance(kind, types.Array) and kind.ndim > 0)


def is_vector(kind: types.Type) -> bool:
    """A flat array, tuple or list of real numbers."""
    if isinstance(kind, types.BaseTuple):
        return len(kind) > 0 and all(isinstance(item, REAL) for item in kind)
    return is_array_like(kind) and getattr(kind, "ndim", 1) == 1 and isinstance(kind.dtype, REAL)


def suits(kind: types.Type, wanted: type) -> bool:
    """Whether a number of this type, or each number in it, can stand for a `wanted` one."""
    if isinstance(kind, types.BaseTuple):
        return all(suits(item, wanted) for item in kind)
    if is_array_like(kind):
        return suits(kind.dtype, wanted)
    if wanted is int and types.unliteral(kind) == types.uint64:  # might not fit a signed integer
        return False
    return isinstance(kind, (*REAL, types.Omitted, int, float))  # a default may come as its value


def whole(number: Any) -> Any:
    """A number as a 64-bit integer; a float is truncated, as NumPy does with counts and bounds."""


@inlined_overload(whole)
def _whole(number: types.Type) -> Any:
    def truncate(number: Any) -> Any:
        if not abs(number) < 2.0**63:
            raise ValueError("rng needs a whole number that fits in 64 bits, and got NaN or one too large")
        return np.int64(number)

    def widen(number: Any) -> Any:
        return np.int64(number)

    return truncate if isinstance(number, types.Float) else widen


def common_shape(first: Any, second: Any) -> Any:
    """The shape that two shapes broadcast to, provided that both then pass `check_fits`."""


@inlined_overload(common_shape)
def _common_shape(first: types.Type, second: types.Type) -> Any:
    def stretch_first(first: Any, second: Any) -> Any:
        for axis in range(len(second)):
            place = len(first) - len(second) + axis
            if first[place] == 1:
                first = tuple_setitem(first, place, second[axis])
        return first

    return stretch_first if len(first) >= len(second) else lambda first, second: common_shape(second, first)


@inlined
def check_fits(shape: tuple[int, ...], target: tuple[int, ...]) -> None:
    for axis in range(len(shape)):
        place = len(target) - len(shape) + axis
        if place < 0 or (shape[axis] != 1 and shape[axis] != target[place]):
            raise ValueError("rng needs parameters whose shapes broadcast with each other and to size")


@inlined
def element(array: np.ndarray, index: tuple[int, ...]) -> Any:
    """What stands at this index once the array is broadcast."""
    own = array.shape
    for axis in range(array.ndim):
        place = len(index) - array.ndim + axis
        own = tuple_setitem(own, axis, 0 if array.shape[axis] == 1 else index[place])
    return array[own]
