"""The compiler's side of run-time parameters (see `parameters`), on Numba's intermediate representation.

The twin of a user's function holds a `Slot` where the function holds a number or an array, and a `Helper`
where it holds a function that reads slots. `takes_block` gives the twin one more argument, the address of the
block, and adds a pass to Numba's pipeline that turns

    x - RATE * force(x)        into        x - load(block, 16) * force(block, x)

Numba has no type for a `Slot` or a `Helper`. So a use that the pass does not reach, as in a lambda that is
handed to another function, fails to compile, and can never read an old value.

`Invariants` is a binding-time analysis (Jones, Gomard and Sestoft 1993): it finds the variables that depend
on parameters and constants alone. `structural_uses` follows them into exponents, indices and shapes.
"""

import inspect
import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, ir_utils
from numba.core.compiler import run_frontend
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typing import Signature
from numba.core.typing.typeof import Purpose
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numba.np import arrayobj

from rarely.backends import intrinsics
from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext
from rarely.backends.numba.containers import FrozenDict, FrozenDictType, leaves
from rarely.backends.numba.indexing import UserCompiler
from rarely.models.transition import State

_ARGUMENT = "_block_of_parameters"
_ON_STACK = 4096  # bytes of the largest block that a kernel copies


@dataclass(frozen=True)
class Slot:
    """Where a number, a record or an array lies in the block. Of a large array, only the address does."""

    offset: int
    kind: Any  # Numba's type
    shape: tuple[int, ...] = ()
    strides: tuple[int, ...] = ()
    by_address: bool = False


@dataclass(frozen=True)
class Helper:
    """A compiled function that takes the block before its own arguments."""

    dispatcher: Any


# Numba's types for the block and for a helper


class _BlockType(types.CPointer):
    """A pointer to bytes that Python can pass too."""

    def __init__(self) -> None:
        super().__init__(types.uint8)


BLOCK = _BlockType()


class HelperType(types.Callable):
    """A helper that is passed as a value: a closure, whose data is the address of the block."""

    dtype = types.uint8

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher
        super().__init__(f"helper({dispatcher})")

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        signature = types.Dispatcher(self.dispatcher).get_call_type(context, (BLOCK, *arguments), keywords)
        return signature and signature.as_method()

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return self.dispatcher.get_overload(signature.args)


class FromPython:
    """The block, or a helper with its block, as an argument that Python can pass to compiled code."""

    def __init__(self, block: np.ndarray, kind: types.Type = BLOCK) -> None:
        self.block, self.address, self._numba_type_ = block, block.ctypes.data, kind


class BoundHelper(FromPython):
    """Python calls it with the user's own arguments."""

    def __init__(self, dispatcher: Any, block: np.ndarray) -> None:
        super().__init__(block, HelperType(dispatcher))
        self._dispatcher, self._block = dispatcher, FromPython(block)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._dispatcher(self._block, *arguments, **keywords)


def _unbox(kind: types.Type, value: object, boxing: Any) -> NativeValue:
    address = boxing.pyapi.object_getattr_string(value, "address")
    pointer = boxing.builder.bitcast(boxing.pyapi.long_as_voidptr(address), cgutils.voidptr_t)
    boxing.pyapi.decref(address)
    return NativeValue(pointer)


for _kind in _BlockType, HelperType:
    register_model(_kind)(models.PointerModel)
    unbox(_kind)(_unbox)


# Reading the block


def block_opener(size: int) -> Any:
    """(pointer to `size` bytes) -> the block, for a kernel to call once, before its loops.

    A small block is copied to the kernel's stack. LLVM then knows that no store changes it and that no load
    from it can fail, and so moves the loads, and all that is computed from them, out of the loops.
    """

    @intrinsic
    def open_block(_: TypingContext, start: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: llvm.IRBuilder, signature: Signature, arguments: Operands
        ) -> llvm.Value:
            (data,) = arguments
            if size > _ON_STACK:
                return data
            words = cgutils.alloca_once(builder, llvm.IntType(64), size=max(math.ceil(size / 8), 1))
            cgutils.raw_memcpy(builder, words, data, cgutils.intp_t(size), 1)
            return builder.bitcast(words, data.type)

        return BLOCK(types.CPointer(types.uint8)), emit

    return open_block


def _reader(value: object) -> Any:
    """(block) -> this value, with what its slots now hold."""

    @intrinsic
    def read(_: TypingContext, block: types.Type) -> Lowering:
        def emit(
            context: TargetContext, builder: llvm.IRBuilder, signature: Signature, arguments: Operands
        ) -> llvm.Value:
            return _read(context, builder, arguments[0], value)

        return _type_of(value)(block), emit

    return read


def _entry_reader(table: tuple[Slot, ...]) -> Any:
    """(block, i) -> `table[i]`. Numba would load every entry, and then branch on the index."""

    def emit(
        context: TargetContext, builder: llvm.IRBuilder, signature: Signature, arguments: Operands
    ) -> llvm.Value:
        (block, index), length = arguments, cgutils.intp_t(len(table))
        index = builder.select(cgutils.is_neg_int(builder, index), builder.add(index, length), index)
        with builder.if_then(builder.icmp_unsigned(">=", index, length), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("tuple index out of range",))
        first = _address(builder, block, table[0], context.get_data_type(table[0].kind))
        return builder.load(builder.gep(first, [index]))

    @intrinsic
    def read_entry(_: TypingContext, block: types.Type, index: types.Type) -> Lowering | None:
        return (table[0].kind(block, types.intp), emit) if isinstance(index, types.Integer) else None

    return read_entry


def _type_of(value: object) -> Any:
    if isinstance(value, Slot):
        return value.kind
    if isinstance(value, Helper):
        return HelperType(value.dispatcher)
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(part) for part in value], type(value))
    if isinstance(value, FrozenDict):
        return FrozenDictType(value.keys, _type_of(value.entries))
    return numba.typeof(value, Purpose.constant)


def _read(context: TargetContext, builder: llvm.IRBuilder, block: llvm.Value, value: object) -> llvm.Value:
    if isinstance(value, Slot):
        return _read_slot(context, builder, block, value)
    if isinstance(value, Helper):
        return block
    if isinstance(value, tuple):
        return context.make_tuple(
            builder, _type_of(value), [_read(context, builder, block, v) for v in value]
        )
    if isinstance(value, FrozenDict):
        return cgutils.pack_struct(builder, [_read(context, builder, block, value.entries)])
    return context.get_constant_generic(builder, _type_of(value), value)


def _read_slot(context: TargetContext, builder: llvm.IRBuilder, block: llvm.Value, slot: Slot) -> llvm.Value:
    is_array = isinstance(slot.kind, types.Array)
    item = context.get_data_type(slot.kind.dtype if is_array else slot.kind)
    if slot.by_address:
        data = builder.load(_address(builder, block, slot, item.as_pointer()))
    else:
        data = _address(builder, block, slot, item)
    if isinstance(slot.kind, types.Record):  # Numba has no read-only record, so each use gets a copy
        return cgutils.alloca_once_value(builder, builder.load(data))
    if not is_array:
        return builder.load(data)
    array = context.make_array(slot.kind)(context, builder)
    arrayobj.populate_array(
        array,
        data=data,
        shape=[cgutils.intp_t(length) for length in slot.shape],
        strides=[cgutils.intp_t(length) for length in slot.strides],
        itemsize=cgutils.intp_t(context.get_abi_sizeof(item)),
        meminfo=None,
    )
    return array._getvalue()


def _address(builder: llvm.IRBuilder, block: llvm.Value, slot: Slot, item: Any) -> llvm.Value:
    return builder.bitcast(builder.gep(block, [cgutils.intp_t(slot.offset)]), item.as_pointer())


# What depends on parameters alone

_VARYING = object()
_PURE = (abs, min, max, pow, round, int, float, bool, slice, intrinsics.sqrt)


class Invariants:
    """What is known of each variable of a function before it runs.

    That is its value, which may hold slots; or the frozenset of the slots that it is computed from; or
    `_VARYING`, if it may depend on the state or is assigned twice.
    """

    def __init__(self, function_ir: Any, arguments: Sequence[Any]) -> None:
        self._definitions, self._arguments = ir_utils.build_definitions(function_ir.blocks), arguments
        self._known: dict[str, Any] = {}
        for name in list(self._definitions):  # in their order, which keeps the recursion shallow
            self._named(name)

    def of(self, node: Any) -> Any:
        """For a variable, or for the right side of an assignment."""
        if isinstance(node, ir.Var):
            return self._named(node.name)
        if isinstance(node, ir.Const | ir.Global | ir.FreeVar):
            return node.value
        if isinstance(node, ir.Arg):
            return self._arguments[node.index]
        return self._expression(node) if isinstance(node, ir.Expr) else _VARYING

    def slots(self, *nodes: Any) -> Any:
        """The slots that these are computed from, or `_VARYING`."""
        parts = [part for node in nodes for part in leaves(self.of(node))]
        if any(part is _VARYING for part in parts):
            return _VARYING
        sets = [part for part in parts if isinstance(part, frozenset)]
        return frozenset(part for part in parts if isinstance(part, Slot)).union(*sets)

    def name_of(self, function: Any) -> str | None:
        """That of a function or of a method."""
        definition = self._definitions[function.name][0]
        return definition.attr if _is(definition, "getattr") else getattr(self.of(function), "__name__", None)

    def _named(self, name: str) -> Any:
        if name not in self._known:
            self._known[name] = _VARYING  # if it is computed from itself
            if len(definitions := self._definitions[name]) == 1:
                self._known[name] = self.of(definitions[0])
        return self._known[name]

    def _expression(self, node: Any) -> Any:
        if node.op in ("cast", "exhaust_iter"):
            return self.of(node.value)
        if node.op == "build_tuple":
            return tuple(map(self.of, node.items))
        if node.op == "getattr":
            owner = self.of(node.value)
            if isinstance(owner, ModuleType) or node.attr in getattr(owner, "_fields", ()):
                return getattr(owner, node.attr, _VARYING)
        elif node.op in ("getitem", "static_getitem"):
            owner, index = self.of(node.value), self.of(node.index) if node.op == "getitem" else node.index
            with suppress(LookupError, TypeError, ValueError):
                if isinstance(owner, FrozenDict):
                    return owner.entries[owner.keys.index(index)]
                if isinstance(owner, tuple):
                    return owner[index]
        elif node.op == "call":
            if (function := self.of(node.func)) is len and self.slots(*node.args) is not _VARYING:
                return frozenset()
            if not _is_pure(function):
                return _VARYING
        elif node.op not in ("binop", "unary"):
            return _VARYING
        return self.slots(*node.list_vars())


def _is_pure(function: object) -> bool:
    is_of_math = inspect.isbuiltin(function) and function.__self__ is math
    return is_of_math or isinstance(function, np.ufunc) or any(function is one for one in _PURE)


class Use(Enum):
    """A use of a number in which a constant gives faster code, or is the only thing that Numba takes."""

    EXPONENT = auto()
    STRUCTURE = auto()  # an index, a shape, the bound of a loop, a modulus, or a switch between branches


_POWERS = {"pow", "power", "float_power"}
_OF_A_SHAPE = {"zeros", "ones", "empty", "full", "eye", "identity", "arange"}  # in their first argument
_OF_SIZES = {"range", "prange", "reshape", "random", "standard_normal", "standard_exponential"}  # in all


def structural_uses(entries: Sequence[FunctionType], twins: Sequence[FunctionType]) -> set[tuple[Slot, Use]]:
    """The uses that these functions make of slots, also through arguments to the `twins` that they call."""
    uses: set[tuple[Slot, Use]] = set()
    parsed: dict[FunctionType, Any] = {}

    def visit(twin: FunctionType, given: Sequence[Any], named: dict[str, Any], callers: set[Any]) -> None:
        try:
            if twin not in parsed:
                parsed[twin] = run_frontend(twin, inline_closures=True)
            arguments = inspect.signature(twin).bind(*given, **named)
        except Exception:  # compiling will say what is wrong
            return
        arguments.apply_defaults()
        known = Invariants(parsed[twin], list(arguments.arguments.values()))
        for node in _nodes(parsed[twin]):
            for variable, use in _structural_operands(node, known):
                if (slots := known.slots(variable)) is not _VARYING:
                    uses.update((slot, use) for slot in slots)
            if _is(node, "call") and isinstance(callee := known.of(node.func), FunctionType):
                rest = known.of(node.vararg) if node.vararg else ()
                given = [*map(known.of, node.args), *(rest if isinstance(rest, tuple) else ())]
                named = {name: known.of(variable) for name, variable in node.kws}
                call = (callee, repr((given, named)))
                if callee in twins and callee not in callers and call not in visited:
                    visited.add(call)
                    visit(callee, given, named, callers | {callee})

    visited: set[tuple[FunctionType, str]] = set()
    with global_compiler_lock:
        for twin in dict.fromkeys([*entries, *twins]):
            required = twin.__code__.co_argcount - len(twin.__defaults__ or ())
            if twin in entries or twin not in parsed:
                visit(twin, [_VARYING] * required, {}, {twin})
    return uses


def _nodes(function_ir: Any) -> Iterator[Any]:
    for block in function_ir.blocks.values():
        for statement in block.body:
            yield statement.value if isinstance(statement, ir.Assign) else statement


def _is(node: Any, *operations: str) -> bool:
    return isinstance(node, ir.Expr) and node.op in operations


def _operator(node: Any) -> Any:
    return node.fn if _is(node, "binop") else node.immutable_fn if _is(node, "inplace_binop") else None


def _structural_operands(node: Any, known: Invariants) -> Iterator[tuple[Any, Use]]:
    if _operator(node) is operator.pow:
        yield node.rhs, Use.EXPONENT
    elif _operator(node) in (operator.mod, operator.floordiv):
        yield node.rhs, Use.STRUCTURE
    elif _is(node, "getitem") or isinstance(node, ir.SetItem):
        yield node.index, Use.STRUCTURE
    elif isinstance(node, ir.Branch):
        yield node.cond, Use.STRUCTURE
    elif _is(node, "call"):
        name = known.name_of(node.func)
        if name in _POWERS:
            yield from ((exponent, Use.EXPONENT) for exponent in node.args[1:2])
        sizes = node.args if name in _OF_SIZES else node.args[:1] if name in _OF_A_SHAPE else []
        keywords = [variable for keyword, variable in node.kws if keyword in ("size", "shape", "axis")]
        yield from ((size, Use.STRUCTURE) for size in (*sizes, *keywords))


# The pass


def takes_block(twin: FunctionType, **options: Any) -> Any:
    """Compile a twin with the block as one more argument. Numba reads the arguments from the signature."""
    own = inspect.signature(twin)
    block = inspect.Parameter(_ARGUMENT, inspect.Parameter.POSITIONAL_ONLY)
    vars(twin)["__signature__"] = own.replace(parameters=[block, *own.parameters.values()])
    return numba.njit(pipeline_class=_Compiler, **options)(twin)


@register_pass(mutates_CFG=False, analysis_only=False)
class _ReadParameters(FunctionPass):
    _name = "rarely_read_parameters"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: State) -> bool:
        blocks = state.func_ir.blocks
        omitted = [kind.value if isinstance(kind, types.Omitted) else _VARYING for kind in state.args]
        known, first = Invariants(state.func_ir, omitted), blocks[min(blocks)]
        address = first.scope.redefine("$parameters", first.loc)
        for block in blocks.values():
            statements, block.body = block.body, []
            for statement in statements:
                if isinstance(statement, ir.Assign):
                    statement.value = _rewritten(statement.value, known, address, block)
                block.append(statement)
        first.prepend(ir.Assign(ir.Arg(_ARGUMENT, 0, first.loc), address, first.loc))
        state.func_ir._definitions = ir_utils.build_definitions(blocks)
        state.typingctx.refresh()  # the readers are new to it
        return True


def _rewritten(node: Any, known: Invariants, address: Any, block: Any) -> Any:
    """The right side of an assignment, reading from `address`. What it needs first is added to `block`."""

    def variable(value: Any) -> Any:
        target = block.scope.redefine("$parameters", node.loc)
        block.append(ir.Assign(value, target, node.loc))
        return target

    def call(function: Any, *arguments: Any, keywords: Any = (), rest: Any = None) -> Any:
        callee = variable(ir.Global(function.__name__, function, node.loc))
        return ir.Expr.call(callee, list(arguments), keywords, node.loc, vararg=rest)

    if _is(node, "call") and isinstance(helper := known.of(node.func), Helper):
        return call(helper.dispatcher, address, *node.args, keywords=node.kws, rest=node.vararg)
    if _is(node, "getitem") and _is_table(table := known.of(node.value)) and known.of(node.index) is _VARYING:
        return call(_entry_reader(table), address, node.index)
    is_outside = isinstance(node, ir.Global | ir.FreeVar | ir.Arg) or (
        _is(node, "getattr") and isinstance(known.of(node.value), ModuleType)
    )
    if is_outside and any(isinstance(part, Slot | Helper) for part in leaves(known.of(node))):
        return call(_reader(known.of(node)), address)
    return node


def _is_table(value: object) -> bool:
    """Is it a tuple of numbers of one type, which lie side by side?"""
    if not (isinstance(value, tuple) and value and all(isinstance(slot, Slot) for slot in value)):
        return False
    first = value[0]
    return isinstance(first.kind, types.Number) and all(
        slot == Slot(first.offset + i * first.kind.bitwidth // 8, first.kind) for i, slot in enumerate(value)
    )


class _Compiler(UserCompiler):
    def _add_passes(self, passes: Any) -> None:
        super()._add_passes(passes)
        passes.add_pass_after(_ReadParameters, InlineClosureLikes)  # inner functions read parameters too
