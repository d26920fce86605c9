"""States that are not numeric, as JSON: all that is plain data in them, and the text of the rest."""

import dataclasses
import os
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np

from rarely.models import states

_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_DEEPEST = 30


def encoded(value: Any, changed: dict[str, str], within: tuple[int, ...] = ()) -> Any:
    """A JSON value, or a pair of a kind and its parts. `changed` learns which classes will not come back."""

    def each(parts: Any) -> list[Any]:
        return [encoded(part, changed, (*within, id(value))) for part in parts]

    kind = type(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biufcU" and value.itemsize <= 8:
        value, kind = value.item(), type(value.item())
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, complex):
        return ["complex", [value.real, value.imag]]
    if isinstance(value, os.PathLike):
        changed[kind.__name__] = "name, without its files"
        return os.fsdecode(value)
    if len(within) < _DEEPEST and id(value) not in within and (found := _parts(value, not within)):
        if found[0] == "fields" and not isinstance(value, SimpleNamespace):
            changed[kind.__name__] = "fields"
        return [found[0], each(found[1])]
    changed[kind.__name__] = "text"
    return repr(value)


def _parts(value: Any, is_whole_state: bool) -> tuple[str, Any] | None:
    if states.is_array(value):
        return "array", [value.dtype.name, value.shape, value.ravel().tolist()]
    if isinstance(value, dict):
        return "dict", value.items()
    is_plain = is_whole_state and type(value).__module__ != "builtins" and getattr(value, "__dict__", None)
    if isinstance(value, SimpleNamespace) or (is_plain and not isinstance(value, Enum)):
        return "fields", vars(value).items()
    if dataclasses.is_dataclass(value):
        return "fields", [
            (field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value)
        ]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return "fields", zip(value._fields, value, strict=True)
    return (type(value).__name__, value) if type(value) in _COLLECTIONS.values() else None


class _Fields(SimpleNamespace):
    """Can be a key or a member of a set, as a frozen dataclass can."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(vars(self)))

    def __repr__(self) -> str:
        return repr(SimpleNamespace(**vars(self)))


def decoded(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, parts = value[0], [decoded(part) for part in value[1]]
    match kind:
        case "complex":
            return complex(*parts)
        case "array":
            return np.array(parts[2], parts[0]).reshape(parts[1])
        case "dict":
            return dict(parts)
        case "fields":
            return _Fields(**dict(parts))
    return _COLLECTIONS[kind](parts)
