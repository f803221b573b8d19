"""Stand-ins for NumPy's functions that Numba lacks for some operands, or compiles to slow code.

Each takes `room` first, as in `arrays`. For operands other than vectors, it calls Numba's own.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from edp_gym.runtime.compiler.arrays import (
    NUMBERS,
    broadcasts,
    dtype_of,
    entry_by_entry,
    generated,
    is_vector,
    over_entries,
)
from edp_gym.runtime.compiler.intrinsics import array_of, stack_room
from edp_gym.runtime.compiler.records import typed

STAND_INS: dict[Any, Callable[..., Any]] = {np.array: array_of}


def _stands_for(*functions: Any) -> Callable[[Any], Any]:
    """The decorated function gives code for the operands' types, or None to leave them to Numba."""

    def register(choose: Any) -> Any:
        names = ", ".join(choose.__code__.co_varnames[: choose.__code__.co_argcount])
        for function in functions:
            stand_in = generated(function.__name__, f"room, {names}", ["pass"])
            usual = generated("usual", f"room, {names}", [f"return f({names})"], f=function)
            lines = [f"return choose({names}) or usual"]
            typed(stand_in)(generated("own", f"room, {names}", lines, choose=choose, usual=usual))
            STAND_INS[function] = stand_in
        return choose

    return register


@_stands_for(np.where)
def _where(a: Any, b: Any, c: Any) -> Any:
    flat = broadcasts([a, b, c])
    return flat and entry_by_entry((a, b, c), "{b} if {a} else {c}", dtype_of(b, c))


@_stands_for(np.clip)
def _clip(a: Any, b: Any, c: Any) -> Any:
    limits = [kind for kind in (b, c) if not isinstance(kind, types.NoneType)]
    if not broadcasts([a, *limits]):
        return None
    entry = "np.maximum({a}, {b})" if b in limits else "{a}"
    entry = f"np.minimum({entry}, {{c}})" if c in limits else entry
    return entry_by_entry((a, b, c), entry, dtype_of(a, *limits))


def _extreme(function: Any) -> None:
    def choose(a: Any, b: Any) -> Any:
        entry = "function({a}, {b})"
        return broadcasts([a, b]) and entry_by_entry(
            (a, b), entry, dtype_of(a, b), function=function
        )

    _stands_for(function)(choose)


_extreme(np.minimum)
_extreme(np.maximum)


@_stands_for(np.round)
def _round(a: Any) -> Any:
    entry = (
        "np.rint({a})"
        if (is_vector(a) or isinstance(a, NUMBERS)) and dtype_of(a) is np.float64
        else "{a}"
    )
    if isinstance(a, NUMBERS):
        return generated("rounded", "room, a", [f"return {entry.format(a='a')}"])
    return is_vector(a) and entry_by_entry((a,), entry, dtype_of(a))


@_stands_for(np.roll)
def _roll(a: Any, b: Any) -> Any:
    if not (is_vector(a) and isinstance(b, types.Integer)):
        return None
    return over_entries("room, a, b", {}, "alike(a)[(k - b) % count]", dtype_of(a), "len(a)")


def _joined(parameters: str, parts: dict[str, Any]) -> Any:
    lengths = {part: f"len({part})" if is_vector(kind) else "1" for part, kind in parts.items()}
    lines = [f"out, at = allocate(room, {' + '.join(lengths.values())}, dtype), 0"]
    for part, kind in parts.items():
        entry = f"alike({part})[k]" if is_vector(kind) else part
        lines += [f"for k in range({lengths[part]}): out[at + k] = {entry}"]
        lines += [f"at += {lengths[part]}"]
    return generated("joined", parameters, [*lines, "return out"], dtype=dtype_of(*parts.values()))


@_stands_for(np.concatenate)
def _concatenate(a: Any) -> Any:
    return isinstance(a, types.BaseTuple) and all(map(is_vector, a)) and _hstack(a)


@_stands_for(np.hstack)
def _hstack(a: Any) -> Any:
    flat = isinstance(a, types.BaseTuple) and broadcasts(a)
    return flat and _joined("room, a", {f"a[{k}]": kind for k, kind in enumerate(a)})


@_stands_for(np.append)
def _append(a: Any, b: Any) -> Any:
    return broadcasts([a, b]) and _joined("room, a, b", {"a": a, "b": b})


@_stands_for(operator.matmul, np.dot)
def _product(a: Any, b: Any) -> Any:
    """Of two vectors, or of a vector and a matrix, and of any numbers."""
    ranks = [1 if is_vector(kind) else getattr(kind, "ndim", 0) for kind in (a, b)]
    if sorted(ranks) not in ([1, 1], [1, 2]) or dtype_of(a, b) is np.bool_:
        return None
    left, right = "a[k, j]" if ranks[0] == 2 else "x[j]", "b[j, k]" if ranks[1] == 2 else "y[j]"
    size = "len(a)" if ranks[0] == 2 else "b.shape[1]" if ranks[1] == 2 else "1"
    lines = [
        "x, y = alike(a), alike(b)",
        f"out = allocate({'room' if 2 in ranks else 'own()'}, {size}, dtype)",
        f"if {'a.shape[1]' if ranks[0] == 2 else 'len(a)'} != len(b): raise ValueError",
        "for k in range(len(out)):",
        "    out[k] = 0",
        f"    for j in range(len(b)): out[k] += {left} * {right}",
        "return out" if 2 in ranks else "return out[0]",
    ]
    return generated("product", "room, a, b", lines, dtype=dtype_of(a, b), own=stack_room)


def _reduction(function: Any, first: str, combined: str) -> None:
    def choose(a: Any) -> Any:
        lines = [
            "x = alike(a)",
            *["if not len(x): raise ValueError"] * (first == "x[0]"),
            f"out = {first}",
            f"for k in range(len(x)): out = {combined}",
            "return out",
        ]
        whole = is_vector(a) and np.result_type(dtype_of(a), int).type
        return whole and generated(function.__name__, "room, a", lines, dtype=whole)

    _stands_for(function)(choose)


_reduction(np.sum, "dtype(0)", "out + x[k]")
_reduction(np.prod, "dtype(1)", "out * x[k]")
_reduction(np.max, "x[0]", "np.maximum(out, x[k])")
_reduction(np.min, "x[0]", "np.minimum(out, x[k])")
_reduction(np.any, "False", "out | (x[k] != 0)")
_reduction(np.all, "True", "out & (x[k] != 0)")


@_stands_for(operator.setitem)
def _assign_to_slice(a: Any, b: Any, c: Any) -> Any:
    """The new entries are read first, since they may be among the old."""
    if not (isinstance(a, types.Array) and is_vector(a) and is_vector(c)):
        return generated("assign", "room, a, b, c", ["a[b] = c"])
    lines = [
        "old, new = a[b], array_of(own(), c)",
        "if len(new) != len(old) and len(new) != 1: raise ValueError",
        "for k in range(len(old)): old[k] = new[k if len(new) > 1 else 0]",
    ]
    return generated("assign", "room, a, b, c", lines, own=stack_room, array_of=array_of)
