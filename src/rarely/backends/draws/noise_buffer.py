"""Random numbers made for each lane beforehand, so that a draw is one load with no branch.

The counts only bear on speed: a lane that wants more numbers draws them from the stream as usual.
With antithetic variates, neighbours get mirror images of each other's numbers (Hammersley and Morton 1956).
"""

from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic

from rarely.backends.codegen import Lowering, Operands, Pointer, TargetContext, TypingContext
from rarely.backends.draws import generator, stream
from rarely.backends.draws.generator import ROW_WORDS, next_uniform, precompiled, rng_type
from rarely.backends.draws.lanes import LANES, REALS, WORD, Lanes, Rows
from rarely.backends.draws.stream import BUFFER_WORDS, KINDS, words_type
from rarely.backends.draws.tilts import tilt_numbers
from rarely.backends.draws.widening import tempered, tempering
from rarely.backends.intrinsics import as_floats
from rarely.backends.measure import UNCHANGED, ChangeOfMeasure
from rarely.models.transition import DrawCounts, Draws, Function

_MIRRORS = {stream.NORMAL: 0.0, stream.UNIFORM: 1 - 2.0**-53}  # a number and its image sum to this


def kinds_of_rows(draws: DrawCounts) -> list[int]:
    return [kind for kind, count in zip(KINDS, (0, *draws), strict=True) for _ in range(count)]


class NoiseBuffer(NamedTuple):
    """For compiled code. The noise has a row for each number that a step draws, and a column a lane."""

    allocate: Function  # () -> the noise
    top_up: (
        Function  # (rng, noise, used, filled, wanted, antithetic) -> used, filled; fresh columns follow used
    )
    temper: Function  # (rng, noise, used, wanted, measure, log_ratios)
    lane_rng: Function  # (rng, noise, column) -> the generator of one lane

    @classmethod
    def of(cls, draws: DrawCounts) -> "NoiseBuffer":
        counts = (0, *draws)  # in the order of KINDS
        kinds = kinds_of_rows(draws)

        @intrinsic
        def allocate(_: TypingContext) -> Lowering:
            def emit(
                context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
            ) -> ir.Value:
                return generator.allocate(builder, max(len(kinds), 1) * ROW_WORDS)

            return words_type(), emit

        @intrinsic
        def fill(
            _: TypingContext, rng: types.Type, noise: types.Type, column: types.Type, antithetic: types.Type
        ) -> Lowering:
            def emit(
                context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
            ) -> None:
                memory = builder.extract_value(arguments[0], 0)
                for row, kind in enumerate(kinds):
                    start = builder.gep(arguments[1], [builder.add(arguments[2], WORD(row * ROW_WORDS))])
                    second = builder.gep(start, [WORD(BUFFER_WORDS)])
                    generator.refill(context, builder, memory, second, kind)
                    mirrored = builder.and_(arguments[3], ir.IntType(1)(kind in _MIRRORS))
                    with builder.if_else(mirrored) as (in_pairs, alone):
                        with in_pairs:
                            _interleave(builder, start, second, _MIRRORS.get(kind, 0.0))
                        with alone:
                            generator.refill(context, builder, memory, start, kind)

            return types.void(rng_type, words_type, types.int64, types.boolean), emit

        @numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
        def top_up(
            rng: Draws, noise: Pointer, used: int, filled: int, wanted: int, antithetic: bool
        ) -> tuple[int, int]:
            used += used & 1  # or a number's mirror image could go to the same particle, a step later
            if used + wanted > ROW_WORDS:
                used = filled = 0
            while filled < used + wanted:
                fill(rng, noise, filled, antithetic)
                filled += 2 * BUFFER_WORDS
            return used, filled

        exponentials, normals = sum(counts[: stream.EXPONENTIAL]), sum(counts[: stream.NORMAL])
        rows = len(kinds)

        @numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
        def temper(
            rng: Draws, noise: Pointer, used: int, wanted: int, measure: Any, log_ratios: Pointer
        ) -> None:
            for row in range(exponentials, rows):
                _temper_row(rng, noise, row, used, wanted, row >= normals, measure, log_ratios)

        @intrinsic
        def lane_rng(_: TypingContext, rng: types.Type, noise: types.Type, column: types.Type) -> Lowering:
            def emit(
                context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
            ) -> ir.Value:
                memory, cursors, _ = cgutils.unpack_tuple(builder, arguments[0])
                for kind in KINDS:
                    generator.set_noise_rows(
                        builder, cursors, kind, sum(counts[:kind]), sum(counts[: kind + 1])
                    )
                return cgutils.pack_struct(
                    builder, [memory, cursors, builder.gep(arguments[1], [arguments[2]])]
                )

            return rng_type(rng_type, words_type, types.int64), emit

        return cls(allocate, top_up, temper, lane_rng)


@precompiled(
    types.void, words_type, types.int64, types.int64, types.int64, types.boolean, numba.typeof(UNCHANGED),
    types.CPointer(types.float64),
)  # fmt: skip
def _temper_row(
    rng: Draws,
    noise: Pointer,
    row: int,
    first: int,
    count: int,
    is_normal: bool,
    measure: ChangeOfMeasure,
    log_ratios: Pointer,
) -> None:
    """Temper `count` numbers in one row of the noise, and add to the log ratio of the lane that gets each."""
    numbers, turn = as_floats(noise, row * ROW_WORDS + first), int(next_uniform(rng) * measure.one_in)
    constants = tempering(is_normal, measure)
    for lane in range(count):
        numbers[lane], log_ratio = tempered(numbers[lane], lane == turn, constants, measure)
        log_ratios[lane] += log_ratio
        turn += int(measure.one_in) * (lane == turn)


@precompiled(types.void, words_type, *[types.int64] * 4, *[types.CPointer(types.float64)] * 2)
def tilt_row(
    rng: Draws, noise: Pointer, row: int, kind: int, first: int, count: int, tilts: Pointer, ratios: Pointer
) -> None:
    """`tilt_numbers`, for `count` numbers in one row of the noise."""
    tilt_numbers(kind, count, as_floats(noise, row * ROW_WORDS + first), tilts, ratios)


def ratio_of_drawn(kinds: list[int], stride: int) -> Function:
    """(a lane's rng, a log ratio for each row of its noise) -> the sum of those whose numbers were drawn."""

    @intrinsic
    def weigh(_: TypingContext, rng: types.Type, ratios: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, given: Operands
        ) -> ir.Value:
            cursors, total = builder.extract_value(given[0], 1), (zero := ir.DoubleType()(0.0))
            for row, kind in enumerate(kinds):
                was_drawn = builder.icmp_unsigned(
                    "<", WORD(row), generator.next_noise_row(builder, cursors, kind)
                )
                ratio = builder.load(builder.gep(given[1], [WORD(row * stride)]))
                total = builder.fadd(total, builder.select(was_drawn, ratio, zero))
            return total

        return types.float64(rng_type, ratios), emit

    return weigh


def _interleave(builder: ir.IRBuilder, target: ir.Value, source: ir.Value, total: float) -> None:
    """Write each number of a buffer, and then `total` less it. The source may be the second half."""
    into, halves = Rows(builder, target), [range(LANES // 2), range(LANES // 2, LANES)]
    with cgutils.for_range(builder, WORD(BUFFER_WORDS // LANES)) as loop:
        numbers = Rows(builder, source)[loop.index].view(REALS)
        images = numbers * -1.0 + total
        for place, half in enumerate(halves):
            order = ir.VectorType(ir.IntType(32), LANES)(
                [lane + side for lane in half for side in (0, LANES)]
            )
            row = builder.add(builder.shl(loop.index, WORD(1)), WORD(place))
            into[row] = Lanes(builder, builder.shuffle_vector(numbers.value, images.value, order))
