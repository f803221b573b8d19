"""Decorators that let both Python and compiled code use a small class or a plain function.

Each is registered with Numba when that starts.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.startup import once_started

Function = TypeVar("Function", bound=Callable[..., Any])


def linked(inline: bool = True) -> dict[str, Any]:
    """Numba's options for a function that only compiled code calls. Python must never call it."""
    from edp_gym.runtime.compiler.numba_ir import LinkedCompiler

    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return wrappers | {"forceinline": inline, "pipeline_class": LinkedCompiler}


def shared(function: Function, inline: bool = False) -> Function:
    """Let compiled code call a plain function, without inlining it."""

    def register() -> None:
        from numba.extending import register_jitable

        register_jitable(**linked(inline))(function)

    once_started(register)
    return overloaded(function)


def inlined(function: Function) -> Function:
    """Inline a function into kernels of the same file. Numba's cache misses changes in others."""
    return shared(function, inline=True)


def typed(function: Callable[..., Any], **options: Any) -> Callable[[Function], Function]:
    """Register a Numba overload: it takes argument types, and returns code for `function`."""

    def register(implementation: Function) -> None:
        from numba.extending import overload

        overload(function, jit_options=linked(), strict=False, **options)(implementation)

    def decorate(implementation: Function) -> Function:
        once_started(functools.partial(register, implementation))
        return implementation

    return decorate


def record(kind: Function) -> Function:
    """Let compiled code build this class, read its `__slots__` and call its public methods.

    The constructor takes the slots in order, and they never change. A static `_variant(method)` may
    give a function from the arguments' types to the code for a user's call of that method.
    """
    once_started(
        lambda: importlib.import_module(f"{__package__}.record_types").register(kind, linked())
    )
    return overloaded(kind)
