"""Putting `elementary` functions in the place of the C library's, whose calls would stop the vectoriser."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numba

from rarely.backends.llvm import assembly

# By the name in C: the module, which is loaded only if need be, the function, and its number of arguments.
_FUNCTIONS = {
    "exp": ("elementary", "exp", 1),
    "log": ("elementary", "log", 1),
    "tanh": ("elementary", "tanh", 1),
    "pow": ("elementary", "power", 2),
    "sin": ("trigonometric", "sin", 1),
    "cos": ("trigonometric", "cos", 1),
}


def called_in(text: str) -> list[str]:
    return [name for name in _FUNCTIONS if any(assembly.calls(text, one) for one in _spellings(name))]


def substituted(text: str, names: list[str]) -> tuple[str, list[str]]:
    """The text that calls ours, and the modules that define them."""
    for name in names:
        for spelling in _spellings(name):
            text = assembly.redirected(text, spelling, f"rarely.{name}")
    return text, [_definition(name) for name in names]


def _spellings(name: str) -> tuple[str, str]:
    return name, f"llvm.{name}.f64"


@cache
def _definition(name: str) -> str:
    module, attribute, count = _FUNCTIONS[name]
    function: Callable[..., Any] = getattr(import_module(f"{__package__}.{module}"), attribute)
    signature = (numba.float64,) * count
    compiled = numba.njit(signature, error_model="numpy", no_cpython_wrapper=True)(function).overloads[
        signature
    ]
    return assembly.exporting(
        str(compiled.library._get_module_for_linking()),
        compiled.fndesc.llvm_cfunc_wrapper_name,
        f"rarely.{name}",
    )
