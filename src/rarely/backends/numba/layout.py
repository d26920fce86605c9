"""The machine type of a model's state, and the kit that handles it."""

import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numba.np.numpy_support import as_dtype, from_dtype

from rarely.backends.kit import Kit
from rarely.backends.numba import intrinsics
from rarely.backends.numba.functions import NotCompilable, inline
from rarely.backends.numba.intrinsics import holds_nan
from rarely.backends.numba.random import new_rng, seed_rng
from rarely.models import states


@dataclass(frozen=True)
class Layout:
    kind: Any  # the Numba type of a state
    shape: tuple[int, ...] = ()  # of an array state
    is_vector: bool = False  # that of a Diffusion or a Jump, which only our own code moves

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

    def soundness(self) -> Any:
        """(state) -> whether it is free of NaN."""
        size = math.prod(self.shape)

        def all_sound(x: Any) -> bool:
            sound = True
            for i in range(size):
                sound &= not holds_nan(x[i])
            return sound

        return inline(all_sound if self.is_vector else lambda x: not holds_nan(x))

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


def compiled_kit(layout: Layout, seen_as: Any, *, strict: bool = True) -> Kit:
    """The room of a loop holds two states: the current one, and the copy that is lent out."""
    read = intrinsics.reader(layout.kind, layout.stride, layout.shape)
    write = intrinsics.writer(layout.kind, layout.stride)
    if layout.is_vector:
        load, lend, adopt, write = _vector_access(layout, seen_as)
    elif layout.shape:
        load, lend, adopt = _array_access(layout, read, write)
    else:
        load, lend, adopt = _value_access(layout, read, strict)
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
        sqrt=intrinsics.sqrt,
        rint=intrinsics.rint,
        new_rng=new_rng,
        seed=_seed,
        add=intrinsics.add,
        peek=intrinsics.peek,
        strict=strict,
    )


def _value_access(layout: Layout, read: Any, strict: bool) -> tuple[Any, Any, Any]:
    convert = intrinsics.converter(layout.kind)

    def adopt(x: Any, y: Any, room: Any) -> Any:
        if strict and holds_nan(y):
            raise ValueError("it returned NaN")
        return convert(y)

    return inline(lambda batch, i, room: read(batch, i)), inline(lambda x, room: x), inline(adopt)


def _vector_access(layout: Layout, seen_as: Any) -> tuple[Any, Any, Any, Any]:
    """A bare pointer: an array, even one that owns nothing, brings calls that stop the vectoriser."""
    kind = types.CPointer(layout.kind.dtype)
    read, write = intrinsics.reader(kind, layout.stride, ()), intrinsics.writer(kind, layout.stride)
    show = intrinsics.reader(seen_as, layout.stride, layout.shape)
    load, lend = _copying(read, write, show)
    return load, lend, None, write


def _copying(read: Any, write: Any, show: Any) -> tuple[Any, Any]:
    def load(batch: Any, i: int, room: Any) -> Any:
        write(room, 0, read(batch, i))
        return read(room, 0)

    def lend(x: Any, room: Any) -> Any:
        write(room, 1, x)
        return show(room, 1)

    return inline(load), inline(lend)


def _array_access(layout: Layout, read: Any, write: Any) -> tuple[Any, Any, Any]:
    shape, size = layout.shape, math.prod(layout.shape)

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

    return *_copying(read, write, read), inline(adopt)


@inline
def _seed(rng: Any, key: Any, block: int) -> None:
    seed_rng(rng, key[0], key[1], block)


def _assign(floats: Any, offset: int, count: int, value: Any) -> None:
    """Copy in a number, a tuple, a list, an array, or rows of them. For compiled code only."""
    raise NotImplementedError


@overload(_assign, jit_options={"forceinline": True}, strict=False)
def _assign_by_type(floats: Any, offset: Any, count: Any, value: Any) -> Any:
    complaint = "it returned more or fewer numbers than the model needs"
    if isinstance(value, types.Number | types.Boolean):
        return lambda floats, offset, count, value: _assign(floats, offset, count, (value,))

    def from_tuple(floats: Any, offset: Any, count: Any, value: Any) -> None:
        if len(value) != count:
            raise ValueError(complaint)
        intrinsics.spread(floats, offset, value)

    if isinstance(value, types.BaseTuple) and all(
        isinstance(part, types.Number | types.Boolean) for part in value
    ):
        return from_tuple
    is_array = isinstance(value, types.Array)
    flatten = inline((lambda value: value.ravel()) if is_array else lambda value: np.array(value).ravel())

    def from_array(floats: Any, offset: Any, count: Any, value: Any) -> None:
        flat = flatten(value)
        if len(flat) != count:
            raise ValueError(complaint)
        for i in range(count):
            floats[offset + i] = flat[i]

    return from_array
