"""Expressions and edge values on which compiled and batched code must agree with Python."""

import itertools
import math

import numpy as np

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


def is_defined(name, left, right):
    """Whether Python has the operator for these classes, with a result of one class."""
    kinds = {left, right}
    if name in ("and_", "or_", "xor", "lshift", "rshift"):
        return not any("float" in kind for kind in kinds)
    return not (name == "sub" and "np.bool_" in kinds)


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
