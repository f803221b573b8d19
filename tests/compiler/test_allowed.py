"""Each entry of the allow-list, compiled, against Python itself, on edge values and random ones."""

import itertools
import math
import operator
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edp_gym.compiler import allowed, containers
from edp_gym.compiler.kernels import fuse
from edp_gym.compiler.libraries import UnlikePythonError

INTEGERS = [0, 1, -1, 2, -3, 7, 100, -(2**31), 2**53 + 1]
FLOATS = [0.0, 1.0, -1.0, 0.1, 0.5, 0.7, -2.5, 2.675, 7.445, 1e-300, 2.0**53, math.inf, math.nan]
# The arguments of every function under test. NumPy's scalars come from the arrays.
ARGUMENTS = "k, i, j, x, y, big, real, single, byte"
OPERANDS = {
    "bool": ("(i > 0)", "(j > 0)"),
    "int": ("i", "j"),
    "float": ("x", "y"),
    "np.bool_": ("(big[0] > 0)", "(big[1] > 0)"),
    "int64": ("big[0]", "big[1]"),
    "float64": ("real[0]", "real[1]"),
    "float32": ("single[0]", "single[1]"),
    "int8": ("byte[0]", "byte[1]"),
}
PAIRS = [
    *((kind, kind) for kind in OPERANDS),
    *(("int", "float"), ("float", "int"), ("bool", "int"), ("bool", "np.bool_")),
    *(("float32", "float"), ("int", "float32"), ("float32", "int64"), ("int8", "int")),
]
SIGNS = {
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "add": "+"},
    **{
        "sub": "-",
        "mul": "*",
        "truediv": "/",
        "floordiv": "//",
        "mod": "%",
        "pow": "**",
        "and_": "&",
    },
    **{"or_": "|", "xor": "^", "lshift": "<<", "rshift": ">>"},
}


def arguments(i, j, x, y):
    small = np.array([i, j]).astype(np.int8)
    return i, j, x, y, np.array([i, j]), np.array([x, y]), np.float32([x, y]), small


EDGES = [
    arguments(INTEGERS[a % 9], INTEGERS[b % 9], FLOATS[a], FLOATS[b])
    for a, b in itertools.product(range(len(FLOATS)), repeat=2)
]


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


def is_defined(name, left, right):
    """Whether Python has the operator for these classes, with a result of one class."""
    kinds = {left, right}
    if name in ("and_", "or_", "xor", "lshift", "rshift"):
        return not any("float" in kind for kind in kinds)
    return not (name == "sub" and "np.bool_" in kinds)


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


ON_ARRAYS = """np.array([x, y])[1]; np.asarray((i, j))[0]; np.zeros(2)[1]; np.ones(2)[0]
len(np.empty(3)); np.full(2, x)[1]; np.arange(3)[2]; np.zeros_like(big)[0]; np.copy(real)[1]
np.where(real > 0, real, 1.0)[0]; np.clip(real, 0.0, 1.0)[0]; np.sum(big); np.prod(real)
np.mean(real); np.min(real); np.max(real); np.argmin(real); np.argmax(real); np.any(real > 0)
np.all(big); np.cumsum(real)[1]; np.dot(real, np.ones(2)); np.searchsorted(np.arange(3.0), x)
np.interp(x, np.arange(2.0), np.ones(2) * 3); np.sort(real)[0]; np.concatenate((big, big))[2]
np.roll(big, j)[0]; np.diff(real)[0]; np.count_nonzero(real); (real > 0).sum(); real.prod()
big.mean(); real.min(); big.max(); real.argmin(); big.argmax(); real.any(); (big > 0).all()
big.cumsum()[1]; real.copy()[0]; big.astype(np.float64)[0]; (real < y)[0]; (real <= y)[0]
(real >= i)[0]; (big == j)[0]; (real != y)[0]; (big + x)[0]; (real - big)[0]; (big * j)[0]
(big / j)[0]; (big // j)[0]; (big % j)[0]; (real ** 2)[0]; real @ np.ones(2); (-big)[0]
np.clip(i, 0, 9); np.clip(x, 0, 0.5)
((big > 0) & (real > 0))[0]; (big | j)[0]; (big ^ j)[0]; (~(big > 0))[0]
np.ones_like(real)[1]; np.argsort(big)[0]; np.hstack([big, x, [j]])[2]; np.append(big, y)[2]
np.round(real)[0]; np.round(x); np.array_equal(big, real); len(np.flatnonzero(big)); abs(real)[0]
big.reshape(1, 2)[0, 1]; big.ravel()[1]; big @ real; (np.ones((3, 2)) @ big)[2]; (big ** 2)[0]
big.clip(None, j)[0]; (big - (real > 0))[1]; np.minimum(real, big > 0)[0]; (real + (1, 2))[1]"""


@pytest.mark.long
def test_arrays():
    expressions = [e.strip() for e in ON_ARRAYS.replace("\n", ";").split(";")]
    for entry in containers.ON_ARRAYS | containers.ARRAY_METHODS:
        name = entry if isinstance(entry, str) else f"np.{entry.__name__}"
        assert f"{name}(" in ON_ARRAYS
    require_like_python(expressions, rel=1e-15)


HELPERS = """
def doubled(flag):
    return flag + flag
def scaled(risk, by=10):
    return risk * by
def total(values):
    found = 0.0
    for value in values:
        found += value
    return found
def pushed(items, item):
    items.append(item)
    return items
def shifted(values):
    alias = values + 0
    values = alias
    alias[1:] += alias[:-1]
    alias[:1] = alias[1:]
    return values
def lagged(values):
    now = before = values + 1
    for k in range(3):
        before, now = now, now * 2 + k
    return before[0] - now[1]
COSTS = {"a": {"low": 1, "high": 2}, "b": {"low": 3, "high": 4}}
import pandas
TABLE = pandas.DataFrame({"low": [1, 2], "high": [0.5, 4]}, index=["a", "b"])
"""
OVER_CONTAINERS = """sum((i, j, True)); sum([x, 1.0]); min((i, j)); max([i, j]); any((i, j))
all((i, x)); any([i > 0, j > 0]); all(big); sorted([i, j])[0]; sorted({i, j})[-1]; len({i, j})
i in (1, 2); x in [0.5, 1.0 * y]; (i, j) == (j, i)
(i, j) < (1, 2); ((i,) + (j, 1))[1]; ([i] * 2)[1]
list((i, j)).count(1); (i, j).index(i); [i, j].pop(); [i, j].copy()[j]; {0: x, 1: y}[1]
sum([a * b for a, b in zip((i, 2), (3, 4))]); sum([k * v for k, v in enumerate((i, 1))])
len(range(i, j)); tuple([i, j])[1]; (i > 0) is True; doubled(i > 0); doubled(big[0] > 0)
scaled(single[0]); scaled(x, by=single[1]); total(single); doubled(pushed([i > 9], big[0] > 0)[1])
int(single[0] * 10); single[0] > 0.1; ~(x > 0); ~(real[0] > 0); (i > 0) + (real[0] > 0) + 1
shifted(real)[0] + shifted(big)[1]; lagged(real)
COSTS["a" if i else "b"]["high" if j > 0 else "low"]; ("a" if i else "b") in ("b", "c")
{"u": 1, "v": x}["u" if i else "v"]; ("u", "v").index("v" if j else "u"); dict(u=i, v=x)["u"]
TABLE.loc["a" if i else "b"].high; TABLE.loc["a" if i else "b", "low"]; TABLE.low["b"]
TABLE.loc["a", "low" if j else "high"]; len(TABLE.loc[TABLE.low > i, "high"])"""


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
