"""Machine instructions that Numba has no words for.

The loop works on raw pointers: an array that passes through it would be reference-counted, with an
atomic instruction each time.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic
from numba.np import arrayobj

from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext

_IN_REGISTERS = 64  # bytes
_ON_STACK = 2048  # bytes; the compiler can keep a small stack buffer in registers


@intrinsic
def pointer(_: TypingContext, array: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def pointers(_: TypingContext, arrays: types.Type) -> Lowering:
    kind = types.BaseTuple.from_types([types.CPointer(array.dtype) for array in arrays])

    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        values = zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        starts = [context.make_array(array)(context, builder, value).data for array, value in values]
        return context.make_tuple(builder, kind, starts)

    return kind(arrays), emit


@intrinsic
def address_of(_: TypingContext, start: types.Type) -> Lowering:
    return types.uint64(start), lambda context, builder, _, given: builder.ptrtoint(given[0], ir.IntType(64))


@intrinsic
def add(_: TypingContext, counters: types.Type, index: types.Type, amount: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.atomic_rmw("add", builder.gep(arguments[0], [arguments[1]]), arguments[2], "monotonic")

    return types.int64(counters, types.int64, types.int64), emit


@intrinsic
def peek(_: TypingContext, flags: types.Type, index: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.load_atomic(builder.gep(arguments[0], [arguments[1]]), "monotonic", 8)

    return types.int64(flags, types.int64), emit


@intrinsic
def real(_: TypingContext, value: types.Type) -> Lowering:
    return types.float64(types.float64), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def sqrt(_: TypingContext, value: types.Type) -> Lowering:
    """The instruction itself. Numba calls the C library's function, which stops the vectoriser."""

    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), arguments)

    return types.float64(types.float64), emit


@intrinsic
def rint(_: TypingContext, value: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.call(builder.module.declare_intrinsic("llvm.rint", [ir.DoubleType()]), arguments)

    return types.float64(types.float64), emit


def stack_vectors(lengths: tuple[int, ...], item: Any = types.float64) -> Any:
    """() -> a pointer for each length, to that many items on the caller's stack."""
    kind = types.UniTuple(types.CPointer(item), len(lengths))

    @intrinsic
    def allocate(_: TypingContext) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
        ) -> ir.Value:
            data = context.get_data_type(item)
            starts = [cgutils.alloca_once(builder, data, size=max(length, 1)) for length in lengths]
            return context.make_tuple(builder, kind, starts)

        return kind(), emit

    return allocate


@intrinsic
def as_bytes(_: TypingContext, start: types.Type, offset: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.gep(builder.bitcast(arguments[0], ir.IntType(8).as_pointer()), [arguments[1]])

    return types.CPointer(types.uint8)(start, types.int64), emit


@intrinsic
def as_floats(_: TypingContext, words: types.Type, offset: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.bitcast(builder.gep(arguments[0], [arguments[1]]), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(words, types.int64), emit


@intrinsic
def shifted(_: TypingContext, start: types.Type, places: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        return builder.gep(arguments[0], [arguments[1]])

    return start(start, types.int64), emit


@intrinsic
def copy_bytes(_: TypingContext, target: types.Type, source: types.Type, count: types.Type) -> Lowering:
    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        cgutils.raw_memcpy(builder, *arguments, 1)
        return context.get_dummy_value()

    return types.none(target, source, types.int64), emit


def room_for(size: int) -> Any:
    """(heap) -> `size` bytes: on the stack if that is few, else the heap's."""

    @intrinsic
    def room(_: TypingContext, heap: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
        ) -> ir.Value:
            if size > _ON_STACK:
                return arguments[0]
            words = cgutils.alloca_once(builder, ir.IntType(64), size=math.ceil(size / 8))
            return builder.bitcast(words, arguments[0].type)

        return heap(heap), emit

    return room


def reader(kind: types.Type, stride: int, shape: tuple[int, ...]) -> Any:
    """(bytes, i) -> the i-th state there; an array or a pointer is a view, which owns nothing."""

    @intrinsic
    def read(_: TypingContext, base: types.Type, index: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
        ) -> ir.Value:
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


def writer(kind: types.Type, stride: int) -> Any:
    """(bytes, i, state): write the i-th state there."""

    @intrinsic
    def write(_: TypingContext, base: types.Type, index: types.Type, state: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
        ) -> ir.Value:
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


def converter(kind: types.Type) -> Any:
    """(value) -> the same number or tuple, field by field in the types of `kind`."""

    @intrinsic
    def convert(_: TypingContext, value: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
        ) -> ir.Value:
            if not isinstance(kind, types.BaseTuple):
                return context.cast(builder, arguments[0], value, kind)
            fields = zip(cgutils.unpack_tuple(builder, arguments[0]), value, kind, strict=True)
            return context.make_tuple(builder, kind, [context.cast(builder, *field) for field in fields])

        return kind(value), emit

    return convert


@intrinsic
def spread(_: TypingContext, floats: types.Type, numbers: types.Type) -> Lowering:
    """Write a tuple of numbers as floats, with no loop."""

    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        start = arguments[0]
        for i, field in enumerate(zip(cgutils.unpack_tuple(builder, arguments[1]), numbers, strict=True)):
            builder.store(
                context.cast(builder, *field, types.float64), builder.gep(start, [cgutils.intp_t(i)])
            )
        return context.get_dummy_value()

    return types.none(floats, numbers), emit


@intrinsic
def holds_nan(_: TypingContext, value: types.Type) -> Lowering:
    """For a number, or a tuple of them."""

    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        def test(part: object, kind: types.Type) -> Any:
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


def _copy_array(
    context: TargetContext, builder: ir.IRBuilder, target: ir.Value, source: ir.Value, item: Any, size: int
) -> None:
    """A few numbers are copied one by one, which lets the compiler keep them in registers and in lanes."""
    if size > _IN_REGISTERS:
        cgutils.raw_memmove(builder, target, source, cgutils.intp_t(size), 1)
        return
    places = [[cgutils.intp_t(i)] for i in range(size // context.get_abi_sizeof(context.get_data_type(item)))]
    numbers = [builder.load(builder.gep(source, place)) for place in places]
    for place, number in zip(places, numbers, strict=True):
        builder.store(number, builder.gep(_typed(context, builder, target, item), place))


def _address(builder: ir.IRBuilder, arguments: Operands, stride: int) -> ir.Value:
    return builder.gep(arguments[0], [builder.mul(arguments[1], ir.IntType(64)(stride))])


def _typed(context: TargetContext, builder: ir.IRBuilder, address: ir.Value, kind: types.Type) -> ir.Value:
    return builder.bitcast(address, context.get_data_type(kind).as_pointer())
