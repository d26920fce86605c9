"""`a[i]` on a short vector, as a choice among all its entries, so that the vector can stay in registers.

One index that is known only at run time would otherwise keep it in memory, and its step out of vector
instructions. Within a loop the index is left alone: it is most likely the loop's own, and unrolling fixes it.
"""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, ir_utils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler import DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonRewrites
from numba.core.typing import Signature
from numba.extending import intrinsic, register_jitable

from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext
from rarely.backends.llvm.arithmetic import where
from rarely.backends.llvm.optimising import PartCompiler

_LONGEST = 16
_checked = register_jitable(forceinline=True, boundscheck=True)


@intrinsic
def _is_constant(_: TypingContext, number: types.Type) -> Lowering:
    """LLVM decides that once all has been inlined."""

    def emit(
        context: TargetContext, builder: llvm.IRBuilder, signature: Signature, given: Operands
    ) -> llvm.Value:
        kind = llvm.FunctionType(cgutils.bool_t, [llvm.IntType(64)])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.is.constant.i64"), given
        )

    return types.boolean(types.int64), emit


@_checked
def _place(vector: Any, index: int) -> int:
    if not -len(vector) <= index < len(vector):
        raise IndexError("index is out of bounds")
    return index + len(vector) if index < 0 else index


@_checked
def _entry(vector: Any, index: int) -> Any:
    if not (_is_constant(len(vector)) and len(vector) <= _LONGEST):
        return vector[index]
    place, entry = _place(vector, index), vector[0]
    for i in range(1, len(vector)):
        entry = where(i == place, vector[i], entry)
    return entry


@_checked
def _set_entry(vector: Any, index: int, value: Any) -> None:
    if not (_is_constant(len(vector)) and len(vector) <= _LONGEST):
        vector[index] = value
        return
    place = _place(vector, index)
    for i in range(len(vector)):
        kept = vector[i]
        vector[i] = value  # which gives it the vector's type
        vector[i] = where(i == place, vector[i], kept)


@register_pass(mutates_CFG=False, analysis_only=False)
class _ChooseEntries(FunctionPass):
    _name = "rarely_choose_entries"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        blocks, kinds = state.func_ir.blocks, state.typemap
        looped = {label for loop in compute_cfg_from_blocks(blocks).loops().values() for label in loop.body}
        for block in (block for label, block in blocks.items() if label not in looped):
            statements, block.body = block.body, []
            for one in statements:
                if isinstance(one, ir.SetItem) and _suit(kinds, one.target, one.index, one.value):
                    call = _call(state, block, _set_entry, one.target, one.index, one.value)
                    one = ir.Assign(call, _variable(state, block, types.none), one.loc)
                elif _is_reading(one) and _suit(kinds, one.value.value, one.value.index):
                    one.value = _call(state, block, _entry, one.value.value, one.value.index)
                block.append(one)
        state.func_ir._definitions = ir_utils.build_definitions(blocks)
        return True


def _is_reading(statement: Any) -> bool:
    value = statement.value if isinstance(statement, ir.Assign) else None
    return isinstance(value, ir.Expr) and value.op == "getitem"


def _suit(kinds: Any, vector: Any, index: Any, *values: Any) -> bool:
    """A parameter is not mutable, and is read well enough from where it lies."""
    array, real = kinds[vector.name], types.Integer | types.Float | types.Boolean
    if not (isinstance(array, types.Array) and array.ndim == 1 and array.mutable):
        return False
    numbers = array.dtype, *(kinds[value.name] for value in values)
    return kinds[index.name] == types.int64 and all(isinstance(kind, real) for kind in numbers)


def _variable(state: Any, block: Any, kind: types.Type) -> Any:
    variable = block.scope.redefine("$entry", block.loc)
    state.typemap[variable.name] = kind
    return variable


def _call(state: Any, block: Any, function: Any, *arguments: Any) -> Any:
    """The expression, with its types. What it needs first is added to `block`."""
    callee = _variable(state, block, kind := state.typingctx.resolve_value_type(function))
    block.append(ir.Assign(ir.Global(function.__name__, function, block.loc), callee, block.loc))
    call = ir.Expr.call(callee, list(arguments), (), block.loc)
    given = tuple(types.unliteral(state.typemap[one.name]) for one in arguments)
    state.calltypes[call] = kind.get_call_type(state.typingctx, given, {})
    return call


class UserCompiler(PartCompiler):
    """The `pipeline_class` of the user's functions."""

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        self._add_passes(passes)
        passes.finalize()
        return [passes]

    def _add_passes(self, passes: Any) -> None:
        passes.add_pass_after(_ChooseEntries, NopythonRewrites)
