"""The `rng` of compiled models: pointers into the stack of the kernel that made it.

One points to the memory of a stream, with a buffer for each kind of number. Another points to the
cursors of those buffers. The address of the cursors is never handed to a routine that is not
inlined, so the compiler keeps them in registers: a draw is a comparison, a load and an increment.
The third points to a lane's column of noise, if it has one: see `noise_buffer`.

Refills and long samplers are compiled once, cached on disk and called by address, so a new model
pays nothing to compile them. Numba sees such an address and declines to cache the caller.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

from rarely.backends.codegen import Lowering, Operands, Pointer, TargetContext, TypingContext
from rarely.backends.draws import stream
from rarely.backends.draws.lanes import WORD
from rarely.backends.draws.stream import BUFFER_WORDS, KINDS, STATE_WORDS, words_type
from rarely.backends.draws.widening import fill_widened
from rarely.backends.intrinsics import as_floats, pointer, shifted
from rarely.backends.measure import ChangeOfMeasure

# Where things lie in the memory, in words. The state comes first.
BUFFERS = STATE_WORDS
KEY0, KEY1, BLOCK, STARTED, REFILL, CHANGED, STEERED, SPENT, MEASURE = (
    BUFFERS + len(KINDS) * BUFFER_WORDS + place for place in range(9)
)
# Under a change of measure, each buffer has the running sums of its log ratios. Those at the cursors and
# SPENT add up to the log ratio of all that has been drawn.
_COINS = MEASURE + len(ChangeOfMeasure._fields)
SUMS = _COINS + BUFFER_WORDS
# For `slots`: where the numbers of each kind were pushed and the first of each; then the batch of draws that
# has been prepared, as its law, its steps and the present one, and four rows of numbers.
PUSHED = SUMS + len(KINDS) * (BUFFER_WORDS + 1)
BATCH_LAW, BATCH_STEPS, BATCH_STEP, BATCH = (PUSHED + 2 * len(KINDS) + place for place in range(4))
BATCH_ROW = len(KINDS) * BUFFER_WORDS + 8
MEMORY_WORDS = BATCH + 4 * BATCH_ROW
_CACHE_LINE = 64
# After the cursors come, for each kind, the next row of the noise and the row at which they end.
_NEXT_ROW, _END_ROW, CURSOR_WORDS = (len(KINDS) * place for place in (1, 2, 3))
ROW_WORDS = 8 * BUFFER_WORDS
_loaded: list[Any] = []  # compiled code that is called by address must stay in memory


class RngType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="rng")


rng_type = RngType()


@register_model(RngType)
class _RngModel(models.StructModel):
    def __init__(self, manager: Any, kind: RngType) -> None:
        super().__init__(manager, kind, [(name, words_type) for name in ("memory", "cursors", "noise")])


@register_jitable
def _refill(memory: Pointer, buffer: Pointer, kind: int) -> None:
    if not memory[STARTED]:
        stream.start_state(memory, memory[KEY0], memory[KEY1], memory[BLOCK])
        memory[STARTED] = 1
    if not memory[CHANGED]:
        stream.write_bits(memory, buffer)
        stream.transform(buffer, kind)
        return
    numbers, sums = as_floats(memory, MEASURE), as_floats(memory, SUMS + kind * (BUFFER_WORDS + 1))
    as_floats(memory, SPENT)[0] += sums[BUFFER_WORDS]
    measure = ChangeOfMeasure(numbers[0], numbers[1], numbers[2], numbers[3])
    fill_widened(memory, buffer, kind, measure, shifted(memory, _COINS), sums)


_REFILL_SIGNATURE = types.void(words_type, words_type, types.int64)


@stream.cached_by_package
def refill_array(memory: Pointer, buffer: Pointer, kind: int) -> None:
    """A refill that Python can ask for."""
    _refill(pointer(memory), pointer(buffer), kind)


def refill_address() -> int:
    return _machine_address(_refill, _REFILL_SIGNATURE)


@intrinsic
def new_rng(typing_context: TypingContext) -> Lowering:
    """A generator on the stack of the calling function, valid until that function returns."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        memory, cursors = allocate(builder, MEMORY_WORDS), _new_cursors(builder)
        address = _address_of(context, builder, _refill, _REFILL_SIGNATURE)
        builder.store(builder.ptrtoint(address, WORD), _word(builder, memory, REFILL))
        rng = cgutils.pack_struct(builder, [memory, cursors, memory])
        _seed(context, builder, signature, [rng, WORD(0), WORD(0), WORD(0)])
        return rng

    return rng_type(), generate


def over_memory(builder: ir.IRBuilder, memory: ir.Value) -> ir.Value:
    """The generator whose cursors follow its memory."""
    return cgutils.pack_struct(builder, [memory, _word(builder, memory, MEMORY_WORDS), memory])


@intrinsic
def rng_in(typing_context: TypingContext, memory: types.Type) -> Lowering:
    return rng_type(words_type), lambda context, builder, _, arguments: over_memory(builder, arguments[0])


@intrinsic
def parts_of(typing_context: TypingContext, rng: types.Type) -> Lowering:
    """The memory and the cursors."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        parts = cgutils.unpack_tuple(builder, arguments[0])[:2]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(words_type, 2)(rng_type), generate


@intrinsic
def seed_rng(
    typing_context: TypingContext, rng: types.Type, key0: types.Type, key1: types.Type, block: types.Type
) -> Lowering:
    """Start the stream of this key and block. The work is left to the first draw."""
    return types.void(rng_type, types.uint64, types.uint64, types.int64), _seed


def _seed(context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands) -> None:
    rng, key0, key1, block = arguments
    memory, cursors, _ = cgutils.unpack_tuple(builder, rng)
    cleared = ((place, WORD(0)) for place in (STARTED, CHANGED, STEERED))
    for place, word in (KEY0, key0), (KEY1, key1), (BLOCK, block), *cleared:
        builder.store(word, _word(builder, memory, place))
    for kind in KINDS:
        builder.store(WORD(BUFFER_WORDS), _word(builder, cursors, kind))


@intrinsic
def change_measure(typing_context: TypingContext, rng: types.Type, measure: types.Type) -> Lowering:
    """Until it is seeded again, a generator that has just been seeded draws under this change of measure."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> None:
        memory = builder.extract_value(arguments[0], 0)
        for place, number in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            builder.store(builder.bitcast(number, WORD), _word(builder, memory, MEASURE + place))
        for place in SPENT, *(SUMS + kind * (BUFFER_WORDS + 1) + BUFFER_WORDS for kind in KINDS):
            builder.store(WORD(0), _word(builder, memory, place))
        builder.store(WORD(1), _word(builder, memory, CHANGED))

    return types.void(rng_type, measure), generate


@intrinsic
def take_log_ratio(typing_context: TypingContext, rng: types.Type) -> Lowering:
    """That of the draws since it was last taken."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        memory, cursors, _ = cgutils.unpack_tuple(builder, arguments[0])
        floats, drawn = builder.bitcast(memory, ir.DoubleType().as_pointer()), ir.DoubleType()(0.0)
        for kind in KINDS:
            sums = _word(builder, floats, SUMS + kind * (BUFFER_WORDS + 1))
            drawn = builder.fadd(
                drawn, builder.load(builder.gep(sums, [builder.load(_word(builder, cursors, kind))]))
            )
        spent = builder.load(_word(builder, floats, SPENT))
        builder.store(builder.fneg(drawn), _word(builder, floats, SPENT))
        return builder.fadd(spent, drawn)

    return types.float64(rng_type), generate


def refill(
    context: TargetContext, builder: ir.IRBuilder, memory: ir.Value, buffer: ir.Value, kind: int
) -> None:
    address = builder.inttoptr(builder.load(_word(builder, memory, REFILL)), cgutils.voidptr_t)
    _call(context, builder, address, _REFILL_SIGNATURE, [memory, buffer, WORD(kind)])


def set_noise_rows(builder: ir.IRBuilder, cursors: ir.Value, kind: int, first_row: int, end_row: int) -> None:
    builder.store(WORD(first_row), _word(builder, cursors, _NEXT_ROW + kind))
    builder.store(WORD(end_row), _word(builder, cursors, _END_ROW + kind))


def next_noise_row(builder: ir.IRBuilder, cursors: ir.Value, kind: int) -> ir.Value:
    return builder.load(_word(builder, cursors, _NEXT_ROW + kind))


def _new_cursors(builder: ir.IRBuilder) -> ir.Value:
    cursors = allocate(builder, CURSOR_WORDS)
    for kind in KINDS:
        set_noise_rows(builder, cursors, kind, 0, 0)
    return cursors


def _reader(kind: int, number_type: Any) -> Any:
    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> ir.Value:
        memory, cursors, noise = cgutils.unpack_tuple(builder, arguments[0])
        buffer = _word(builder, memory, BUFFERS + kind * BUFFER_WORDS)
        cursor, next_row = _word(builder, cursors, kind), _word(builder, cursors, _NEXT_ROW + kind)
        row, word = builder.load(next_row), cgutils.alloca_once(builder, WORD)
        has_noise = builder.icmp_unsigned("<", row, builder.load(_word(builder, cursors, _END_ROW + kind)))
        with builder.if_else(has_noise) as (from_noise, buffered):
            with from_noise:
                builder.store(builder.load(builder.gep(noise, [builder.mul(row, WORD(ROW_WORDS))])), word)
                builder.store(builder.add(row, WORD(1)), next_row)
            with buffered:
                empty = builder.icmp_unsigned("==", builder.load(cursor), WORD(BUFFER_WORDS))
                with builder.if_then(empty, likely=False):
                    refill(context, builder, memory, buffer, kind)
                    builder.store(WORD(0), cursor)
                position = builder.load(cursor)
                builder.store(builder.add(position, WORD(1)), cursor)
                builder.store(builder.load(builder.gep(buffer, [position])), word)
        return builder.bitcast(builder.load(word), context.get_value_type(number_type))

    @intrinsic
    def read(typing_context: TypingContext, rng: types.Type) -> Lowering:
        return number_type(rng_type), generate

    return read


next_bits = _reader(stream.BITS, types.uint64)
next_uniform = _reader(stream.UNIFORM, types.float64)
next_exponential = _reader(stream.EXPONENTIAL, types.float64)
next_normal = _reader(stream.NORMAL, types.float64)


def precompiled(returns: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a long `sampler(rng, ...)`, so that compiled code calls one copy of it, cached on disk.

    It must not call another precompiled sampler, whose address would keep it out of the cache.
    """
    signature = returns(rng_type, *parameters)

    def decorate(sampler: Callable[..., Any]) -> Any:
        type_callable(sampler)(lambda context: functools.wraps(sampler)(lambda *arguments: signature))

        @lower_builtin(sampler, *signature.args)
        def generate(
            context: TargetContext, builder: ir.IRBuilder, _: Signature, arguments: Operands
        ) -> ir.Value:
            memory, cursors, _ = cgutils.unpack_tuple(builder, arguments[0])
            lent_cursors = _new_cursors(builder)
            lent = cgutils.pack_struct(builder, [memory, lent_cursors, memory])
            address = _address_of(context, builder, sampler, signature)
            _copy_cursors(builder, cursors, lent_cursors)
            status, value = _call(context, builder, address, signature, [lent, *arguments[1:]])
            _copy_cursors(builder, lent_cursors, cursors)
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)
            return value

        return sampler

    return decorate


@functools.cache
def _machine_address(function: Callable[..., Any], signature: Any) -> int:
    dispatcher = stream.cached_by_package(function)
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature.args]
    _loaded.append(dispatcher)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _address_of(
    context: TargetContext, builder: ir.IRBuilder, function: Callable[..., Any], signature: Signature
) -> ir.Value:
    return context.add_dynamic_addr(builder, _machine_address(function, signature), info=function.__name__)


def _call(
    context: TargetContext,
    builder: ir.IRBuilder,
    address: ir.Value,
    signature: Signature,
    arguments: Operands,
) -> Any:
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    function = builder.bitcast(address, kind.as_pointer())
    return context.call_conv.call_function(
        builder, function, signature.return_type, signature.args, arguments
    )


def allocate(builder: ir.IRBuilder, words: int) -> ir.Value:
    with builder.goto_entry_block():
        array = builder.alloca(ir.ArrayType(WORD, words))
        array.align = _CACHE_LINE
        return builder.bitcast(array, WORD.as_pointer())


def _word(builder: ir.IRBuilder, start: ir.Value, place: int) -> ir.Value:
    return builder.gep(start, [WORD(place)])


def _copy_cursors(builder: ir.IRBuilder, source: ir.Value, target: ir.Value) -> None:
    for kind in KINDS:
        builder.store(builder.load(_word(builder, source, kind)), _word(builder, target, kind))
