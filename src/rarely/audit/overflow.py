"""Whole numbers that wrap around. In NumPy and in Numba, 66000**4 is not what it is in Python.

A function is called on integers that notice when a result does not fit, and go on in floats. If that happens
and changes what it returns, the model that runs is not the one that was meant. Unsigned integers are left
alone, since hashes and generators wrap them on purpose.
"""

import copy
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from rarely.backends.numba.agreement import numbers_in
from rarely.errors import ModelError, brief, users_frame
from rarely.models import states
from rarely.models.transition import State

_GROWING = {np.add, np.subtract, np.multiply, np.power, np.square, np.matmul}
_overflows: ContextVar[list[str]] = ContextVar("overflows")


def check_overflow(name: str, call: Callable[[Any], Any], state: State) -> None:
    """Raises a `ModelError` if `call(state)` is changed by an overflow."""
    token = _overflows.set(found := list[str]())
    try:
        with np.errstate(all="ignore"):
            meant = numbers_in(call(_watched(copy.deepcopy(state))))
            if not found and all(kind == np.int64 for kind in _integer_types(state)):
                return
            if np.allclose(meant, got := numbers_in(call(copy.deepcopy(state))), atol=0.0, equal_nan=True):
                return
    except Exception:  # it has no use for such numbers, or for this state
        return
    finally:
        _overflows.reset(token)
    raise ModelError(
        f"{name} has an integer overflow for the state {brief(state)}{''.join(found[:1])}, and gives "
        f"{brief(got)} for {brief(meant)}. Make the number a float first, as in (1.0 * n)**4."
    )


def can_overflow(state: State) -> bool:
    return bool(_integer_types(state))


def in_machine_words(state: State) -> Any:
    """With Python's integers as Numba holds them."""
    if isinstance(state, tuple):
        return states.retuple(state, [in_machine_words(part) for part in state])
    return np.int64(state) if type(state) is int and abs(state) < 2**63 else state


def _integer_types(state: State) -> list[np.dtype]:
    parts = state if isinstance(state, tuple) else [state]
    return [one.dtype for one in parts if isinstance(one, np.ndarray | np.generic) and one.dtype.kind == "i"]


def _watched(value: object) -> Any:
    if isinstance(value, tuple):
        return states.retuple(value, [_watched(part) for part in value])
    if isinstance(value, np.signedinteger):
        return _Integer(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "i":
        return value.view(_Integers)
    return value


def _bare(value: object) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_bare, value))
    if isinstance(value, _Integer):
        return np.int64(int(value))
    return value.view(np.ndarray) if isinstance(value, _Integers) else value


def _applied(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    inputs, options = _bare(inputs), {name: _bare(option) for name, option in options.items()}
    if ufunc not in _GROWING or method == "at" or any(np.asarray(one).dtype.kind == "f" for one in inputs):
        return _watched(getattr(ufunc, method)(*inputs, **options))
    shaping = {name: option for name, option in options.items() if name in ("axis", "keepdims")}
    exact = getattr(ufunc, method)(*(np.asarray(one) * 1.0 for one in inputs), **shaping)
    result = getattr(ufunc, method)(*inputs, **options)
    if result.dtype.kind == "i" and not np.allclose(result, exact):
        _overflows.get().append(users_frame())
        return exact
    return _watched(result)


class _Integers(np.ndarray):
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _applied(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        return _watched(super().__array_function__(function, kinds, arguments, options))

    def __getitem__(self, index: Any) -> Any:
        return _watched(super().__getitem__(index))

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))


def _operator(ufunc: np.ufunc, reflected: bool) -> Callable[[Any, Any], Any]:
    return lambda self, other: _applied(ufunc, "__call__", *((other, self) if reflected else (self, other)))


class _Integer(np.int64):
    __add__, __radd__ = _operator(np.add, False), _operator(np.add, True)  # type: ignore[assignment]
    __sub__, __rsub__ = _operator(np.subtract, False), _operator(np.subtract, True)  # type: ignore[assignment]
    __mul__, __rmul__ = _operator(np.multiply, False), _operator(np.multiply, True)  # type: ignore[assignment]
    __pow__, __rpow__ = _operator(np.power, False), _operator(np.power, True)  # type: ignore[assignment]
