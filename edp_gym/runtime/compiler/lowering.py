"""Lowers the functions in `intrinsics` to LLVM IR."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.extending import intrinsic, lower_builtin, type_callable

from edp_gym.runtime.compiler.intrinsics import (
    borrow,
    multiply_add,
    natural,
    on_stack,
    present,
    unowned,
    within,
)
from edp_gym.runtime.compiler.records import typed


def _lower_multiply_add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    double = ir.DoubleType()
    kind = ir.FunctionType(double, [double] * 3)
    return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [double], kind), arguments)


def _lower_within(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """One unsigned comparison: positive floats sort as their bits, before negatives and NaN."""
    x, low, high = arguments
    offset, width = (builder.bitcast(builder.fsub(y, low), ir.IntType(64)) for y in (x, high))
    return builder.icmp_unsigned("<=", offset, width)


def _lower_borrow(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view = context.make_array(signature.args[0])(context, builder, arguments[0])
    view.meminfo, view.parent = view.meminfo.type(None), view.parent.type(None)
    return view._getvalue()


def _lower_natural(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number = context.cast(builder, arguments[0], signature.args[0], types.int64)
    builder.assume(builder.icmp_signed(">=", number, number.type(0)))
    return number


def _lower_on_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    size, kind = signature.args[0].literal_value, signature.return_type
    length, eight = (context.get_constant(types.intp, n) for n in (size, 8))
    data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size)
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=[length], strides=[eight], itemsize=eight, meminfo=None
    )
    return array._getvalue()


@intrinsic  # type: ignore[untyped-decorator]
def _present(context: Any, value: Any) -> Any:
    """Unwrap an optional. Numba raises an error if this argument is None."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return imputils.impl_ret_borrowed(context, builder, value.type, arguments[0])

    return value.type(value.type), emit


def _type_on_stack(size: Any) -> Any:
    return types.float64[::1] if isinstance(size, types.IntegerLiteral) else None


type_callable(borrow)(lambda _: lambda array: array.copy(readonly=True))
type_callable(unowned)(lambda _: lambda array: array)
type_callable(natural)(lambda _: lambda number: types.int64)
type_callable(on_stack)(lambda _: _type_on_stack)
type_callable(multiply_add)(lambda _: lambda a, b, c: types.float64(*[types.float64] * 3))
lower_builtin(multiply_add, *[types.float64] * 3)(_lower_multiply_add)
type_callable(within)(lambda _: lambda x, low, high: types.boolean(*[types.float64] * 3))
lower_builtin(within, *[types.float64] * 3)(_lower_within)
lower_builtin(borrow, types.Array)(_lower_borrow)
lower_builtin(unowned, types.Array)(_lower_borrow)
lower_builtin(natural, types.Integer)(_lower_natural)
lower_builtin(on_stack, types.IntegerLiteral)(_lower_on_stack)
typed(present)(lambda value: lambda value: _present(value))
