"""Handing a user's plain functions, and the helpers that they call, to Numba."""

import copy
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from rarely.backends.numba import intrinsics
from rarely.backends.numba.dictionaries import DICTS, FrozenDict
from rarely.backends.numba.powers import negative_integer_power
from rarely.backends.numba.random import rng_type
from rarely.backends.numba.twins import twin_of
from rarely.backends.randomness import global_source
from rarely.backends.references import (
    DEEPEST_DICT,
    LARGEST_DICT,
    has_fixed_signatures,
    is_jitted,
    users_function,
)
from rarely.models import states

# Without the wrappers that Python would need to call them, helpers compile in half the time.
_OPTIONS = {"nogil": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_LONGEST_TUPLE = 1000  # that Numba takes


class NotCompilable(Exception):
    """Says which function, and where possible which line, Numba cannot take."""


class Miscompiled(Exception):
    """A compiled function turned out not to do what the user's own does."""


def inline(function: Any) -> Any:
    """Compile one of our own helpers into its caller."""
    return numba.njit(forceinline=True, error_model="numpy", **_OPTIONS)(function)


@dataclass(frozen=True)
class Translation:
    """A user's function in two forms that are called alike, with a `ReplayGenerator` for `rng`."""

    name: str
    source: Any
    compiled: Any
    plain: Callable[..., Any]  # as Python runs it: only the helpers that the user compiled are compiled


def translate(name: str, function: Any) -> Translation:
    """Compiled with bounds checks and the user's own options, it sees its globals as they are now."""
    if stream := global_source(source := function):
        raise NotCompilable(f"{name} draws from `{stream}` and not from its rng argument")
    if users_function(function) is None:
        _check_is_library_function(name, function)
    if users_function(function) is None or _fixed_signatures(function):
        function = _passing_to(function)
    helpers: dict[Any, Any] = {}

    def jit(value: Any, twin: FunctionType) -> Any:
        callable_from_python = value is function or is_jitted(value)
        options = _OPTIONS | {
            "forceinline": value is function,
            "no_cpython_wrapper": not callable_from_python,
        }
        helpers[value] = numba.njit(boundscheck=True, **options, **_own_options(value))(twin)
        return helpers[value]

    compiled = twin_of(function, jit, _frozen)
    for value, helper in reversed(helpers.items()):
        _fix_signatures(name, helper, _fixed_signatures(value))
    plain = twin_of(function, lambda value, twin: helpers[value] if is_jitted(value) else twin)
    return Translation(name, source, compiled, plain)


def uncompiled(function: Any) -> Any:
    """With the user's own `njit` taken off too, so that a traceback has every line."""
    return twin_of(function, lambda _, twin: twin)


def return_type(name: str, compiled: Any, *arguments: Any) -> Any:
    """Compile for these types of argument."""
    try:
        folded = compiled.get_call_template(arguments, {})[2]
        kind = compiled.overloads[tuple(folded)].signature.return_type
    except Exception as error:  # Numba's refusals have no common base class
        raise NotCompilable(explain(name, error, compiled.py_func)) from error
    if place := negative_integer_power(compiled):
        raise NotCompilable(
            f"{name} raises an integer to a negative power at line {place.line} of {place.filename}, "
            "which Numba would cut to 0: make the base a float"
        )
    return kind


def explain(name: str, error: Exception, function: FunctionType) -> str:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines() if line.strip() and "nopython mode" not in line]
    cause = (lines or [type(error).__name__])[0][:160].rstrip(".:")
    if found := re.search(r"reflected list.*variable '(\w+)' in globals", text):
        cause = f"`{found[1]}` is a list: make it a NumPy array or a tuple"
    elif found := re.search(r"Untyped global name '(\w+)'.*<class 'dict'>", text):
        cause = f"`{found[1]}` is a dict of more than numbers and arrays: keep those in a dict of their own"
    places = [place for place in re.findall(r'File "([^"]+)", line (\d+)', text) if not _is_ours(place[0])]
    file, line = places[0] if places else (function.__code__.co_filename, function.__code__.co_firstlineno)
    return f"Numba stopped at line {line} of {file}, in {name} ({cause})"


def _is_ours(file: str) -> bool:
    return re.search(r"(numba|rarely[/\\](backends|models))[/\\]", file) is not None


def _check_is_library_function(name: str, function: Any) -> None:
    """Such as abs or np.sum."""
    if isinstance(function, type | FunctionType | numba.types.Type) or not hasattr(function, "__self__"):
        if not hasattr(function, "__name__"):
            raise NotCompilable(f"{name} is a {type(function).__name__} object and not a plain function")
    elif not isinstance(function.__self__, ModuleType):
        raise NotCompilable(f"{name} is a method and not a plain function")


def _passing_to(function: Any) -> Any:
    return lambda *arguments: function(*arguments)


def _own_options(value: Any) -> dict[str, Any]:
    """Those of a user's `njit` that change what it computes. `fastmath` would hide a NaN from our checks."""
    if not is_jitted(value):
        return {}
    return {"locals": dict(value.locals), "error_model": value.targetoptions.get("error_model", "python")}


def _fixed_signatures(value: Any) -> list[Any]:
    return list(value.nopython_signatures) if has_fixed_signatures(value) else []


def _fix_signatures(name: str, helper: Any, signatures: list[Any]) -> None:
    generator = numba.types.NumPyRandomGeneratorType
    for signature in signatures:
        arguments = (rng_type if isinstance(kind, generator) else kind for kind in signature.args)
        try:
            helper.compile(signature.return_type(*arguments))
        except Exception as error:
            raise NotCompilable(explain(name, error, helper.py_func)) from error
    if signatures:
        helper.disable_compile()


def _frozen(value: Any, depth: int = 0) -> Any:
    """What compiled code reads in place of a value. A function that would change it fails to compile."""
    if value is math.sqrt:
        return intrinsics.sqrt
    if isinstance(value, np.ndarray | np.void):  # Numba keeps only the address of a large array
        return copy.copy(value)
    if type(value) in DICTS and 0 < len(value) <= LARGEST_DICT and depth < DEEPEST_DICT:
        entries = {key: _frozen(entry, depth + 1) for key, entry in value.items()}
        if all(map(_has_type, [*entries, *entries.values()])):
            return FrozenDict(tuple(entries), tuple(entries.values()))
    if type(value) is not list or not 0 < len(value) <= _LONGEST_TUPLE:
        return value
    kinds = set(map(type, value))
    return tuple(map(float if len(kinds) > 1 else type(value[0]), value)) if kinds <= {int, float} else value


def _has_type(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_has_type, value))
    return states.is_number(value) or states.is_array(value) or isinstance(value, str | FrozenDict | None)
