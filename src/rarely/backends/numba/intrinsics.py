"""Machine instructions that Numba has no words for.

The loop works on raw pointers: an array that passes through it would be reference-counted, with an
atomic instruction each time.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np import arrayobj

_IN_REGISTERS = 64  # bytes
_ON_STACK = 2048  # bytes; the compiler can keep a small stack buffer in registers


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def pointers(_: Any, arrays: Any) -> Any:
    kind = types.BaseTuple.from_types([types.CPointer(array.dtype) for array in arrays])

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        starts = [context.make_array(array)(context, builder, value).data for array, value in values]
        return context.make_tuple(builder, kind, starts)

    return kind(arrays), emit


@intrinsic
def add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(arguments[0], [arguments[1]]), arguments[2], "monotonic")

    return types.int64(counters, types.int64, types.int64), emit


@intrinsic
def peek(_: Any, flags: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(builder.gep(arguments[0], [arguments[1]]), "monotonic", 8)

    return types.int64(flags, types.int64), emit


@intrinsic
def real(_: Any, value: Any) -> Any:
    return types.float64(types.float64), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The instruction itself. Numba calls the C library's function, which stops the vectoriser."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), arguments)

    return types.float64(types.float64), emit


@intrinsic
def rint(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.rint", [ir.DoubleType()]), arguments)

    return types.float64(types.float64), emit


def stack_vectors(lengths: tuple[int, ...], item: Any = types.float64) -> Any:
    """() -> a pointer for each length, to that many items on the caller's stack."""
    kind = types.UniTuple(types.CPointer(item), len(lengths))

    @intrinsic
    def allocate(_: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.get_data_type(item)
            starts = [cgutils.alloca_once(builder, data, size=max(length, 1)) for length in lengths]
            return context.make_tuple(builder, kind, starts)

        return kind(), emit

    return allocate


@intrinsic
def as_bytes(_: Any, start: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(builder.bitcast(arguments[0], ir.IntType(8).as_pointer()), [arguments[1]])

    return types.CPointer(types.uint8)(start, types.int64), emit


@intrinsic
def as_floats(_: Any, words: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.gep(arguments[0], [arguments[1]]), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(words, types.int64), emit


def copier(stride: int) -> Any:
    """(bytes, i, other bytes, j): copy the j-th state there to the i-th place here."""

    @intrinsic
    def copy(_: Any, base: Any, index: Any, other: Any, other_index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            places = _address(builder, arguments[:2], stride), _address(builder, arguments[2:], stride)
            cgutils.raw_memmove(builder, *places, cgutils.intp_t(stride), 1)
            return context.get_dummy_value()

        return types.none(base, types.int64, other, types.int64), emit

    return copy


@intrinsic
def shifted(_: Any, start: Any, places: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return start(start, types.int64), emit


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cgutils.raw_memcpy(builder, *arguments, 1)
        return context.get_dummy_value()

    return types.none(target, source, types.int64), emit


def room_for(size: int) -> Any:
    """(heap) -> `size` bytes: on the stack if that is few, else the heap's."""

    @intrinsic
    def room(_: Any, heap: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if size > _ON_STACK:
                return arguments[0]
            words = cgutils.alloca_once(builder, ir.IntType(64), size=math.ceil(size / 8))
            return builder.bitcast(words, arguments[0].type)

        return heap(heap), emit

    return room


def reader(kind: Any, stride: int, shape: tuple[int, ...]) -> Any:
    """(bytes, i) -> the i-th state there; an array or a pointer is a view, which owns nothing."""

    @intrinsic
    def read(_: Any, base: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(builder, arguments, stride)
            if isinstance(kind, types.CPointer):
                return _typed(context, builder, address, kind.dtype)
            if not isinstance(kind, types.Array):
                return context.unpack_value(builder, kind, _typed(context, builder, address, kind))
            item = context.get_abi_sizeof(context.get_data_type(kind.dtype))
            strides = [item * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            array = context.make_array(kind)(context, builder)
            arrayobj.populate_array(
                array,
                data=_typed(context, builder, address, kind.dtype),
                shape=[cgutils.intp_t(length) for length in shape],
                strides=[cgutils.intp_t(length) for length in strides],
                itemsize=cgutils.intp_t(item),
                meminfo=None,
            )
            return array._getvalue()

        return kind(base, types.int64), emit

    return read


def writer(kind: Any, stride: int) -> Any:
    """(bytes, i, state): write the i-th state there."""

    @intrinsic
    def write(_: Any, base: Any, index: Any, state: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(builder, arguments, stride)
            if isinstance(kind, types.CPointer):
                _copy_array(context, builder, address, arguments[2], kind.dtype, stride)
            elif isinstance(kind, types.Array):
                source = context.make_array(kind)(context, builder, arguments[2]).data
                _copy_array(context, builder, address, source, kind.dtype, stride)
            else:
                context.pack_value(builder, kind, arguments[2], _typed(context, builder, address, kind))
            return context.get_dummy_value()

        return types.none(base, types.int64, kind), emit

    return write


def converter(kind: Any) -> Any:
    """(value) -> the same number or tuple, field by field in the types of `kind`."""

    @intrinsic
    def convert(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if not isinstance(kind, types.BaseTuple):
                return context.cast(builder, arguments[0], value, kind)
            fields = zip(cgutils.unpack_tuple(builder, arguments[0]), value, kind, strict=True)
            return context.make_tuple(builder, kind, [context.cast(builder, *field) for field in fields])

        return kind(value), emit

    return convert


@intrinsic
def spread(_: Any, floats: Any, numbers: Any) -> Any:
    """Write a tuple of numbers as floats, with no loop."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        for i, field in enumerate(zip(cgutils.unpack_tuple(builder, arguments[1]), numbers, strict=True)):
            builder.store(
                context.cast(builder, *field, types.float64), builder.gep(start, [cgutils.intp_t(i)])
            )
        return context.get_dummy_value()

    return types.none(floats, numbers), emit


@intrinsic
def holds_nan(_: Any, value: Any) -> Any:
    """For a number, or a tuple of them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def test(part: Any, kind: Any) -> Any:
            if isinstance(kind, types.Float):
                return builder.fcmp_unordered("uno", part, part)
            found = cgutils.false_bit
            fields = (
                [kind.underlying_float] * 2 if isinstance(kind, types.Complex) else getattr(kind, "types", ())
            )
            for index, field in enumerate(fields):
                found = builder.or_(found, test(builder.extract_value(part, index), field))
            return found

        return test(arguments[0], value)

    return types.boolean(value), emit


def _copy_array(context: Any, builder: Any, target: Any, source: Any, item: Any, size: int) -> None:
    """A few numbers are copied one by one, which lets the compiler keep them in registers and in lanes."""
    if size > _IN_REGISTERS:
        cgutils.raw_memmove(builder, target, source, cgutils.intp_t(size), 1)
        return
    places = [[cgutils.intp_t(i)] for i in range(size // context.get_abi_sizeof(context.get_data_type(item)))]
    numbers = [builder.load(builder.gep(source, place)) for place in places]
    for place, number in zip(places, numbers, strict=True):
        builder.store(number, builder.gep(_typed(context, builder, target, item), place))


def _address(builder: Any, arguments: Any, stride: int) -> Any:
    return builder.gep(arguments[0], [builder.mul(arguments[1], ir.IntType(64)(stride))])


def _typed(context: Any, builder: Any, address: Any, kind: Any) -> Any:
    return builder.bitcast(address, context.get_data_type(kind).as_pointer())
