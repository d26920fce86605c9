"""The types of what Numba hands to an intrinsic, and of what compiled code holds."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature

TargetContext: TypeAlias = BaseContext
TypingContext: TypeAlias = Context
Operands: TypeAlias = Sequence[ir.Value]
# What an intrinsic returns, given the types of its arguments: their signature, and what emits the code.
Lowering: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Operands], ir.Value]]


class Pointer(Protocol):
    """A raw pointer in compiled code; in Python, anything that can be indexed."""

    def __getitem__(self, index: int, /) -> Any: ...

    def __setitem__(self, index: int, value: Any, /) -> None: ...
