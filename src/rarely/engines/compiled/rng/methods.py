"""Turning a sampler of one number into a method of `rng`, with `size=` and array-valued parameters.

Arguments that no implementation takes are a typing error, so a call is either drawn as NumPy would
draw it or not compiled at all.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, overload_method, register_jitable

from rarely.engines.compiled.rng.generator import RngType

_INLINE = {"forceinline": True, "error_model": "numpy"}
inlined = register_jitable(**_INLINE)

# Numba matches keywords against a real signature, so each method's functions are written out from these.
_ONE = """
def implementation({signature}):
    return sampler(rng, {numbers})
"""
_MANY = """
def implementation({signature}):
    out = np.empty({shape}, dtype)
    flat = out.reshape(out.size)
    {spread}
    for i in range(len(flat)):
        flat[i] = sampler(rng, {numbers})
    return out
"""


def overload_rng(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that, given the types of the arguments, picks the implementation of a method."""
    return overload_method(RngType, name, jit_options=_INLINE)


def method(sampler: Callable[..., Any]) -> Any:
    """Make `sampler(rng, ...)` a method of the same name, with its parameters followed by `size`."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(sampler).parameters.values()]
    signature = ", ".join([*map(str, parameters), "size=None"])
    names = [parameter.name for parameter in parameters[1:]]

    def choose(rng: Any, size: Any, **given: Any) -> Any:
        return implement(sampler, signature, {name: given[name] for name in names}, size)

    source = f"def {sampler.__name__}({signature}): return choose(**locals())"
    overload_rng(sampler.__name__)(_define(source, sampler.__name__, choose=choose))
    return inlined(sampler)


def implement(sampler: Callable[..., Any], signature: str, given: dict[str, Any], size: Any) -> Any:
    """A function of this signature that draws from `sampler`, or None if the `given` types do not suit."""
    annotations = inspect.get_annotations(sampler)
    if not is_size(size) or not all(_suits(kind, annotations[name]) for name, kind in given.items()):
        return None
    arrays = [name for name, kind in given.items() if is_array_like(kind)]
    numbers = ", ".join(
        f"{_CASTS[annotations[name]]}({name}{'_flat[i]' if name in arrays else ''})" for name in given
    )
    shapes = ", ".join(f"np.shape(np.asarray({name}))" for name in arrays)
    source = (_ONE if is_absent(size) and not arrays else _MANY).format(
        signature=signature,
        numbers=numbers,
        shape=f"np.broadcast_shapes({shapes})" if is_absent(size) else "size",
        spread="; ".join(f"{name}_flat = spread({name}, out.shape)" for name in arrays),
    )
    dtype = np.int64 if annotations["return"] is int else np.float64
    return _define(source, "implementation", sampler=sampler, dtype=dtype, np=np, spread=_spread, whole=whole)


_CASTS = {float: "np.float64", int: "whole", bool: "bool"}


def _define(source: str, name: str, **namespace: Any) -> Any:
    namespace["__name__"] = __name__
    exec(source, namespace)
    return namespace[name]


def is_absent(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def is_size(kind: Any) -> bool:
    items = kind if isinstance(kind, types.BaseTuple) else [kind]
    return is_absent(kind) or all(isinstance(item, types.Integer) for item in items)


def is_array_like(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple | types.List) or (isinstance(kind, types.Array) and kind.ndim > 0)


def _suits(kind: Any, wanted: type) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(_suits(item, wanted) for item in kind)
    if is_array_like(kind):
        return _suits(kind.dtype, wanted)
    if wanted is int and kind == types.uint64:  # might not fit the signed integers that samplers work in
        return False
    return isinstance(kind, int | float | types.Integer | types.Float | types.Boolean | types.Omitted)


@register_jitable
def _spread(parameter: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(parameter), shape).ravel()


def whole(number: Any) -> Any:
    """A number as a 64-bit integer; a float is truncated, as NumPy does with counts and bounds."""


@overload(whole, jit_options=_INLINE)
def _whole(number: Any) -> Any:
    def truncate(number: Any) -> Any:
        if not abs(number) < 2.0**63:
            raise ValueError("rng needs a whole number that fits in 64 bits, and got NaN or one too large")
        return np.int64(number)

    def widen(number: Any) -> Any:
        return np.int64(number)

    return truncate if isinstance(number, types.Float) else widen
