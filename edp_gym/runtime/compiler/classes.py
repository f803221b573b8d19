"""The Python classes that a variable's numbers may have, which Numba's types do not tell.

`float` and `np.float64` are one type to Numba, as are `bool` and `np.bool_`, but Python's operators
treat them differently. A tuple has an entry for each item. Any other container has one set.
"""

import enum
import itertools
import numbers
import types as python_types
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numba import types

from edp_gym.runtime.compiler.intrinsics import ConstantDict
from edp_gym.runtime.compiler.parameters import Parameter

Leaves: TypeAlias = frozenset[type]
Classes: TypeAlias = Leaves | tuple["Classes", ...]

NOTHING: Leaves = frozenset()
PYTHONS: Leaves = frozenset({bool, int, float})
SMALL_INTEGERS: Leaves = frozenset({np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32})
NARROW: Leaves = SMALL_INTEGERS | {np.float32}
WIDE: Leaves = PYTHONS | {np.bool_, np.int64, np.float64}
NUMBERS = WIDE | NARROW
BOOLEANS: Leaves = frozenset({bool, np.bool_})
FLOATS: Leaves = frozenset({float, np.float32, np.float64})


class Row:
    """Marks a compiled tuple that is an array in Python: a row from `rng.choice`."""


def leaves(classes: Classes) -> Leaves:
    return classes if isinstance(classes, frozenset) else NOTHING.union(*map(leaves, classes))


def union(each: Iterable[Classes]) -> Classes:
    known = [classes for classes in each if classes != NOTHING]
    if known and all(isinstance(c, tuple) and len(c) == len(known[0]) for c in known):
        return tuple(map(union, zip(*known, strict=True)))
    return leaves(tuple(known))


def of_value(value: Any) -> Classes:
    if isinstance(value, tuple):
        return tuple(map(of_value, value))
    if isinstance(value, np.ndarray | np.generic):
        return (
            frozenset({np.dtype(value.dtype.name).type}) if value.dtype.kind in "biufc" else NOTHING
        )
    if isinstance(value, Parameter):
        return frozenset({value.kind})
    if isinstance(value, enum.Enum):
        return of_value(value.value) if isinstance(value, int) else NOTHING
    if isinstance(value, ConstantDict):
        return of_value(value.items)
    if isinstance(value, python_types.ModuleType) and hasattr(value, "by_key"):
        return union(map(of_value, value.by_key.values()))
    return frozenset({type(value)}) if isinstance(value, numbers.Number) else NOTHING


def of_type(kind: Any, numpys: bool = False) -> Classes:
    """The usual classes of a Numba type: Python's where it has one, unless they are `numpys`."""
    kind = types.unliteral(kind)
    if isinstance(kind, types.BaseTuple):
        return tuple(of_type(item, numpys) for item in kind)
    if hasattr(kind, "keys"):  # a dict's
        return of_type(kind.items, numpys)
    if isinstance(kind, types.Optional):
        return of_type(kind.type, numpys)
    if isinstance(kind, types.Omitted):
        return of_value(kind.value)
    if isinstance(kind, types.Array | types.List | types.IntEnumMember):
        return leaves(of_type(kind.dtype, numpys or isinstance(kind, types.Array)))
    if isinstance(kind, types.RangeType):
        return frozenset({int})
    if not isinstance(kind, types.Number | types.Boolean):
        return NOTHING
    scalar_class = np.dtype(str(kind)).type
    return frozenset(
        {scalar_class if numpys or scalar_class not in WIDE else type(scalar_class(0).item())}
    )


def is_number(kind: Any) -> bool:
    kind = kind.type if isinstance(kind, types.Optional) else kind
    return isinstance(kind, types.Number | types.Boolean | types.IntEnumMember)


def fitted(classes: Classes, kind: Any) -> Classes:
    """Those of a container's classes that an item of this type can have."""
    kind = types.unliteral(kind)
    if isinstance(kind, types.Array):
        return of_type(kind)
    if not isinstance(kind, types.Number | types.Boolean):
        return classes
    fits = (c for c in leaves(classes) & NUMBERS if np.can_cast(c, str(kind)))
    return frozenset(fits) or (classes and of_type(kind))


def results(function: Callable[..., Any], *operands: Classes) -> Leaves:
    """The classes that Python's own `function` gives. `TypeError` is among them if it refuses."""
    outcomes: set[type] = set()
    with warnings.catch_warnings(action="ignore"):
        for kinds in itertools.product(*(leaves(classes) & NUMBERS for classes in operands)):
            try:
                outcomes |= leaves(of_value(function(*(kind(1) for kind in kinds))))
            except TypeError:
                outcomes.add(TypeError)
    return frozenset(outcomes)
