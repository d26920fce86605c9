"""The machine type of a model's state, and the kit that handles it."""

import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numba.np.numpy_support import as_dtype, from_dtype

from rarely.engines.compiled import intrinsics
from rarely.engines.compiled.functions import NotCompilable, inline
from rarely.engines.compiled.intrinsics import holds_nan
from rarely.engines.compiled.rng import new_rng, seed_rng
from rarely.engines.kit import Kit
from rarely.models import states


@dataclass(frozen=True)
class Layout:
    kind: Any  # the Numba type of a state
    shape: tuple[int, ...] = ()  # of an array state

    @classmethod
    def of(cls, state: Any) -> "Layout":
        if states.is_array(state) and state.ndim and state.dtype != np.float16:
            return cls(types.Array(from_dtype(state.dtype), state.ndim, "C"), state.shape)
        if states.is_number(state) or states.is_tuple(state):
            return cls(numba.typeof(state))
        raise NotCompilable(f"the state is a {type(state).__name__}, not a number, tuple of numbers or array")

    @property
    def dtype(self) -> np.dtype:
        if isinstance(self.kind, types.BaseTuple):
            return np.dtype([("", as_dtype(field)) for field in self.kind], align=True)
        return as_dtype(getattr(self.kind, "dtype", self.kind))

    @property
    def stride(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    def empty(self, count: int) -> np.ndarray:
        return np.empty((count, *self.shape), self.dtype)

    def widened(self, name: str, returned: Any) -> "Layout":
        """A layout that also holds what a function returns: an integer start may lead to floats."""
        kind, returned = self.kind, types.unliteral(returned)
        if self.shape and isinstance(returned, types.Array) and returned.ndim == kind.ndim:
            return Layout(kind.copy(dtype=_wider(name, kind.dtype, returned.dtype)), self.shape)
        if (
            isinstance(kind, types.BaseTuple)
            and isinstance(returned, types.BaseTuple)
            and len(kind) == len(returned)
        ):
            fields = [_wider(name, *pair) for pair in zip(kind, returned, strict=True)]
            return Layout(types.BaseTuple.from_types(fields, getattr(kind, "instance_class", None)))
        return Layout(_wider(name, kind, returned))

    def seen_as(self, example: Any) -> Any:
        """The type in which the functions of a Diffusion or a Jump get its vector."""
        if states.is_number(example):
            return self.kind.dtype
        if isinstance(example, tuple):
            named = type(example) if hasattr(example, "_fields") else None
            return types.BaseTuple.from_types([self.kind.dtype] * len(example), named)
        return self.kind


def _wider(name: str, held: Any, returned: Any) -> Any:
    returned = types.unliteral(returned)
    if not all(isinstance(kind, types.Number | types.Boolean) for kind in (held, returned)):
        raise NotCompilable(f"{name} returns {returned}, but the state is {held}")
    return from_dtype(np.result_type(as_dtype(held), as_dtype(returned)))


def compiled_kit(layout: Layout, seen_as: Any) -> Kit:
    """The room of a loop holds two states: the current one, and the copy that is lent out."""
    read = intrinsics.reader(layout.kind, layout.stride, layout.shape)
    write = intrinsics.writer(layout.kind, layout.stride)
    load, lend, adopt = (
        _array_access(layout, seen_as, read, write) if layout.shape else _value_access(layout, read)
    )
    return Kit(
        inline=inline,
        constant=np.array,
        pointer=intrinsics.pointer,
        scratch=intrinsics.stack_floats,
        room=intrinsics.room_for(2 * layout.stride),
        load=load,
        store=write,
        note=inline(lambda work, x: write(work, 0, x)),
        lend=lend,
        adopt=adopt,
        assign=_assign,
        real=intrinsics.real,
        new_rng=new_rng,
        seed=_seed,
        add=intrinsics.add,
        peek=intrinsics.peek,
    )


def _value_access(layout: Layout, read: Any) -> tuple[Any, Any, Any]:
    convert = intrinsics.converter(layout.kind)

    def adopt(x: Any, y: Any, room: Any) -> Any:
        if holds_nan(y):
            raise ValueError("it returned NaN")
        return convert(y)

    return inline(lambda batch, i, room: read(batch, i)), inline(lambda x, room: x), inline(adopt)


def _array_access(layout: Layout, seen_as: Any, read: Any, write: Any) -> tuple[Any, Any, Any]:
    shape, size = layout.shape, math.prod(layout.shape)
    show = intrinsics.reader(seen_as, layout.stride, shape)

    def load(batch: Any, i: int, room: Any) -> Any:
        write(room, 0, read(batch, i))
        return read(room, 0)

    def lend(x: Any, room: Any) -> Any:
        write(room, 1, x)
        return show(room, 1)

    def adopt(x: Any, y: Any, room: Any) -> Any:
        if y.shape != shape:
            raise ValueError("it returned an array of another shape than the state")
        spare = read(room, 1)  # y may be a view of x, in another order
        copy, flat, found = intrinsics.pointer(spare), y.flat, False
        for i in range(size):
            copy[i] = flat[i]
            found |= holds_nan(flat[i])
        if found:
            raise ValueError("it returned NaN")
        write(room, 0, spare)
        return read(room, 0)

    return inline(load), inline(lend), inline(adopt)


@inline
def _seed(rng: Any, key: Any, block: int) -> None:
    seed_rng(rng, key[0], key[1], block)


def _assign(floats: Any, offset: int, count: int, value: Any) -> None:
    """Copy in a number, a tuple, a list, an array, or rows of them. For compiled code only."""
    raise NotImplementedError


@overload(_assign, jit_options={"forceinline": True})
def _assign_by_type(floats: Any, offset: Any, count: Any, value: Any) -> Any:
    complaint = "it returned more or fewer numbers than the model needs"
    if isinstance(value, types.BaseTuple) and all(
        isinstance(part, types.Number | types.Boolean) for part in value
    ):
        as_floats = intrinsics.converter(types.UniTuple(types.float64, len(value)))
        flatten = inline(lambda value: as_floats(value))
    elif isinstance(value, types.Number | types.Boolean):
        flatten = inline(lambda value: (intrinsics.real(value),))
    elif isinstance(value, types.Array):
        flatten = inline(lambda value: value.ravel())
    else:
        flatten = inline(lambda value: np.array(value).ravel())

    def assign(floats: Any, offset: Any, count: Any, value: Any) -> None:
        flat = flatten(value)
        if len(flat) != count:
            raise ValueError(complaint)
        for i in range(count):
            floats[offset + i] = flat[i]

    return assign
