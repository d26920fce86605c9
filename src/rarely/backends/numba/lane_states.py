"""The states of a block, with a row for each word, so that a vector load takes one from each lane."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic

from rarely.backends import intrinsics
from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext
from rarely.models.transition import Function

# (the builder, the words of the lanes, a lane, the words of ordinary states, a place among those, the rest)
_Emitter = Callable[..., None]


class LaneStates(NamedTuple):
    """For compiled code. `states` are bytes in which each state lies whole."""

    allocate: Function  # () -> (the lanes,)
    put: Function  # (lanes, lane, states, i, condition)
    get: Function  # (lanes, lane, states, i, True)
    move: Function  # (lanes, to this lane, lanes, from this one, True)

    @classmethod
    def of(cls, stride: int, row: int) -> "LaneStates":
        """For states of so many bytes, in rows of so many lanes."""
        word = types.Integer.from_bitwidth(8 * math.gcd(stride, 8))
        count = 8 * stride // word.bitwidth

        def in_lanes(builder: ir.IRBuilder, start: ir.Value, lane: ir.Value) -> list[ir.Value]:
            first = builder.gep(start, [lane])
            return [builder.gep(first, [cgutils.intp_t(i * row)]) for i in range(count)]

        def in_states(builder: ir.IRBuilder, start: ir.Value, place: ir.Value) -> list[ir.Value]:
            words = builder.bitcast(start, ir.IntType(word.bitwidth).as_pointer())
            first = builder.gep(words, [builder.mul(place, cgutils.intp_t(count))])
            return [builder.gep(first, [cgutils.intp_t(i)]) for i in range(count)]

        def copier(others: Callable[..., list[ir.Value]], to_lanes: bool) -> Any:
            @intrinsic
            def copy(
                _: TypingContext,
                lanes: types.Type,
                lane: types.Type,
                other: types.Type,
                i: types.Type,
                condition: types.Type,
            ) -> Lowering:
                def emit(
                    context: TargetContext, builder: ir.IRBuilder, signature: Signature, given: Operands
                ) -> ir.Value:
                    sides = in_lanes(builder, *given[:2]), others(builder, *given[2:4])
                    for target, source in zip(*(sides if to_lanes else sides[::-1]), strict=True):
                        kept = builder.select(given[4], builder.load(source), builder.load(target))
                        builder.store(kept, target)
                    return context.get_dummy_value()

                return types.none(lanes, types.int64, other, types.int64, types.boolean), emit

            return copy

        allocate = intrinsics.stack_vectors((count * row,), word)
        return cls(allocate, copier(in_states, True), copier(in_states, False), copier(in_lanes, True))
