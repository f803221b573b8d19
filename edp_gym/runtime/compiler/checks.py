"""LLVM code for the runtime checks that `guards` inserts. Each is a few instructions."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, imputils
from numba.extending import intrinsic

from edp_gym.runtime.compiler.libraries import UnlikePythonError

_OVERFLOW = "an integer overflows 64 bits ({}). Use a float, or take a remainder sooner"

_NEGATIVE_POWER = "an integer is raised to a negative power ({}). Use a float, as in 2.0 ** k"

_UNDEFINED = "a result is NaN or infinite ({}). Test for that case first"

_UNASSIGNED = "a variable is read before it is assigned ({})"


def _check(fault: str, condition: Callable[..., Any]) -> Any:
    """A Numba intrinsic of (location, operands) that raises if the emitted `condition` holds."""

    def typed(typing_context: Any, location: Any, operands: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[1], len(operands))
            code = _Emitter(context, builder, list(map(types.unliteral, operands)), values)
            if (wrong := condition(code)) is not None:
                with builder.if_then(wrong, likely=False):
                    message = (fault.format(location.literal_value),)
                    context.call_conv.return_user_exc(builder, UnlikePythonError, message)
            return context.get_dummy_value()

        return (
            (types.none(location, operands), emit) if isinstance(location, types.Literal) else None
        )

    check = intrinsic(prefer_literal=True)(typed)
    check.keeps_numbas_meaning = True
    return check


class _Emitter(NamedTuple):
    context: Any
    builder: Any
    kinds: list[Any]
    values: list[Any]

    def are(self, *kinds: Any) -> bool:
        return all(isinstance(kind, kinds) for kind in self.kinds)

    def cast(self, kind: Any) -> list[Any]:
        pairs = zip(self.values, self.kinds, strict=True)
        return [
            self.context.cast(self.builder, value, given_kind, kind) for value, given_kind in pairs
        ]

    def call(self, name: str, *floats: Any) -> Any:
        kind = llvm.FunctionType(floats[0].type, [x.type for x in floats])
        function = self.builder.module.declare_intrinsic(f"llvm.{name}", [floats[0].type], kind)
        return self.builder.call(function, floats)

    def beyond(self, x: Any, limit: float) -> Any:
        """|x| ≥ limit, or x is NaN."""
        return self.builder.fcmp_unordered(">=", self.call("fabs", x), x.type(limit))


def _overflows(operation: str) -> Callable[[_Emitter], Any]:
    def test(code: _Emitter) -> Any:
        if not code.are(types.Integer):
            return None
        unsigned = not any(kind.signed for kind in code.kinds)
        emit = getattr(code.builder, f"{'u' if unsigned else 's'}{operation}_with_overflow")
        return code.builder.extract_value(emit(*code.cast(types.int64)), 1)

    return test


def _power_overflows(code: _Emitter) -> Any:
    whole = code.are(types.Integer, types.Boolean)
    if not whole:
        return None
    base, exponent = code.cast(types.float64)  # from 2⁵³ on, a float exponent loses its parity
    return code.builder.or_(
        code.beyond(code.call("pow", base, exponent), 2.0**63), code.beyond(exponent, 2.0**53)
    )


def _is_negative_power(code: _Emitter) -> Any:
    if not code.are(types.Integer, types.Boolean):
        return None
    exponent = code.cast(types.int64)[1]
    return code.builder.icmp_signed("<", exponent, exponent.type(0))


def _shifts_too_far(left: bool) -> Callable[[_Emitter], Any]:
    def test(code: _Emitter) -> Any:
        if not code.are(types.Integer, types.Boolean):
            return None
        builder, (number, places) = code.builder, code.cast(types.int64)
        far = builder.icmp_unsigned(">", places, places.type(63))
        back = builder.ashr(builder.shl(number, places), places)
        return builder.select(far, far, builder.icmp_signed("!=", back, number)) if left else far

    return test


def _is_no_integer(code: _Emitter) -> Any:
    alone = len(code.kinds) == 1 and code.are(types.Float)
    return code.beyond(code.cast(types.float64)[0], 2.0**63) if alone else None


def _is_undefined(code: _Emitter) -> Any:
    """Whether the result, which comes first, is infinite or NaN although no operand is."""
    if not isinstance(code.kinds[0], types.Float) or not code.are(
        types.Float, types.Integer, types.Boolean
    ):
        return None
    result, *operands = code.cast(types.float64)
    builder, wrong = code.builder, code.beyond(result, math.inf)
    fresh_nan = builder.fcmp_unordered("uno", result, result)
    for operand in operands:
        wrong = builder.and_(wrong, builder.not_(code.beyond(operand, math.inf)))
        fresh_nan = builder.and_(fresh_nan, builder.fcmp_ordered("ord", operand, operand))
    return builder.or_(wrong, fresh_nan)


_POWER = [_check(_NEGATIVE_POWER, _is_negative_power), _check(_OVERFLOW, _power_overflows)]

_TO_INTEGER = [_check(_OVERFLOW, _is_no_integer)]

BEFORE: dict[Any, list[Any]] = {
    operator.add: [_check(_OVERFLOW, _overflows("add"))],
    operator.sub: [_check(_OVERFLOW, _overflows("sub"))],
    operator.mul: [_check(_OVERFLOW, _overflows("mul"))],
    operator.lshift: [_check(_OVERFLOW, _shifts_too_far(left=True))],
    operator.rshift: [_check(_OVERFLOW, _shifts_too_far(left=False))],
    **dict.fromkeys([operator.pow, pow], _POWER),
    **dict.fromkeys([int, round, math.floor, math.ceil, math.trunc], _TO_INTEGER),
}

DEFINED = _check(_UNDEFINED, _is_undefined)

ASSIGNED = _check(_UNASSIGNED, lambda code: code.builder.not_(code.cast(types.boolean)[0]))


@intrinsic  # type: ignore[untyped-decorator]
def as_number(typing_context: Any, x: Any) -> Any:
    """Cast a boolean to an integer, since Numba's `float` does not support booleans."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[0], x, signature.return_type)
        return imputils.impl_ret_borrowed(context, builder, signature.return_type, value)

    return (types.int64 if isinstance(x, types.Boolean) else x)(x), emit
