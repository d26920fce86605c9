"""Giving a compiled score its inputs by name: as an argument each, or as one named tuple."""

import inspect
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing import Signature
from numba.extending import intrinsic, overload

from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext
from rarely.backends.numba.functions import NotCompilable
from rarely.models.inputs.names import Binding, NamedInputs, class_of, place_of

_MOST_NAMES = 1000  # Numba takes no longer tuple


def by_position(name: str, function: Any, binding: Binding) -> tuple[Callable[..., Any], Binding]:
    """The same function with no keyword-only input, since a kernel can pass none."""
    names = binding.names
    if names is not None and len(names) > _MOST_NAMES:
        raise NotCompilable(f"{name} has over {_MOST_NAMES:,} inputs by name: give them as a list")
    if names is None or binding.whole or binding.order is not None:
        return function, binding
    every = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    leading, rest = [one.name for one in every[: len(names)]], every[len(names) :]
    is_plain = isinstance(function, FunctionType) and all(one.default is not one.empty for one in rest)
    if not is_plain or set(leading) != set(names):
        raise NotCompilable(f"{name} is not a plain function whose first arguments are the inputs")
    code = function.__code__.replace(co_argcount=len(every), co_kwonlyargcount=0)
    defaults = tuple(one.default for one in rest) or None
    twin = FunctionType(code, function.__globals__, function.__name__, defaults, function.__closure__)
    return twin, Binding(names, False, tuple(map(names.index, leading)))


def argument_types(binding: Binding, kind: types.Type) -> tuple[types.Type, ...]:
    if binding.names is None:
        return (kind[::1],)
    if binding.whole:
        return (types.NamedUniTuple(kind, len(binding.names), class_of(binding.names)),)
    return (kind,) * len(binding.names)


def argument_reader(binding: Binding, kind: types.Type) -> Any:
    """(row) -> what `Binding.arguments` gives, for compiled code."""
    returned = types.Tuple(argument_types(binding, kind))

    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, given: Operands
    ) -> ir.Value:
        if binding.names is None:
            context.nrt.incref(builder, signature.args[0], given[0])
            return context.make_tuple(builder, returned, given)
        data = context.make_array(signature.args[0])(context, builder, given[0]).data
        places = binding.order or range(len(binding.names))
        values = [builder.load(builder.gep(data, [ir.IntType(64)(place)])) for place in places]
        if binding.whole:
            values = [context.make_tuple(builder, returned[0], values)]
        return context.make_tuple(builder, returned, values)

    @intrinsic
    def read(_: TypingContext, row: types.Type) -> Lowering:
        return returned(row), emit

    return read


@overload(operator.getitem, prefer_literal=True, strict=False, jit_options={"forceinline": True})
def _by_name(x: Any, key: Any) -> Any:
    kind = getattr(x, "instance_class", tuple)
    if not (isinstance(x, types.BaseNamedTuple) and issubclass(kind, NamedInputs)):
        return None
    if not isinstance(key, types.StringLiteral) or (place := place_of(kind, key.literal_value)) is None:
        return None
    return lambda x, key: x[place]
