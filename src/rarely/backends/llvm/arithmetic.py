"""Floating-point steps with no branch, from which `elementary` builds its functions."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic, register_jitable

from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext

ROUNDER = 1.5 * 2**52  # added to a number, it leaves the nearest whole one in the lowest bits
_DOUBLE = ir.DoubleType()
INLINE = {"forceinline": True, "error_model": "numpy"}
inlined = register_jitable(**INLINE)


def call_intrinsic(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    """One of LLVM's functions of doubles, or of vectors of them."""
    kind = operands[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def estrin(builder: ir.IRBuilder, power: ir.Value, terms: list[ir.Value]) -> ir.Value:
    """A polynomial, constant term first, by Estrin's scheme, whose products need not wait for each other."""
    while len(terms) > 1:
        pairs, unpaired = zip(terms[::2], terms[1::2], strict=False), terms[-1:] * (len(terms) % 2)
        terms = [call_intrinsic(builder, "fmuladd", high, power, low) for low, high in pairs] + unpaired
        power = builder.fmul(power, power)
    return terms[0]


@intrinsic
def fma(_: TypingContext, a: types.Type, b: types.Type, c: types.Type) -> Lowering:
    """a b + c, rounded once."""
    return types.float64(*[types.float64] * 3), lambda context, builder, _, operands: call_intrinsic(
        builder, "fma", *operands
    )


@intrinsic
def where(typing: TypingContext, condition: types.Type, then: types.Type, otherwise: types.Type) -> Lowering:
    kind = typing.unify_types(types.unliteral(then), types.unliteral(otherwise))
    return kind(types.boolean, kind, kind), lambda context, builder, _, arguments: builder.select(*arguments)


@intrinsic
def bits_of(_: TypingContext, number: types.Type) -> Lowering:
    return types.int64(types.float64), lambda context, builder, _, given: builder.bitcast(
        given[0], ir.IntType(64)
    )


@intrinsic
def from_bits(_: TypingContext, bits: types.Type) -> Lowering:
    return types.float64(types.int64), lambda context, builder, _, given: builder.bitcast(given[0], _DOUBLE)


def polynomial(coefficients: Iterable[Any]) -> Any:
    """For compiled code. The constant term comes first."""

    @intrinsic
    def value(_: TypingContext, x: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, given: Operands
        ) -> ir.Value:
            return estrin(builder, given[0], [_DOUBLE(float(one)) for one in coefficients])

        return types.float64(types.float64), emit

    return value


@inlined
def exact_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum and its error (Knuth 1969)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inlined
def exact_product(a: float, b: float) -> tuple[float, float]:
    product = a * b
    return product, fma(a, b, -product)
