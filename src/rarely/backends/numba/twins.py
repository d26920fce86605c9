"""Twins of a user's function: the same code, with its helpers and constants replaced by stand-ins."""

from collections.abc import Callable
from types import CellType, FunctionType, ModuleType
from typing import Any

from rarely.backends.references import references, users_function

Wrap = Callable[[Any, FunctionType], Any]  # (the user's helper, its twin) -> what callers get


def twin_of(value: Any, wrap: Wrap, constant: Callable[[Any], Any] = lambda value: value) -> Any:
    """`wrap` of the twin of a function. Each helper that it reaches is treated alike, and only once."""
    done: dict[Any, Any] = {}

    def stand_in(value: Any) -> Any:
        if (function := users_function(value)) is None:
            return constant(value)
        if value not in done:
            cells = {name: CellType() for name in function.__code__.co_freevars}
            twin = FunctionType(
                function.__code__, dict(function.__globals__), function.__name__, None, tuple(cells.values())
            )
            twin.__defaults__, twin.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
            twin.__qualname__ = function.__qualname__
            done[value] = wrap(value, twin)  # before its helpers, which may call it back
            for name, found in _outside(function, stand_in).items():
                if name in cells:
                    cells[name].cell_contents = found
                else:
                    twin.__globals__[name] = found
        return done[value]

    return stand_in(value)


def _outside(function: FunctionType, stand_in: Callable[[Any], Any]) -> dict[str, Any]:
    """What each global and free variable of a function is to hold in its twin."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    outside: dict[str, Any] = {}
    for (name, *attributes), found in references(function).items():
        root = outside.get(name, cells[name].cell_contents if name in cells else function.__globals__[name])
        other = stand_in(found)
        outside[name] = root if other is found else _replaced(root, attributes, other)
    return outside


def _replaced(module: Any, attributes: list[str], value: Any) -> Any:
    """A stand-in for a module, with one (dotted) attribute changed."""
    if not attributes:
        return value
    twin = ModuleType(module.__name__)
    vars(twin).update(vars(module))
    setattr(twin, attributes[0], _replaced(getattr(module, attributes[0]), attributes[1:], value))
    return twin
