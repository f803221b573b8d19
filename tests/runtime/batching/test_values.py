"""Batched numbers and arrays, against Python itself in each lane: the value, and the class too."""

import itertools
import math
import warnings

import numpy as np
import pytest

from edp_gym.runtime.batching import arrays, lanes, scalars
from edp_gym.runtime.batching.isolation import Isolation
from expressions import (
    ARGUMENTS,
    EDGES,
    HELPERS,
    ON_ARRAYS,
    OPERANDS,
    OVER_CONTAINERS,
    SIGNS,
    arguments,
    is_defined,
)

_rng = np.random.default_rng(0)
# One unusual lane sends a whole operation to Python, so NumPy's way needs a batch without any.
USUAL = [
    arguments(
        *map(int, _rng.choice([-7, -2, 1, 2, 3, 9], 2)), *_rng.normal(size=2).round(1).tolist()
    )
    for _ in range(24)
]
POSITIVE = [arguments(abs(i), abs(j), abs(x) + 0.5, abs(y) + 0.5) for i, j, x, y, *_ in USUAL[:8]]
SOME_EDGES = [case for case in EDGES[::4] if max(map(abs, case[:2])) < 2**53]


def batched_arguments(own, cases):
    def column(values, kind):
        return scalars.Scalar(own, np.array(values)[own.inputs.entries()], frozenset({kind}))

    columns = list(zip(*cases, strict=True))
    numbers = [column(values, type(values[0])) for values in columns[:4]]
    pairs = [[column(x, x.dtype.type) for x in np.array(rows).T] for rows in columns[4:]]
    return *numbers, *map(arrays.as_array, pairs)


def in_each_lane(function, cases):
    """By case, the value and the classes that it may have. A lane that failed is left out."""

    def path(own):
        try:
            found = Isolation()(function)(0, *batched_arguments(own, cases))
        except (Exception, lanes.NotBatchableError):
            return {}
        batched = isinstance(found, scalars.Scalar)
        values = found.entries() if batched else [found] * own.size
        classes = found.classes if batched else {type(found)}
        return {k: (x, classes) for k, x in zip(own.inputs.entries(), values, strict=True)}

    return dict(itertools.chain(*map(dict.items, lanes.run(path, len(cases), lanes.Work()))))


def require_like_python(expressions, before="", refused=()):
    """Batching may fail where Python does not, since Python then takes over."""
    exec(before, scope := {"math": math, "np": np})
    wrong, ran = {}, set()
    for expression, cases in itertools.product(expressions, (USUAL, POSITIVE, SOME_EDGES)):
        function = eval(f"lambda {ARGUMENTS}: {expression}", scope)
        with warnings.catch_warnings(action="ignore"):
            for k, (found, classes) in in_each_lane(function, cases).items():
                ran.add(expression)
                expected = function(0, *(x.copy() if np.ndim(x) else x for x in cases[k]))
                same = found == expected or (found != found and expected != expected)
                if type(expected) not in classes or not (
                    same or np.isclose(found, expected, 0, 1e-14)
                ):
                    wrong.setdefault(expression, (cases[k][:4], found, expected, classes))
    assert wrong == {}
    assert set(expressions) - ran == set(refused)


@pytest.mark.parametrize("name", SIGNS)
def test_operators_on_every_pair_of_classes(name):
    mixed = {"int or float": ("max(i, x)", "min(j, y)"), "either int": ("max(big[0], 0)",) * 2}
    operands = OPERANDS | mixed | {"constant": ("2", "2"), "NumPy's": ("np.int64(3)",) * 2}
    small = " % 5" * (name in ("pow", "lshift"))
    require_like_python(
        [
            f"{operands[left][0]} {SIGNS[name]} ({operands[right][1]}{small})"
            for left, right in itertools.product(operands, repeat=2)
            if is_defined(name, left, right) or (name == "sub" and "bool" not in right)
            if not (name == "pow" and "float" in right)
        ]
    )


def test_functions_of_numbers():
    forms = (
        "-{} +{} abs({}) int({}) float({}) bool({}) not({}) round({}) round({},1) math.floor({})"
    )
    forms += " math.ceil({}) math.exp({}) np.exp({}) np.abs({}) np.sign({}) np.floor({})"
    forms += " np.int64({}) np.float32({}) np.square({}) divmod({},2)[1] max({},0) min(0.5,{},y)"
    forms += " np.maximum({},1) np.minimum({},y) np.isnan({}) len(f'{{{}}}') np.clip({},0,2)"
    numbers = ["i", "x", "big[0]", "real[0]", "single[0]", "byte[0]", "max(i, x)", "(i > 0) + 0"]
    flags = ["(i > 0)", "(big[0] > 0)", "(max(big[0], 0) > 0)"]
    on_flags = (
        "~{} int({}) {}+{} {}*3 max({},0) max({},j>0) {}&(j>0) np.logical_not({}) sum([{},True])"
    )
    require_like_python(
        [form.format(x) for form in forms.split() for x in numbers]
        + [form.format(x, x) for form in on_flags.split() for x in flags]
    )


def test_integers_never_wrap_round():
    require_like_python(["i * 2**40 * 2**40 % 1001", "(i * 2**30) ** 2 // 3 % 7", "i + 2**60 > x"])


MORE_ARRAYS = """LEGS[i % 3][1]; LEGS[i % 3, j % 2]; LEGS[:, j % 2].sum(); (big - LEGS[j % 3]).min()
LEGS[1][big % 2][0]; (LEGS @ real)[2]; (np.ones(3) @ LEGS @ big); LEGS.sum() * i; (i in big)
np.array([i, max(j, x)])[0]; np.array([i, x], dtype=int)[1]; big.tolist()[0]; (big + [1, j])[1]
np.where(i > 0, big, 0)[1]; filled(i, x); updated(big, j); np.searchsorted(LEGS[:, 0], x)"""
UPDATES = """
LEGS = np.array([[1, 0], [2, 1], [3, 5]])
def filled(i, x):
    out = np.zeros(3, int)
    view = out[1:]
    out[2], out[i % 2] = x, 7
    return view.sum()
def updated(values, j):
    copy, alias = LEGS[2].copy(), values
    copy -= j
    alias *= 2
    return copy[1] + values[0]
"""


def listed(text):
    return [expression.strip() for expression in text.replace("\n", ";").split(";")]


def test_arrays():
    require_like_python(listed(f"{ON_ARRAYS};{MORE_ARRAYS}"), UPDATES, ["len(np.empty(3))"])


def test_containers_and_helpers():
    require_like_python(listed(OVER_CONTAINERS), HELPERS, ["(i > 0) is True"])


EFFECTS = """
import time
SEEN, COUNTS, TOTALS, calls = [], {}, np.zeros(1), 0
def counted():
    global calls
    calls += 1
    return calls
def sorted_later(values):
    before = np.flip(values)
    values[0] = 9
    return before[1]
"""


def test_what_could_tell_a_batch_from_a_number_or_outlive_a_call_is_refused():
    refused = listed(
        """isinstance(i, int); type(i) == int; (i > 0) is not False; i.__class__ == int; counted()
        SEEN.append(i); COUNTS.setdefault(1, i); TOTALS.fill(1); time.time(); np.random.rand()
        sorted_later(big); real.sort(); np.sum(single); id(i)"""
    )
    require_like_python(refused, EFFECTS, refused)
