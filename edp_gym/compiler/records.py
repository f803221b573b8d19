"""Lets compiled code use our small classes and plain functions, written once for both worlds.

Numba hears of each when it starts.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from edp_gym.compiler.libraries import overloaded
from edp_gym.compiler.startup import once_started

Function = TypeVar("Function", bound=Callable[..., Any])
# Options for a function that only compiled code calls. Python must never call the result.
INLINE = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def shared(function: Function, **options: Any) -> Function:
    """A plain function that compiled code may call. It stays a call."""

    def register() -> None:
        from numba.extending import register_jitable

        register_jitable(**({"no_cfunc_wrapper": True} | options))(function)

    once_started(register)
    return overloaded(function)  # type: ignore[return-value]


def inlined(function: Function) -> Function:
    """A part of the kernels in the same file. Numba's cache would miss a change in another."""
    return shared(function, **INLINE)


def typed(function: Callable[..., Any], **options: Any) -> Callable[[Function], Function]:
    """Decorates a chooser, which takes Numba's types and returns a compiled form of `function`."""

    def register(chooser: Function) -> None:
        from numba.extending import overload

        overload(function, jit_options=INLINE, strict=False, **options)(chooser)

    def decorate(chooser: Function) -> Function:
        once_started(functools.partial(register, chooser))
        return chooser

    return decorate


def record(kind: Function) -> Function:
    """Compiled code may build this class, read its `__slots__` and call its public methods.

    The constructor takes the slots in order, and they never change.
    """
    once_started(
        lambda: importlib.import_module(f"{__package__}.record_types").register(kind, INLINE)
    )
    return overloaded(kind)  # type: ignore[return-value]
