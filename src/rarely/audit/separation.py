"""A deep copy in which views, closures and weak references point into the copy.

It gives the audit an original of its own, so that the user's start is never moved.
"""

import copy
import io
import pickle
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple
from weakref import ReferenceType, ref

import numpy as np

from rarely.models import states
from rarely.models.transition import State


def separate(state: State) -> Any:
    try:
        (pickler := _Separating(file := io.BytesIO())).dump(state)
        return _Restoring(io.BytesIO(file.getvalue()), pickler.shared).load()
    except Exception:  # some objects can be copied and not pickled
        return copy.deepcopy(state)


class _Separating(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.shared: list[Any] = []

    def persistent_id(self, value: object) -> int | None:
        is_plain_function = isinstance(value, FunctionType) and not (value.__closure__ or value.__defaults__)
        if is_plain_function or isinstance(value, type | ModuleType | _Shared) or type(value) is object:
            self.shared.append(value.value if isinstance(value, _Shared) else value)
            return len(self.shared) - 1
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            inside = value.__closure__ or (), value.__defaults__
            return _function_like, (_Shared(value), inside[0]), (inside[1],), None, None, _set_defaults
        if isinstance(value, CellType):
            return _new_cell, (), (value.cell_contents,), None, None, _fill_cell
        if isinstance(value, ReferenceType):
            return ref, (value(),)
        is_numeric = states.is_array(value) and value.size
        if is_numeric and states.is_array(base := value.base) and base.flags.forc:
            offset = value.ctypes.data - base.ctypes.data
            return np.ndarray, (value.shape, value.dtype, base, offset, value.strides)
        return NotImplemented


class _Restoring(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, place: int) -> Any:
        return self._shared[place]


class _Shared(NamedTuple):
    value: Any


def _function_like(function: FunctionType, cells: tuple[CellType, ...]) -> FunctionType:
    twin = FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _set_defaults(function: FunctionType, state: tuple[Any]) -> None:
    (function.__defaults__,) = state


def _new_cell() -> CellType:
    return CellType()


def _fill_cell(cell: CellType, state: tuple[Any]) -> None:
    (cell.cell_contents,) = state
