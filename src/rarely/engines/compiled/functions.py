"""Handing a user's plain functions, and the helpers that they call, to Numba."""

import math
import re
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba

from rarely.engines.compiled import intrinsics
from rarely.engines.compiled.powers import negative_integer_power
from rarely.engines.randomness import global_source
from rarely.engines.references import references, users_function

# Without the wrappers that Python would need to call them, helpers compile in half the time.
_OPTIONS = {"nogil": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_LONGEST_TUPLE = 1000  # that Numba takes


class NotCompilable(Exception):
    """Says which function, and where possible which line, Numba cannot take."""


def inline(function: Any) -> Any:
    """Compile one of our own helpers into its caller."""
    return numba.njit(forceinline=True, error_model="numpy", **_OPTIONS)(function)


def compile_users(name: str, function: Any) -> Any:
    """A compiled copy of a user's function, with bounds checks, that sees its globals as they are now."""
    if source := global_source(function):
        raise NotCompilable(f"{name} draws from `{source}` and not from its rng argument")
    if users_function(function) is not None:
        return _rebuilt(function, {}, inlined=True)
    if isinstance(function, type | FunctionType | numba.types.Type) or not hasattr(function, "__self__"):
        if not hasattr(function, "__name__"):
            raise NotCompilable(f"{name} is a {type(function).__name__} object and not a plain function")
    elif not isinstance(function.__self__, ModuleType):
        raise NotCompilable(f"{name} is a method and not a plain function")
    return _rebuilt(lambda *arguments: function(*arguments), {}, inlined=True)  # such as abs or np.sum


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
        cause = f"`{found[1]}` is a dict: make it a named tuple"
    places = [place for place in re.findall(r'File "([^"]+)", line (\d+)', text) if not _is_ours(place[0])]
    file, line = places[0] if places else (function.__code__.co_filename, function.__code__.co_firstlineno)
    return f"Numba stopped at line {line} of {file}, in {name} ({cause})"


def _is_ours(file: str) -> bool:
    return re.search(r"(numba|rarely[/\\]engines)[/\\]", file) is not None


def _rebuilt(value: Any, done: dict[Any, Any], inlined: bool = False) -> Any:
    function = users_function(value)
    if function is None:
        return value
    if function in done:
        return done[function]
    names = dict(function.__globals__)
    cells = {name: CellType() for name in function.__code__.co_freevars}
    twin = FunctionType(
        function.__code__, names, function.__name__, function.__defaults__, tuple(cells.values())
    )
    twin.__kwdefaults__, twin.__qualname__ = function.__kwdefaults__, function.__qualname__
    done[function] = numba.njit(boundscheck=True, forceinline=inlined, **_OPTIONS)(twin)
    originals = dict(zip(cells, function.__closure__ or (), strict=True))
    outside: dict[str, Any] = {}
    for (name, *attributes), found in references(function).items():
        root = outside.get(name, originals[name].cell_contents if name in cells else names.get(name))
        stand_in = intrinsics.sqrt if found is math.sqrt else _rebuilt(_frozen(found), done)
        outside[name] = root if stand_in is found else _replaced(root, attributes, stand_in)
    for name, found in outside.items():
        if name in cells:
            cells[name].cell_contents = found
        else:
            names[name] = found
    return done[function]


def _frozen(value: Any) -> Any:
    """A table of numbers in a list, as a tuple. A function that would change it then fails to compile."""
    if type(value) is not list or not 0 < len(value) <= _LONGEST_TUPLE:
        return value
    kinds = set(map(type, value))
    return tuple(map(float if len(kinds) > 1 else type(value[0]), value)) if kinds <= {int, float} else value


def _replaced(module: Any, attributes: list[str], value: Any) -> Any:
    """A stand-in for a module, with one (dotted) attribute changed."""
    if not attributes:
        return value
    twin = ModuleType(module.__name__)
    vars(twin).update(vars(module))
    setattr(twin, attributes[0], _replaced(getattr(module, attributes[0]), attributes[1:], value))
    return twin
