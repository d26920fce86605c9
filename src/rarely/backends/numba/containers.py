"""Lists and dicts in a form that compiled code can read. Numba takes neither from a global or a closure."""

import operator
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.extending import (
    make_attribute_wrapper,
    models,
    overload,
    overload_method,
    register_model,
    typeof_impl,
)

from rarely.backends import intrinsics
from rarely.backends.codegen import TargetContext
from rarely.models import states

_DICTS = (dict, OrderedDict, MappingProxyType)  # a defaultdict changes as it is read
_LONGEST = 1000  # Numba takes no longer tuple
_DEEPEST = 8  # a list or a dict may hold itself
_INLINE: dict[str, Any] = {"jit_options": {"forceinline": True}, "strict": False}


@dataclass(frozen=True, eq=False)
class FrozenDict:
    keys: tuple[Any, ...]
    entries: tuple[Any, ...]


def frozen(value: Any, depth: int = 0) -> Any:
    """With lists as tuples and dicts as `FrozenDict`s. A function that changes one will not compile."""
    if isinstance(value, tuple):
        return _like(value, [frozen(part, depth) for part in value])
    if type(value) not in (list, *_DICTS) or not 0 < len(value) <= _LONGEST or depth == _DEEPEST:
        return value
    if type(value) is list:
        is_mixed = set(map(type, value)) == {int, float}
        entries = tuple(float(entry) if is_mixed else frozen(entry, depth + 1) for entry in value)
        return entries if all(map(_has_type, leaves(entries))) else value
    table = FrozenDict(tuple(value), tuple(frozen(entry, depth + 1) for entry in value.values()))
    return table if all(map(_has_type, leaves((table.keys, table)))) else value


def leaves(value: object) -> Iterator[Any]:
    """All that nested tuples and frozen dicts hold."""
    if isinstance(value, tuple | FrozenDict):
        for part in value if isinstance(value, tuple) else value.entries:
            yield from leaves(part)
    else:
        yield value


def with_leaves(value: object, change: Callable[[Any], Any]) -> Any:
    """The same tuples and frozen dicts, with `change(leaf)` for each of their `leaves`."""
    if isinstance(value, FrozenDict):
        return FrozenDict(value.keys, with_leaves(value.entries, change))
    if isinstance(value, tuple):
        return _like(value, [with_leaves(part, change) for part in value])
    return change(value)


def _like(example: tuple[Any, ...], parts: list[Any]) -> tuple[Any, ...]:
    """A named tuple's own constructor might check or convert its fields."""
    return tuple.__new__(type(example) if hasattr(example, "_fields") else tuple, parts)


def _has_type(value: object) -> bool:
    return states.is_number(value) or states.is_array(value) or isinstance(value, str | np.void | None)


class FrozenDictType(types.Type):
    """The keys are part of the type, so that `table["rate"]` costs nothing."""

    def __init__(self, keys: tuple[Any, ...], entries: Any) -> None:
        self.keys, self.entries = keys, entries
        super().__init__(name=f"dict({keys!r}, {entries})")


@typeof_impl.register(FrozenDict)
def _typeof(table: FrozenDict, _: Any) -> FrozenDictType:
    return FrozenDictType(table.keys, numba.typeof(table.entries, numba.core.typing.typeof.Purpose.constant))


@register_model(FrozenDictType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: FrozenDictType) -> None:
        super().__init__(manager, kind, [("entries", kind.entries)])


make_attribute_wrapper(FrozenDictType, "entries", "entries")


@lower_constant(FrozenDictType)
def _constant(
    context: TargetContext, builder: ir.IRBuilder, kind: FrozenDictType, table: FrozenDict
) -> ir.Value:
    return cgutils.pack_struct(builder, [context.get_constant_generic(builder, kind.entries, table.entries)])


@overload(operator.getitem, prefer_literal=True, **_INLINE)
def _getitem(table: Any, key: Any) -> Any:
    if not isinstance(table, FrozenDictType):
        return None
    keys = table.keys
    if isinstance(key, types.Literal) and key.literal_value in keys:
        place = keys.index(key.literal_value)
        return lambda table, key: table.entries[place]
    alike = _alike(table.entries)

    def search(table: Any, key: Any) -> Any:
        for i in range(len(keys)):
            if keys[i] == key:
                return alike(table.entries)[i]
        raise KeyError("the key is not in the dict")

    return search


def _alike(entries: Any) -> Any:
    """(entries) -> the same in one type, as a running index needs."""
    if all(isinstance(entry, types.Number | types.Boolean) for entry in entries):
        common = numba.core.registry.cpu_target.typing_context.unify_types(*entries)
        return intrinsics.converter(types.UniTuple(common, len(entries)))
    return numba.njit(lambda entries: entries)


@overload(operator.contains, **_INLINE)
def _contains(table: Any, key: Any) -> Any:
    if not isinstance(table, FrozenDictType):
        return None
    keys = table.keys
    return lambda table, key: key in keys


@overload(len, **_INLINE)
def _len(table: Any) -> Any:
    return (lambda table: len(table.entries)) if isinstance(table, FrozenDictType) else None


@overload_method(FrozenDictType, "get", prefer_literal=True, **_INLINE)
def _get(table: Any, key: Any, default: Any = None) -> Any:
    if not isinstance(key, types.Literal):
        return lambda table, key, default=None: table[key] if key in table else default  # noqa: SIM401
    if key.literal_value not in table.keys:
        return lambda table, key, default=None: default
    place = table.keys.index(key.literal_value)
    return lambda table, key, default=None: table.entries[place]


@overload_method(FrozenDictType, "keys", **_INLINE)
def _keys(table: Any) -> Any:
    keys = table.keys
    return lambda table: keys


@overload_method(FrozenDictType, "values", **_INLINE)
def _values(table: Any) -> Any:
    alike = _alike(table.entries)
    return lambda table: alike(table.entries)


@overload_method(FrozenDictType, "items", **_INLINE)
def _items(table: Any) -> Any:
    return lambda table: zip(table.keys(), table.values())  # noqa: B905
