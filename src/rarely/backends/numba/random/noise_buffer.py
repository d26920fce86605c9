"""Random numbers handed to each lane beforehand, so that a draw is one load with no branch.

The rations only bear on speed. A lane that wants more than its ration draws from the stream as usual.
In a paired leg, neighbours get mirror images of each other's numbers (Hammersley and Morton 1956).
"""

from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rarely.backends.numba.random import generator, stream
from rarely.backends.numba.random.generator import ROW_WORDS, rng_type
from rarely.backends.numba.random.lanes import LANES, REALS, WORD, Lanes, Rows
from rarely.backends.numba.random.stream import BUFFER_WORDS, KINDS, words_type
from rarely.backends.numba.random.tempering import heat_row

MOST_RATIONS = 12
Rations = tuple[int, ...]  # how many numbers of each kind one step usually draws

_MIRRORS = {stream.NORMAL: 0.0, stream.UNIFORM: 1 - 2.0**-53}  # a number and its image sum to this
_KIND_OF = {
    **dict.fromkeys(("random", "uniform"), stream.UNIFORM),
    **dict.fromkeys(("standard_exponential", "exponential"), stream.EXPONENTIAL),
    **dict.fromkeys(("standard_normal", "normal", "lognormal"), stream.NORMAL),
}


def rations_of(*, uniform: int = 0, exponential: int = 0, normal: int = 0) -> Rations:
    counts = {stream.UNIFORM: uniform, stream.EXPONENTIAL: exponential, stream.NORMAL: normal}
    return tuple(counts.get(kind, 0) for kind in KINDS)


class Counter:
    """Stands in for a generator, to count draws. It has only the methods that need one number each."""

    def __init__(self, rng: Any) -> None:
        self._rng, self.counts = rng, [0] * len(KINDS)

    def __getattr__(self, name: str) -> Any:
        def draw(*arguments: Any, **options: Any) -> float:
            self.counts[_KIND_OF[name]] += 1
            if not isinstance(number := getattr(self._rng, name)(*arguments, **options), float):
                raise TypeError("an array cannot be rationed")
            return number

        return draw


class Supplies(NamedTuple):
    """For compiled code. The stock has a row for each ration, and a lane reads one column of it."""

    new_stock: Any  # () -> a stock
    restock: Any  # (rng, stock, used, filled, wanted, paired) -> used, filled; fresh columns follow `used`
    warm: Any  # (rng, stock, used, wanted, heat, log_ratios): see `heat_row`
    rationed: Any  # (rng, stock, column) -> the generator of one lane

    @classmethod
    def of(cls, rations: Rations) -> "Supplies":
        kinds = [kind for kind in KINDS for _ in range(rations[kind])]

        @intrinsic
        def new_stock(_: Any) -> Any:
            def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
                return generator.allocate(builder, max(len(kinds), 1) * ROW_WORDS)

            return words_type(), emit

        @intrinsic
        def fill(_: Any, rng: Any, stock: Any, column: Any, antithetic: Any) -> Any:
            def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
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
        def restock(
            rng: Any, stock: Any, used: int, filled: int, wanted: int, antithetic: bool
        ) -> tuple[int, int]:
            used += used & 1  # or a number's mirror image could go to the same particle, a step later
            if used + wanted > ROW_WORDS:
                used = filled = 0
            while filled < used + wanted:
                fill(rng, stock, filled, antithetic)
                filled += 2 * BUFFER_WORDS
            return used, filled

        exponentials, normals = sum(rations[: stream.EXPONENTIAL]), sum(rations[: stream.NORMAL])
        rows = len(kinds)

        @numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
        def warm(rng: Any, stock: Any, used: int, wanted: int, tempering: Any, log_ratios: Any) -> None:
            for row in range(exponentials, rows):
                heat_row(rng, stock, row, used, wanted, row >= normals, tempering, log_ratios)

        @intrinsic
        def rationed(_: Any, rng: Any, stock: Any, column: Any) -> Any:
            def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
                memory, cursors, _ = cgutils.unpack_tuple(builder, arguments[0])
                for kind in KINDS:
                    generator.set_ration(
                        builder, cursors, kind, sum(rations[:kind]), sum(rations[: kind + 1])
                    )
                return cgutils.pack_struct(
                    builder, [memory, cursors, builder.gep(arguments[1], [arguments[2]])]
                )

            return rng_type(rng_type, words_type, types.int64), emit

        return cls(new_stock, restock, warm, rationed)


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
