"""Arithmetic on several numbers at once, written as Python and emitted as LLVM vector instructions.

Left to itself the compiler may or may not vectorise a loop. Explicit vectors always are, and LLVM
splits them into whatever the processor has: AVX-512, AVX2, SSE or NEON.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from llvmlite import ir

from rarely.backends.llvm.arithmetic import call_intrinsic, estrin

LANES = 8
WORD = ir.IntType(64)
WORDS = ir.VectorType(WORD, LANES)
REALS = ir.VectorType(ir.DoubleType(), LANES)


def _operator(on_words: str, on_reals: str = "") -> Callable[[Lanes, Lanes | float], Lanes]:
    def apply(self: Lanes, other: Lanes | float) -> Lanes:
        instruction = getattr(self.builder, on_words if self.value.type == WORDS else on_reals)
        return self._holding(instruction(self.value, self._operand(other)))

    return apply


@dataclass(frozen=True)
class Lanes:
    """A vector of unsigned 64-bit words, or of doubles, in the function that `builder` is writing."""

    builder: ir.IRBuilder
    value: ir.Value

    __add__ = _operator("add", "fadd")
    __sub__ = _operator("sub", "fsub")
    __mul__ = _operator("mul", "fmul")
    __truediv__ = _operator("udiv", "fdiv")
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")

    def rotate_left(self, places: int) -> Lanes:
        return (self << places) | (self >> (64 - places))

    def to_real(self) -> Lanes:
        """The double nearest to each word."""
        return self._holding(self.builder.uitofp(self.value, REALS))

    def view(self, kind: ir.VectorType) -> Lanes:
        """The same bits, read as WORDS or as REALS."""
        return self._holding(self.builder.bitcast(self.value, kind))

    def at_most(self, limit: float) -> Lanes:
        bound = self._operand(limit)
        below = self.builder.fcmp_ordered("<", self.value, bound)
        return self._holding(self.builder.select(below, self.value, bound))

    def choose(self, if_odd: Lanes, if_even: Lanes) -> Lanes:
        odd = self.builder.trunc(self.value, ir.VectorType(ir.IntType(1), LANES))
        return self._holding(self.builder.select(odd, if_odd.value, if_even.value))

    def sqrt(self) -> Lanes:
        return self._holding(call_intrinsic(self.builder, "sqrt", self.value))

    def polynomial(self, coefficients: Sequence[float]) -> Lanes:
        """The constant term comes first."""
        return self._holding(estrin(self.builder, self.value, list(map(self._operand, coefficients))))

    def _operand(self, other: Lanes | float) -> ir.Value:
        return other.value if isinstance(other, Lanes) else self.value.type([other] * LANES)

    def _holding(self, value: ir.Value) -> Lanes:
        return Lanes(self.builder, value)


@dataclass(frozen=True)
class Rows:
    """Memory read and written as rows of LANES words."""

    builder: ir.IRBuilder
    start: ir.Value

    def __getitem__(self, row: int | ir.Value) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(row), align=8))

    def __setitem__(self, row: int | ir.Value, lanes: Lanes) -> None:
        self.builder.store(lanes.view(WORDS).value, self._address(row), align=8)

    def _address(self, row: int | ir.Value) -> ir.Value:
        rows = self.builder.bitcast(self.start, WORDS.as_pointer())
        return self.builder.gep(rows, [WORD(row) if isinstance(row, int) else row])


def broadcast(builder: ir.IRBuilder, word: ir.Value) -> Lanes:
    """The same word in every lane."""
    first = builder.insert_element(WORDS(None), word, WORD(0))
    return Lanes(builder, builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None)))
