"""Calls whose exception is returned as a number, since a loop with a way out of it is not vectorised."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic

from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext
from rarely.backends.numba.functions import Dispatcher

_IN_PYTHON = cgutils.intp_t(1)  # stands for an exception that Python holds; any other has an address


def attempted(function: Dispatcher) -> Any:
    """(a tuple of arguments) -> the value, which is zeros after an exception, and that exception or 0."""

    @intrinsic
    def attempt(typing: TypingContext, arguments: types.Type) -> Lowering:
        called = types.Dispatcher(function).get_call_type(typing, tuple(arguments), {})
        compiled = function.overloads[called.args]

        def emit(
            context: TargetContext, builder: ir.IRBuilder, signature: Signature, given: Operands
        ) -> ir.Value:
            context.add_linking_libs([compiled.library])
            operands = cgutils.unpack_tuple(builder, given[0])
            status, value = context.call_internal_no_propagate(builder, compiled.fndesc, called, operands)
            error = builder.select(
                status.is_user_exc, builder.ptrtoint(status.excinfoptr, cgutils.intp_t), _IN_PYTHON
            )
            error = builder.select(status.is_error, error, cgutils.intp_t(0))
            return context.make_tuple(builder, signature.return_type, [value, error])

        return types.Tuple([called.return_type, types.intp])(types.Tuple(called.args)), emit

    return attempt


@intrinsic
def raise_again(_: TypingContext, error: types.Type) -> Lowering:
    """Unless it is 0."""

    def emit(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, given: Operands
    ) -> ir.Value:
        with builder.if_then(cgutils.is_not_null(builder, given[0]), likely=False):
            in_python = builder.icmp_signed("==", given[0], _IN_PYTHON)
            code = builder.select(in_python, callconv.RETCODE_EXC, callconv.RETCODE_USEREXC)
            details = builder.inttoptr(given[0], callconv.excinfo_ptr_t)
            status = context.call_conv._get_return_status(builder, code, details)
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.intp), emit
