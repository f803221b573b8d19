"""Each entry of the allow-list, compiled, against Python itself, on edge values and random ones."""

import itertools
import math
import operator
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edp_gym.runtime.compiler import allowed, containers
from edp_gym.runtime.compiler.kernels import fuse
from edp_gym.runtime.compiler.libraries import UnlikePythonError
from expressions import (
    ARGUMENTS,
    EDGES,
    HELPERS,
    ON_ARRAYS,
    OPERANDS,
    OVER_CONTAINERS,
    PAIRS,
    SIGNS,
    arguments,
    is_defined,
)


def define(expressions, before=""):
    """One function for all, since each compilation has a fixed cost. 2**62 turns on all guards."""
    branches = "".join(f"    if k == {k}: return float({e})\n" for k, e in enumerate(expressions))
    scope = {"math": math, "np": np}
    exec(f"{before}\ndef f({ARGUMENTS}):\n{branches}    return float(2**62)", scope)
    return scope["f"]


def outcome(function, *given):
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*(x.copy() if isinstance(x, np.ndarray) else x for x in given))
    except (ArithmeticError, ValueError, TypeError, IndexError, UnlikePythonError) as error:
        return error


def require_like_python(expressions, cases=EDGES, rel=0.0, before=""):
    """Compiled code may raise an error where Python does not, since Python then takes over."""
    python = define(expressions, before)
    compiled, wrong = fuse(python), {}
    compiled(len(expressions), *cases[0])

    def compare(case):
        for k, expression in enumerate(expressions):
            found = outcome(compiled, k, *case)
            if isinstance(found, Exception):
                continue
            ran.add(expression)
            expected = outcome(python, k, *case)
            tolerance = 2e-7 if "single" in expression and "**" in expression else rel
            if isinstance(expected, Exception) or not (
                found == expected
                or (math.isnan(found) and math.isnan(expected))
                or math.isclose(found, expected, rel_tol=tolerance)
            ):
                wrong.setdefault(expression, (case[:4], found, expected))

    ran = set()
    for case in cases:
        compare(case)

    @settings(max_examples=30)
    @given(*[st.integers(-300, 300)] * 2, *[st.floats(-1e4, 1e4).map(lambda x: round(x, 3))] * 2)
    def at_random(i, j, x, y):
        compare(arguments(i, j, x, y))

    at_random()
    assert wrong == {}
    assert ran == set(expressions)


def test_operators():
    names = {f.__name__ for f in allowed.COMPARISONS | allowed.ARITHMETIC | allowed.BITWISE}
    assert names == {*SIGNS, "divmod"}
    # The six comparisons differ only in their sign, so two are tried on every pair of classes.
    require_like_python(
        [
            f"{OPERANDS[left][0]} {sign} {OPERANDS[right][1]}"
            for name, sign in SIGNS.items()
            for left, right in (PAIRS[7:9] if name in ("le", "gt", "ge", "ne") else PAIRS)
            if is_defined(name, left, right)
        ]
    )


def test_functions_of_scalars():
    listed = allowed.UNARY | allowed.CASTS | {round, min, max, pow, divmod}
    signs = {operator.neg: "-", operator.pos: "+", operator.invert: "~", operator.not_: "not "}
    usual = ["bool", "int", "float", "float32"]
    kinds = {
        operator.invert: ["bool", "int", "np.bool_", "int64"],
        **dict.fromkeys([np.int64], ("bool", "int", "int8")),
        **dict.fromkeys([int, float, bool], OPERANDS),
    }
    expressions = [
        f"{signs.get(f) or ('np.' * (f in allowed.CASTS)) + f.__name__}({OPERANDS[kind][0]})"
        for f in sorted(listed - {min, max, pow, divmod}, key=str)
        for kind in kinds.get(f, usual)
    ]
    for left, right in [("int", "int"), ("float", "float"), ("int", "float"), ("float64", "int")]:
        pair = f"{OPERANDS[left][0]}, {OPERANDS[right][1]}"
        expressions += [f"{form.format(pair)}" for form in ("min({})", "max({})", "pow({})")]
        expressions += [f"divmod({pair})[0]", f"divmod({pair})[1]"]
    for number, digits in itertools.product(("x", "real[0]", "single[0]"), (2, 0, -1)):
        expressions.append(f"round({number}, {digits})")
    require_like_python([*expressions, "round(x if i > 0 else real[0], 2)", "max(x, y, 0.5)"])


def test_rounding_to_digits_at_every_tie():
    ties = [arguments(0, 0, s * 0.005, 0.0) for s in range(2001)]
    require_like_python(["round(x, 2)", "round(real[0], 2)", "round(x * 1e3, -1)"], ties)


def test_math():
    two = (math.pow, math.atan2, math.hypot, math.copysign)
    require_like_python(
        [
            f"math.{f.__name__}({', '.join(OPERANDS[kind][: 1 + (f in two)])})"
            for f in sorted(allowed.MATH, key=str)
            for kind in ["float", "int", "float32"][: 3 if f in (math.log, math.floor, *two) else 2]
        ],
        rel=1e-13,
    )


def test_numpys_elementwise_functions():
    two = ["minimum", "maximum", "arctan2", "logical_and", "logical_or"]
    require_like_python(
        [
            f"np.{f.__name__}({', '.join(OPERANDS[kind][: 1 + (f.__name__ in two)])})"
            for f in sorted(containers.ELEMENTWISE, key=str)
            for kind in ("float", "int")
        ],
        rel=1e-13,
    )


def test_arrays():
    expressions = [e.strip() for e in ON_ARRAYS.replace("\n", ";").split(";")]
    for entry in containers.ON_ARRAYS | containers.ARRAY_METHODS:
        name = entry if isinstance(entry, str) else f"np.{entry.__name__}"
        assert f"{name}(" in ON_ARRAYS
    require_like_python(expressions, rel=1e-15)


def test_containers_and_helpers():
    expressions = [e.strip() for e in OVER_CONTAINERS.replace("\n", ";").split(";")]
    require_like_python(expressions, before=HELPERS)


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("isinstance(max(x, 0.5), int)", "isinstance is not compiled"),
        ("max(single[0], 0.1)", "float32 and a Python number.*Convert it"),
        ("[single[0], 0.1][j] * 3", "only sometimes a float32"),
        ("(single * 0.1)[0]", "mul of a float32"),
        ("np.uint64(i) + 1", "uint64"),
        ("-byte[0]", "small NumPy integer"),
        ("[v for v in {i, j}][0]", "loop over a set"),
        ("{i: 1, j: x}[1]", "dict of mixed types"),
        ("(big ** j)[0]", "power of an integer array"),
        ("hash(x)", "hash is not compiled"),
    ],
)
def test_the_rest_is_refused_with_its_line_and_a_rewrite(expression, words):
    with pytest.raises(UnlikePythonError, match=words) as refusal:
        fuse(define([expression]))(0, *EDGES[0])
    assert "line 3" in str(refusal.value)
