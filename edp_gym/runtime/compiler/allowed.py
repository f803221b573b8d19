"""The allow-list for numbers: the operations that compile, on which classes, and in which form.

tests/compiler/test_allowed.py holds each entry equal to Python. Anything else raises `NotAllowed`,
and the step runs in Python.
"""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numba import types

from edp_gym.runtime.compiler import meanings
from edp_gym.runtime.compiler.classes import (
    BOOLEANS,
    FLOATS,
    NARROW,
    NUMBERS,
    PYTHONS,
    SMALL_INTEGERS,
    Classes,
    Leaves,
    leaves,
    results,
)


def each(home: Any, names: str) -> frozenset[Any]:
    return frozenset(getattr(home, name) for name in names.split())


COMPARISONS = each(operator, "lt le gt ge eq ne")
ARITHMETIC = each(operator, "add sub mul truediv floordiv mod pow") | {pow, divmod}
BITWISE = each(operator, "and_ or_ xor lshift rshift")
UNARY = each(operator, "neg pos invert not_") | {abs, bool, int, float}
MATH = each(
    math,
    "sqrt exp expm1 log log1p log2 log10 pow sin cos tan asin acos atan atan2 sinh cosh tanh hypot "
    "degrees radians fabs copysign floor ceil trunc erf erfc gamma lgamma isnan isinf isfinite",
)
CASTS = each(np, "int64 float64 float32 bool_")
SCALAR_FUNCTIONS = COMPARISONS | ARITHMETIC | BITWISE | UNARY | MATH | CASTS | {round, min, max}


class NotAllowed(Exception):
    """Its arguments say what is not on the list, and what to write instead."""


class Verdict(NamedTuple):
    """The classes of a result, and what to compile in place of Numba's own operation."""

    classes: Classes
    meaning: Any = None


class Site(NamedTuple):
    """An operation's place, the Numba types of its operands, and whether integers may be huge."""

    place: str
    kinds: list[Any]
    huge: bool


PLAIN = "Write it with arithmetic, comparisons and loops, or work it out beforehand"
_CONVERT = "Convert it first, with int or float"


def require(operands: list[Classes], allowed: Leaves, what: str) -> None:
    if others := leaves(tuple(operands)) - allowed:
        name = min(kind.__name__ for kind in others)
        if name == "Row":
            raise NotAllowed(f"{what} of a row from rng.choice", "Unpack or index the row first")
        raise NotAllowed(f"{what} of a{'n' * (name[0] == 'i')} {name}", _CONVERT)


def on_scalars(function: Any, operands: list[Classes], site: Site) -> Verdict:
    name = function.__name__.strip("_")
    require(operands, NUMBERS, name)
    if function in (min, max):
        return _extreme(function, operands, site)
    if function is round and len(operands) == 2:
        return _rounded(operands[0], site)
    narrow = leaves(tuple(operands)) & NARROW
    if function in MATH or function is round:
        whole = function in (math.floor, math.ceil, math.trunc, round)
        kind = int if whole else bool if name.startswith("is") else float
        if len(operands) > 2 or (function is math.log and len(operands) == 2):
            raise NotAllowed(f"{name} of {len(operands)} numbers", "Write out its formula")
        if whole and np.bool_ in leaves(operands[0]):
            raise NotAllowed(f"{name} of a NumPy boolean", _CONVERT)
        cast = meanings.unary if len(operands) == 1 else meanings.binary
        plain = function is not math.pow and not narrow
        plain = plain and not any(isinstance(kind, types.Boolean) for kind in site.kinds)
        return Verdict(frozenset({kind}), None if plain else cast(function, np.float64))
    if TypeError in (classes := results(function, *operands)) or len(operands) > 2:
        raise NotAllowed(f"{name} of these operands", "Convert NumPy's booleans with int")
    if len(operands) == 1:
        return Verdict(classes, _unary(function, leaves(operands[0]), site))
    return Verdict(classes, _binary(function, operands, classes, site))


def _unary(function: Any, operand: Leaves, site: Site) -> Any:
    if function in (operator.neg, operator.invert, abs) and operand & SMALL_INTEGERS:
        raise NotAllowed(f"{function.__name__} of a small NumPy integer", _CONVERT)
    if function is operator.invert and np.bool_ in operand:
        if len(operand) > 1:
            raise NotAllowed("~ of what is only sometimes a NumPy boolean", "Use not")
        return meanings.unary(operator.not_, np.bool_)
    if function in (operator.invert, operator.neg, operator.pos, abs):
        boolean = isinstance(site.kinds[0], types.Boolean) and np.bool_ not in operand
        return meanings.unary(function, np.int64) if boolean else None
    return None


def _binary(function: Any, operands: list[Classes], classes: Leaves, site: Site) -> Any:
    """`working` has the classes in which Python may compute it."""
    both = leaves(tuple(operands))
    working = results(operator.mul, *operands) if function in COMPARISONS else classes
    if np.float32 in working:
        if len(working) > 1:
            raise NotAllowed("arithmetic on what is only sometimes a float32", _CONVERT)
        return meanings.binary(function, np.float32)
    if (small := working & SMALL_INTEGERS) and function not in COMPARISONS:
        if (
            working & FLOATS
            or function is divmod
            or any(isinstance(k, types.Float) for k in site.kinds)
        ):
            raise NotAllowed("this arithmetic on a small NumPy integer", _CONVERT)
        ranges = [np.iinfo(kind) for kind in small]
        low, high = max(limits.min for limits in ranges), min(limits.max for limits in ranges)
        return meanings.of_small_integers(function, low, high, site.place)
    if function is operator.add and np.bool_ in working:
        certain = len(working) == 1
        return (
            meanings.binary(operator.or_, np.bool_)
            if certain
            else meanings.sum_of_booleans(site.place)
        )
    floating = any(isinstance(kind, types.Float) for kind in site.kinds)
    if function in (operator.pow, pow) and floating:  # Numba would multiply, and round each time
        exact = getattr(site.kinds[1], "literal_value", None) == 2 and not both & NARROW
        return (
            None
            if exact or site.kinds == [types.float64] * 2
            else meanings.binary(function, np.float64)
        )
    rounds = function is operator.truediv or (function in COMPARISONS and floating)
    if site.huge and rounds and int in both and both <= PYTHONS:
        return meanings.with_exact_integers(function, site.place)
    booleans = any(isinstance(kind, types.Boolean) for kind in site.kinds)
    if both & NARROW or (booleans and function not in COMPARISONS and not working <= BOOLEANS):
        return meanings.binary(function, np.float64 if floating else np.int64)
    return None


def _extreme(function: Any, operands: list[Classes], site: Site) -> Verdict:
    classes = leaves(tuple(operands))
    if np.float32 in classes and classes & {int, float}:
        raise NotAllowed(f"{function.__name__} of a float32 and a Python number", _CONVERT)
    if not any(isinstance(kind, types.Float) for kind in site.kinds):
        return Verdict(classes)
    return Verdict(
        classes, meanings.extreme(operator.lt if function is min else operator.gt, len(operands))
    )


def _rounded(number: Classes, site: Site) -> Verdict:
    classes = leaves(number)
    require([classes], NUMBERS - BOOLEANS - SMALL_INTEGERS, "round")
    if not isinstance(site.kinds[0], types.Float) or (np.float32 in classes and len(classes) > 1):
        raise NotAllowed("round of this number to some digits", "Convert it with float")
    kind = float if classes <= PYTHONS else object if classes & PYTHONS else np.float64
    return Verdict(
        classes, meanings.rounding(np.float32 if np.float32 in classes else kind, site.place)
    )
