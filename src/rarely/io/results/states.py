"""The states of paths in a file.

Numeric states become variables. Others become JSON: all that is plain data in them, and the text of the rest.
"""

import dataclasses
import json
import os
from collections.abc import Iterable
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np

from rarely.errors import warn_user
from rarely.io.results.netcdf import Contents
from rarely.models import states

_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_DEEPEST = 30


def add_states(contents: Contents, batches: list[np.ndarray]) -> None:
    if len({(batch.dtype.names, batch.shape[1:]) for batch in batches}) == 1:
        joined = np.concatenate(batches)
        fields = joined.dtype.names or ()
        columns = {f"state_{name}": joined[name] for name in fields} or {"state": joined}
        if all(column.dtype.kind in "biufc" for column in columns.values()):
            types = [_add_numbers(contents, name, column) for name, column in columns.items()]
            contents.texts["states"] = json.dumps({"fields": fields, "types": types})
            return
    changed: dict[str, str] = {}
    text = json.dumps([_encoded(state, changed) for batch in batches for state in batch])
    contents.add("objects/json", np.frombuffer(text.encode(), np.uint8))
    contents.texts["states"] = json.dumps({"objects": changed})
    for kind, fate in changed.items():
        warn_user(
            f"A result file holds no code, so each {kind} in the paths' states is saved as its {fate}.",
            UserWarning,
        )


def read_states(contents: Contents) -> np.ndarray:
    record = json.loads(contents.texts["states"])
    if "objects" in record:
        return states.objects([_decoded(state) for state in json.loads(contents["objects/json"].tobytes())])
    names = [f"state_{name}" for name in record["fields"]] or ["state"]
    columns = [_read_numbers(contents, *pair) for pair in zip(names, record["types"], strict=True)]
    return np.rec.fromarrays(columns, names=record["fields"]) if record["fields"] else columns[0]


def _add_numbers(contents: Contents, name: str, values: np.ndarray) -> str:
    """netCDF has no complex, boolean, half or extended type. Returns the name of the type to restore."""
    if values.dtype.kind == "c":
        stored = np.stack([values.real, values.imag], axis=-1).astype(float)
    elif values.dtype.kind == "f" and values.itemsize not in (4, 8):
        stored = values.astype(float)
    else:
        stored = values.astype(np.int8) if values.dtype == bool else values
    parts = ", with the real and imaginary parts along the last axis" * (values.dtype.kind == "c")
    contents.add(name, stored, "point", f"state{parts}")
    return values.dtype.name


def _read_numbers(contents: Contents, name: str, kind: str) -> np.ndarray:
    values = contents[name]
    if np.dtype(kind).kind == "c":
        values = np.ascontiguousarray(values).view(complex)[..., 0]
    return values.astype(kind, copy=False)


def _encoded(value: object, changed: dict[str, str], within: tuple[int, ...] = ()) -> Any:
    """A JSON value, or a pair of a kind and its parts. `changed` learns which classes will not come back."""

    def each(parts: Iterable[object]) -> list[Any]:
        return [_encoded(part, changed, (*within, id(value))) for part in parts]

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


def _parts(value: Any, is_whole_state: bool) -> tuple[str, Iterable[object]] | None:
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


def _decoded(value: object) -> Any:
    if not isinstance(value, list):
        return value
    kind, parts = value[0], [_decoded(part) for part in value[1]]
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
