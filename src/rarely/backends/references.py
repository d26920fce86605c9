"""What a user's function refers to: its globals, closure and defaults, and those of its helpers."""

import dis
import hashlib
import sys
from collections.abc import Hashable, Iterator
from functools import lru_cache
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from rarely.libraries import is_library
from rarely.models import states

_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {"numpy", "numba", "scipy"}
LARGEST_DICT, DEEPEST_DICT = 1000, 8  # no other is compiled, and one may hold itself


def users_function(value: Any) -> FunctionType | None:
    """The Python function behind `value`, unless it is a library's. Numba's decorator is looked through."""
    if _is_numbas(value):
        value = getattr(value, "py_func", None)
    if not isinstance(value, FunctionType):
        return None
    package = (value.__module__ or "").partition(".")[0]
    # A user's own file may well be named like a module of the standard library.
    return None if package in _LIBRARIES and is_library(sys.modules.get(package)) else value


def _is_numbas(value: Any) -> bool:
    return str(type(value).__module__).startswith("numba")


def is_jitted(value: Any) -> bool:
    """Did the user compile this with Numba?"""
    return _is_numbas(value) and hasattr(value, "targetoptions")


def has_fixed_signatures(value: Any) -> bool:
    """Was it given its types, as in `njit("int64(float64)")`? Numba has no public word for that."""
    return is_jitted(value) and not getattr(value, "_can_compile", True)


def references(function: FunctionType, through: Any = ModuleType) -> dict[tuple[str, ...], Any]:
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


def reachable(value: Any) -> Iterator[tuple[str, Any]]:
    """The names and values that a function and all its helpers read."""
    waiting, seen = [value], set()
    while waiting:
        function = users_function(waiting.pop())
        if function is not None and function not in seen:
            seen.add(function)
            named = {".".join(path): found for path, found in references(function).items()}
            defaults = function.__defaults__ or ()
            positional = function.__code__.co_varnames[: function.__code__.co_argcount]
            named |= dict(zip(reversed(positional), reversed(defaults), strict=False))
            named |= function.__kwdefaults__ or {}
            yield from named.items()
            waiting.extend(named.values())


def fingerprint(value: Any) -> Hashable:
    """Equal only for functions that would compile to the same code. Numba freezes all that they read."""
    return _summary(value), tuple((name, _summary(found)) for name, found in reachable(value))


def _summary(value: Any, depth: int = 0) -> Any:
    if (function := users_function(value)) is not None:
        return function.__code__, _compile_options(value)
    if isinstance(value, np.ndarray | np.void) and not value.dtype.hasobject:
        return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, tuple) or (type(value) is list and all(map(states.is_number, value))):
        return type(value), tuple(_summary(part, depth) for part in value)
    if isinstance(value, dict | MappingProxyType) and len(value) <= LARGEST_DICT and depth < DEEPEST_DICT:
        return type(value), tuple((_summary(key), _summary(entry, depth + 1)) for key, entry in value.items())
    if states.is_number(value) or value is None or isinstance(value, str):
        return type(value), repr(value)
    return _Identity(value)


def _compile_options(value: Any) -> Hashable:
    if not is_jitted(value):
        return None
    signatures = tuple(value.nopython_signatures) if has_fixed_signatures(value) else ()
    return signatures, tuple(value.locals.items()), value.targetoptions.get("error_model")


class _Identity:
    """Holds its object, so that the address is not given to another."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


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
