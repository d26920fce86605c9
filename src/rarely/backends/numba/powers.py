"""Finding `2 ** -n` with a whole `n`, which is a fraction in Python and 0 in Numba."""

import operator
from typing import Any

from numba.core import ir, types

from rarely.backends.numba.rewriting import HelperType


def negative_integer_power(compiled: Any, seen: frozenset[Any] = frozenset()) -> ir.Loc | None:
    """Where a compiled function, or a helper of it, raises an integer to a plainly negative integer."""
    for version in compiled.overloads.values():
        blocks, kinds = getattr(version.type_annotation, "blocks", {}), _kinds(version)
        values = {one.target.name: one.value for b in blocks.values() for one in b.find_insts(ir.Assign)}
        for value in values.values():
            if _operator(value) is not operator.pow or not _is_negative(values.get(value.rhs.name)):
                continue
            if all(isinstance(kinds.get(side.name), types.Integer) for side in (value.lhs, value.rhs)):
                return value.loc
        helpers = {
            kind.dispatcher for kind in kinds.values() if isinstance(kind, types.Dispatcher | HelperType)
        }
        for helper in helpers - seen:
            if place := negative_integer_power(helper, seen | helpers):
                return place
    return None


def _kinds(version: Any) -> Any:
    return getattr(version.type_annotation, "typemap", {})


def _is_negative(value: object) -> bool:
    if isinstance(value, ir.Const | ir.Global | ir.FreeVar):
        return isinstance(value.value, int) and value.value < 0
    return _operator(value) is operator.neg


def _operator(value: object) -> Any:
    return value.fn if isinstance(value, ir.Expr) and value.op in ("binop", "unary") else None
