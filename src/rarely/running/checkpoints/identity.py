"""Telling whether two calls, in different processes, are about the same thing.

An event is taken apart into named parts, such as `event.model.step` or `event.model.step: SIGMA`, and each
gets a digest. Code counts by its instructions, so files, names, lines and comments may change.
"""

import argparse
import dataclasses
import dis
import functools
import hashlib
import logging
import os
import random
import re
import sys
from collections.abc import Iterator
from io import IOBase
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from rarely.engines.references import references, users_function
from rarely.libraries import is_library
from rarely.models.folders import files_in
from rarely.models.program import Executable, Program

CODE = "code:"  # starts a digest that holds for one version of Python only
_MOST_NAMED = 32  # members of a container that get a name each
_DEEPEST = 24
_WITHOUT_BEARING = {"max_steps", "timeout"}  # limits that a user raises after meeting them
_NAMESPACES = (ModuleType, SimpleNamespace, argparse.Namespace)  # of these, only what is read counts
_FLEETING = (
    np.random.Generator,
    np.random.RandomState,
    random.Random,
    logging.Logger,
    IOBase,
    type(os.environ),
)

Parts = dict[str, str]


def parts_of(**roots: Any) -> Parts:
    seen: dict[int, Any] = {}
    return {name: digest for root, value in roots.items() for name, digest in _parts(root, value, seen, 0)}


def digest(*pieces: Any) -> str:
    hasher = hashlib.blake2b(digest_size=12)
    for piece in pieces:
        if isinstance(piece, np.ndarray):
            hasher.update(repr((piece.dtype.str, piece.shape)).encode())
            hasher.update(piece.tobytes())
        else:
            hasher.update(repr(piece).encode(errors="backslashreplace"))
    return hasher.hexdigest()


def _parts(name: str, value: Any, seen: dict[int, Any], depth: int) -> Iterator[tuple[str, str]]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_numeric = isinstance(value, np.ndarray) and not value.dtype.hasobject
    if is_numeric or isinstance(value, int | float | complex | str | bytes | None):
        yield name, digest(value)
    elif id(value) in seen:
        yield name, seen[id(value)][0]
    elif depth < _DEEPEST and not isinstance(value, _FLEETING):
        own, members = _opened(value)
        seen[id(value)] = own, value  # held, so that its address goes to no other
        inner = [part for key in members for part in _parts(name + key, members[key], seen, depth + 1)]
        yield name, own
        if len(members) <= _MOST_NAMED or own.startswith(CODE):
            yield from inner
        else:
            has_code = any(part.startswith(CODE) for _, part in inner)
            yield f"{name}[...]", CODE * has_code + digest(*(part for _, part in inner))


def _opened(value: Any) -> tuple[str, dict[str, Any]]:
    """The digest of a value without its members, and those by the ending of their names."""
    if (function := _own_function(value)) is not None:
        members = {f": {'.'.join(path)}": found for path, found in references(function, _NAMESPACES).items()}
        defaults = {": defaults": function.__defaults__, ": keywords": function.__kwdefaults__}
        return CODE + _code_digest(function.__code__), members | defaults
    if isinstance(value, MethodType):
        return digest("method"), {".function": value.__func__, ".self": value.__self__}
    if isinstance(value, functools.partial):
        return digest("partial"), {".func": value.func, ".args": value.args, ".keywords": value.keywords}
    if isinstance(value, staticmethod | classmethod | property):
        return digest("member"), {".function": getattr(value, "fget", None) or value.__func__}  # type: ignore[union-attr]
    if isinstance(value, dict):
        members = {f"[{_text(key)}]": member for key, member in value.items()}
        return digest(sorted(members)), dict(sorted(members.items()))
    if isinstance(value, list | tuple | np.ndarray):
        items = list(value.flat if isinstance(value, np.ndarray) else value)
        return digest(len(items)), {f"[{place}]": member for place, member in enumerate(items)}
    if isinstance(value, type) and _is_own(value):
        return digest("class"), _class_members(value)
    if isinstance(value, type | ModuleType) or (callable(value) and hasattr(value, "__name__")):
        return digest(value.__name__), _enclosed(value)
    return _opened_object(value)


def _opened_object(value: Any) -> tuple[str, dict[str, Any]]:
    kind = type(value)
    if kind.__module__.startswith("rarely.") and dataclasses.is_dataclass(value):
        fields = {field.name for field in dataclasses.fields(value) if field.init} - _WITHOUT_BEARING
        members = {f".{field}": getattr(value, field) for field in sorted(fields)}
        return digest(kind.__name__), members | (
            _files(value) if isinstance(value, Program | Executable) else {}
        )
    if hasattr(value, "__array__") and not _is_own(kind):
        return digest(kind.__name__), {".values": np.asarray(value)}
    slots = (slot for base in kind.__mro__ for slot in vars(base).get("__slots__", ()) if slot[:2] != "__")
    known = getattr(value, "__dict__", {}) | {slot: getattr(value, slot, None) for slot in slots}
    if not known or isinstance(value, Path):
        return digest(_text(value)), {".class": kind}
    return digest("object"), {".class": kind} | {f".{key}": member for key, member in sorted(known.items())}


def _files(program: Program | Executable) -> dict[str, Any]:
    """A program is known by what is in its files, wherever they are: its start, itself and its script."""
    command = [_contents(word) if place < 2 else str(word) for place, word in enumerate(program.command)]
    found = files_in(program.start, links=True) if program.start else ()
    start = {str(Path(path).relative_to(program.start or "")): _contents(path) for path, _ in found}
    return {".command": command, ".start": start}


def _contents(name: str | Path) -> str:
    try:
        if Path(name).is_absolute() and Path(name).is_file():
            with open(name, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass
    return str(name)


def _own_function(value: Any) -> FunctionType | None:
    function = users_function(value)
    return function if function is not None and _is_own(function) else None


def _is_own(value: Any) -> bool:
    return not is_library(sys.modules.get(value.__module__ or ""))


def _class_members(kind: type) -> dict[str, Any]:
    members = (item for base in reversed(kind.__mro__) if _is_own(base) for item in vars(base).items())
    return {
        f".{key}": member
        for key, member in members
        if isinstance(member, FunctionType) or not key.startswith(("__", "_abc", "_field"))
    }


def _enclosed(value: Any) -> dict[str, Any]:
    """A library's function is known by its name, and by what it was made from."""
    members = {".wrapped": getattr(value, "__dict__", {}).get("__wrapped__")}
    if isinstance(value, FunctionType):
        cells = value.__code__.co_freevars
        members |= {f": {'.'.join(path)}": one for path, one in references(value).items() if path[0] in cells}
    return members


def _code_digest(code: CodeType) -> str:
    steps: list[tuple[str, Any]] = []
    for step in dis.get_instructions(code):
        if step.opcode in dis.hasconst:
            steps.append(
                (
                    step.opname,
                    _code_digest(step.argval) if isinstance(step.argval, CodeType) else _text(step.argval),
                )
            )
        else:
            steps.append((step.opname, step.argval if step.opcode in dis.hasname else step.arg))
    return digest(code.co_argcount, steps)


def _text(value: Any) -> str:
    """With no address, and in an order that does not depend on the process."""
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_text, value)))
    return re.sub(r"\b0x[0-9a-f]{6,}", "", repr(value))
