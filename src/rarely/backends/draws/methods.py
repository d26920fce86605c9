"""Turning a sampler of one number into a method of `rng`, with `size=` and array-valued parameters.

Arguments that no implementation takes are a typing error, so a call is either drawn as NumPy would
draw it or not compiled at all.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload_method

from rarely.backends.draws.arguments import (
    INLINE,
    check_fits,
    common_shape,
    element,
    inlined,
    is_absent,
    is_array_like,
    is_size,
    suits,
    whole,
)
from rarely.backends.draws.generator import RngType
from rarely.models.transition import Draws

_SIZE = inspect.Parameter("size", inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None)
# Of the methods that draw each element of an array by itself.
SIGNATURES: dict[str, inspect.Signature] = {"integers": inspect.signature(lambda low, high, size=None: None)}
_CASTS = {float: "np.float64", int: "whole", bool: "bool"}

# Numba matches keywords against a real signature, so each method's functions are written out from these.
_ONE = """
def implementation({signature}):
    return sampler(rng, {numbers})
"""
_MANY = """
def implementation({signature}):
    {as_arrays}
    out = np.empty({shape}, result_type)
    {checks}
    for index in np.ndindex(out.shape):
        out[index] = sampler(rng, {numbers})
    return out
"""


def overload_rng(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that, given the types of the arguments, picks the implementation of a method."""
    return overload_method(RngType, name, jit_options=INLINE, strict=False)


def method(sampler: Callable[..., Any]) -> Any:
    """Make `sampler(rng, ...)` a method of the same name, with its parameters followed by `size`."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(sampler).parameters.values()]
    signature = ", ".join([*map(str, parameters), "size=None"])
    names = [parameter.name for parameter in parameters[1:]]
    SIGNATURES[sampler.__name__] = inspect.Signature([*parameters[1:], _SIZE])

    def choose(rng: Draws, size: Any, **given: Any) -> Any:
        return implement(sampler, signature, {name: given[name] for name in names}, size)

    source = f"def {sampler.__name__}({signature}): return choose(**locals())"
    overload_rng(sampler.__name__)(_define(source, sampler.__name__, choose=choose))
    return inlined(sampler)


def implement(sampler: Callable[..., Any], signature: str, given: dict[str, Any], size: Any) -> Any:
    """A function of this signature that draws from `sampler`, or None if the `given` types do not suit."""
    annotations = inspect.get_annotations(sampler)
    if not is_size(size) or not all(suits(kind, annotations[name]) for name, kind in given.items()):
        return None
    arrays = [name for name, kind in given.items() if is_array_like(kind)]
    numbers = {name: f"element({name}_array, index)" if name in arrays else name for name in given}
    shape = "size"
    if is_absent(size) and arrays:
        shape = functools.reduce("common_shape({}, {})".format, [f"{name}_array.shape" for name in arrays])
    source = (_ONE if is_absent(size) and not arrays else _MANY).format(
        signature=signature,
        as_arrays="; ".join(f"{name}_array = np.asarray({name})" for name in arrays),
        shape=shape,
        checks="; ".join(f"check_fits({name}_array.shape, out.shape)" for name in arrays),
        numbers=", ".join(f"{_CASTS[annotations[name]]}({number})" for name, number in numbers.items()),
    )
    result_type = np.int64 if annotations["return"] is int else np.float64
    return _define(source, "implementation", sampler=sampler, result_type=result_type)


def _define(source: str, name: str, **namespace: Any) -> Any:
    namespace |= {helper.__name__: helper for helper in (check_fits, common_shape, element, whole)}
    namespace |= {"__name__": __name__, "np": np}
    exec(source, namespace)
    return namespace[name]
