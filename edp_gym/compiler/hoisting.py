"""Calls that LLVM may move out of a loop, or make once for many, as it does with arithmetic.

It cannot do that to a loop within a loop. So a step that goes through a constant array of
probabilities would do so again for each action.
"""

from typing import Any

from edp_gym.compiler.libraries import overloaded
from edp_gym.compiler.records import Function, linked, typed


def hoistable(function: Function) -> Function:
    """Mark a function that returns a number, has no effects, and never raises an error.

    It is hoisted where it gets only floats and read-only arrays, which are a step's parameters.
    """

    @typed(function)
    def choose(*kinds: Any) -> Any:
        from numba import types

        from edp_gym.compiler.arrays import generated

        constant = (isinstance(k, types.Float) or not getattr(k, "mutable", True) for k in kinds)
        if not all(constant) or not any(isinstance(kind, types.Array) for kind in kinds):
            return function
        names = ", ".join(f"x{k}" for k in range(len(kinds)))
        return generated("hoisted", names, [f"return call(({names},))"], call=_pure(function))

    return overloaded(function)


def _pure(function: Any) -> Any:
    import numba
    from llvmlite import ir
    from numba.core import cgutils
    from numba.extending import intrinsic

    dispatcher = numba.njit(**linked(), error_model="numpy")(function)

    @intrinsic  # type: ignore[untyped-decorator]
    def call(context: Any, arguments: Any) -> Any:
        signature = numba.typeof(dispatcher).get_call_type(context, tuple(arguments), {})

        def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
            callee = dispatcher.get_compile_result(signature)
            context.add_linking_libs([callee.library])
            kind = ir.FunctionType(context.get_value_type(signature.return_type), [given[0].type])
            wrapper = ir.Function(builder.module, kind, builder.module.get_unique_name("pure"))
            wrapper.linkage = "internal"
            set.update(wrapper.attributes, _PURE)  # llvmlite's own list lacks some
            body = ir.IRBuilder(wrapper.append_basic_block())
            items = cgutils.unpack_tuple(body, wrapper.args[0])
            body.ret(context.call_internal_no_propagate(body, callee.fndesc, signature, items)[1])
            return builder.call(wrapper, given)

        return signature.return_type(arguments), emit

    return call


_PURE = "noinline", "nounwind", "readnone", "speculatable", "willreturn"
