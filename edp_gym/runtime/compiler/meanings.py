"""Compiled forms of the operations to which Numba gives another meaning than Python does."""

import functools
import hashlib
import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.extending import intrinsic

from edp_gym.runtime.compiler.libraries import UnlikePythonError
from edp_gym.runtime.compiler.records import linked

Meaning = Callable[..., Any]


def compiled(make: Callable[..., Meaning]) -> Callable[..., Meaning]:
    """Machine code from the cache is linked by name, so the name depends on the arguments."""

    @functools.cache
    def once(*arguments: Any) -> Meaning:
        function, names = make(*arguments), [getattr(a, "__name__", a) for a in arguments]
        tag = hashlib.sha256(repr(names).encode()).hexdigest()[:16]
        function.__name__ = function.__qualname__ = f"{make.__name__}_{tag}"
        function.keeps_numbas_meaning = True  # type: ignore[attr-defined]
        return numba.njit(**linked())(function)  # type: ignore[no-any-return]

    return once


@compiled
def unary(function: Meaning, kind: type) -> Meaning:
    """`function` of its operand, cast to `kind`."""
    return lambda x: function(kind(x))


@compiled
def binary(function: Meaning, kind: type) -> Meaning:
    """`function` of its operands, both cast to `kind`."""
    return lambda a, b: function(kind(a), kind(b))


@compiled
def of_small_integers(function: Meaning, low: int, high: int, place: str) -> Meaning:
    """In 64 bits, as long as NumPy's narrower type holds both the operands and the result."""
    fault = f"a small NumPy integer overflows ({place}). Convert it with int"

    def checked(a: Any, b: Any) -> Any:
        a, b = np.int64(a), np.int64(b)
        result = function(a, b)
        if not (low <= min(a, b, result) and max(a, b, result) <= high):
            raise UnlikePythonError(fault)
        return result

    return checked


@compiled
def sum_of_booleans(place: str) -> Meaning:
    """Where it depends on the run whether both are booleans, one of them NumPy's."""
    fault = f"NumPy adds its booleans as `or` ({place}). Convert them with int"

    def checked(a: Any, b: Any) -> Any:
        if a == 1 and b == 1:
            raise UnlikePythonError(fault)
        return a + b

    return checked


@compiled
def with_exact_integers(function: Meaning, place: str) -> Meaning:
    """Python compares and divides its integers without rounding them to floats."""
    fault = f"an integer above 2**53 is compared or divided ({place}). Convert it with float"
    divides = function is operator.truediv

    def checked(a: Any, b: Any) -> Any:
        x, y = 1.0 * a, 1.0 * b
        if 2.0**53 <= max(abs(x), abs(y)) <= 2.0**63 and (divides or x == y):
            raise UnlikePythonError(fault)
        return function(a, b)

    return checked


@compiled
def extreme(beats: Meaning, count: int) -> Meaning:
    """`min` or `max`: the first number, unless a later one beats it, which NaN never does."""
    names = [f"x{k}" for k in range(count)]
    steps = [f"    best = {name} if beats({name}, best) else best" for name in names[1:]]
    lines = [f"def extreme({', '.join(names)}):", "    best = x0", *steps, "    return best"]
    exec("\n".join(lines), scope := {"beats": beats, "__name__": __name__})
    return scope["extreme"]  # type: ignore[return-value]


@intrinsic  # type: ignore[untyped-decorator]
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once on any processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = llvm.FunctionType(double := llvm.DoubleType(), [double] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fma", [double], kind), arguments)

    return types.float64(*[types.float64] * 3), emit


@compiled
def rounding(kind: type, place: str) -> Meaning:
    """``round(x, n)``. NumPy rounds x·10ⁿ as computed, and Python the exact product.

    `kind` is `float`, a NumPy float, or `object` if that depends on the run.
    """
    fault = f"Python and NumPy may round a number differently ({place}). Convert it with float"
    cast, numpys, either = (
        np.float32 if kind is np.float32 else np.float64,
        kind is not float,
        kind is object,
    )

    def rounded(x: Any, n: Any) -> Any:
        if abs(n) > 22:
            raise UnlikePythonError(fault)
        x, unit = cast(x), cast(10.0 ** float(abs(n)))
        scaled = x * unit if n >= 0 else x / unit
        nearest = exact = np.rint(scaled)
        if numpys and not either:
            return nearest / unit if n >= 0 else nearest * unit
        error = _fused(x, unit, -scaled) if n >= 0 else _fused(-scaled, unit, x)
        if error and abs(scaled - nearest) == 0.5:
            exact = cast(math.floor(scaled) + (error > 0))
        huge = not abs(scaled) < 2.0**52
        if either and (exact != nearest or (huge and abs(x) < math.inf)):
            raise UnlikePythonError(fault)
        if huge and abs(scaled) < 2.0**53 and error:
            raise UnlikePythonError(fault)
        return x if huge else exact / unit if n >= 0 else exact * unit

    return rounded
