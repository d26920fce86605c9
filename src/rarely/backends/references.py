"""What a user's function refers to: its globals, closure and defaults, and those of its helpers."""

import dis
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from rarely.libraries import is_library

_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {"numpy", "numba", "scipy"}

Path = tuple[str, ...]  # a name, and the attributes that follow it


def users_function(value: object) -> FunctionType | None:
    """The Python function behind `value`, unless it is a library's. Numba's decorator is looked through."""
    if _is_numbas(value):
        value = getattr(value, "py_func", None)
    if not isinstance(value, FunctionType):
        return None
    return None if is_known_to_numba(value.__module__ or "") else value


def is_known_to_numba(module: str) -> bool:
    """Is this a module of Python, NumPy, SciPy or Numba? A user's own file may well be named like one."""
    package = module.partition(".")[0]
    return package in _LIBRARIES and is_library(sys.modules.get(package))


def _is_numbas(value: object) -> bool:
    return str(type(value).__module__).startswith("numba")


def is_jitted(value: object) -> bool:
    """Did the user compile this with Numba?"""
    return _is_numbas(value) and hasattr(value, "targetoptions")


def has_fixed_signatures(value: object) -> bool:
    """Was it given its types, as in `njit("int64(float64)")`? Numba has no public word for that."""
    return is_jitted(value) and not getattr(value, "_can_compile", True)


def references(function: FunctionType, through: Any = ModuleType) -> dict[Path, Any]:
    """Each outside name that a function reads, followed through modules: ("np", "random", "normal")."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    found = {}
    for is_global, name, *attributes in _dotted_names(function.__code__):
        try:
            value = function.__globals__[name] if is_global else cells[name].cell_contents
        except (KeyError, ValueError):  # a built-in, a local, or not yet defined
            continue
        path = [name]
        for attribute in attributes:
            if not isinstance(value, through) or not hasattr(value, attribute):
                break
            value = getattr(value, attribute)
            path.append(attribute)
        found[tuple(path)] = value
    return found


def named(function: FunctionType, name: str) -> Any:
    """The value of a free variable or a global."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    return cells[name].cell_contents if name in cells else function.__globals__[name]


def defaults(function: FunctionType) -> dict[str, Any]:
    """The default of each argument that has one, in their order."""
    positional, values = (
        function.__code__.co_varnames[: function.__code__.co_argcount],
        function.__defaults__ or (),
    )
    last = positional[len(positional) - len(values) :]
    return dict(zip(last, values, strict=False)) | (function.__kwdefaults__ or {})


def reachable(value: object) -> Iterator[tuple[str, Any]]:
    """The names and values that a function and all its helpers read."""
    waiting, seen = [value], set()
    while waiting:
        function = users_function(waiting.pop())
        if function is not None and function not in seen:
            seen.add(function)
            read = {".".join(path): one for path, one in references(function).items()} | defaults(function)
            yield from read.items()
            waiting.extend(read.values())


@lru_cache(maxsize=1024)
def _dotted_names(code: CodeType) -> tuple[list[Any], ...]:
    chains: list[list[Any]] = []
    following = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            chains.append([instruction.opname == "LOAD_GLOBAL", instruction.argval])
            following = True
        elif following and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chains[-1].append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            following = False
    inner = [chain for part in code.co_consts if isinstance(part, CodeType) for chain in _dotted_names(part)]
    return (*chains, *inner)
