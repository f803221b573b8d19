"""A number that differs by lane, and behaves in each as Python's or NumPy's own would.

Common operations are one call of NumPy. Any other is Python's own, once for each distinct operand.
Whatever needs one plain number gets it, by a split of the lanes.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from edp_gym.aliases import Ints, NDArray
from edp_gym.runtime.batching.lanes import LaneArray, Lanes, MixedClassesError

Classes: TypeAlias = frozenset[type]
Function: TypeAlias = Callable[..., Any]

BOOLEANS, INTEGERS = frozenset({bool, np.bool_}), frozenset({int, np.int64})
FLOATS = frozenset({float, np.float64})
WIDE = BOOLEANS | INTEGERS | FLOATS
# Integers stay below this, so that none overflows, and floats hold each exactly.
LARGEST = 2**53
_CLASSES = {kind: frozenset({kind}) for kind in WIDE}
_F64 = _CLASSES[np.float64]
_OPERATORS = (
    "add sub mul truediv floordiv mod and_ or_ xor neg pos abs invert lt le gt ge eq ne pow "
    "lshift rshift"
)
_UFUNCS = (
    "add subtract multiply divide floor_divide remainder bitwise_and bitwise_or bitwise_xor "
    "negative positive absolute invert less less_equal greater greater_equal equal not_equal "
    "power left_shift right_shift"
)
UFUNC_OF = {
    getattr(operator, name): getattr(np, ufunc)
    for name, ufunc in zip(_OPERATORS.split(), _UFUNCS.split(), strict=True)
}
OPERATOR_OF = {ufunc: operation for operation, ufunc in UFUNC_OF.items()}
_ORDERINGS = {getattr(np, name) for name in ("less", "less_equal", "greater", "greater_equal")}
_COMPARISONS = _ORDERINGS | {np.equal, np.not_equal}
_DIVISIONS = {np.divide, np.floor_divide, np.remainder}
# On integers, the ends of these results' ranges come from the ends of their operands'.
_MONOTONE: dict[Any, Function] = {np.add: operator.add, np.subtract: operator.sub}
_MONOTONE |= {
    np.multiply: operator.mul,
    np.negative: operator.neg,
    np.maximum: max,
    np.minimum: min,
}
_NEUTRAL = {np.add: 0, np.subtract: 0, np.multiply: 1, np.floor_divide: 1}
_NEVER_LARGER = {np.floor_divide, np.remainder, np.absolute, np.positive, np.sign, np.invert}
_NEVER_LARGER |= {np.bitwise_and, np.bitwise_or, np.bitwise_xor}


class Deferring:
    """A batched value that is not a `Scalar`. An operation that it is part of is left to it."""

    __slots__ = ()

    def apply(self, function: Function, *operands: Any) -> Any:
        raise NotImplementedError

    def plain(self) -> Any:
        """As `Scalar.plain`."""
        raise NotImplementedError


class Scalar(LaneArray):
    """A number in each lane. `classes` are those that it may have in Python."""

    __slots__ = ("_ends", "classes")

    def __init__(
        self,
        lanes: Lanes,
        array: NDArray,
        classes: Classes,
        generation: int | None = None,
        ends: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(lanes, array, generation)
        self.classes, self._ends = classes, ends

    @property
    def ends(self) -> tuple[Any, Any]:
        """Bounds on its values."""
        if self._ends is None:
            entries = self.entries(max(self.generation, self.lanes.last_split))
            self._ends = entries.min().item(), entries.max().item()
        return self._ends

    def plain(self, any_class: bool = False) -> Any:
        """Its value, once the lanes where it has another have been put off."""
        kind, entries = class_of(self, any_class), self.entries()
        return kind(entries[self.lanes.narrow(_bits(entries))])

    def __bool__(self) -> bool:
        return self.lanes.decide(self if self.classes <= BOOLEANS else cast(bool, self))

    def __index__(self) -> int:
        return operator.index(self.plain(any_class=self.classes <= INTEGERS))

    def __int__(self) -> int:
        return int(self.plain(any_class=True))

    def __float__(self) -> float:
        return float(self.plain(any_class=True))

    def __hash__(self) -> int:
        return hash(self.plain(any_class=True))

    def __repr__(self) -> str:
        return repr(self.plain())

    def __format__(self, form: str) -> str:
        return format(self.plain(), form)

    def __str__(self) -> str:
        return str(self.plain())

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.asarray(self.plain(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not any(hasattr(kind, name) for kind in self.classes):
            raise AttributeError(name)
        return getattr(self.plain(), name)

    def __round__(self, digits: Any = None) -> Any:
        return to_integer(round, self) if digits is None else each_distinct(round, self, digits)


def of_inputs(lanes: Lanes, integers: Ints) -> Scalar:
    """In each lane, the integer at the place of its input."""
    return Scalar(lanes, integers[lanes.inputs.entries()], _CLASSES[int])


def indices(chosen: LaneArray) -> Any:
    """The result of `Lanes.draw`, as a number."""
    return Scalar(chosen.lanes, chosen.entries(), _CLASSES[int])


def classes_of(x: Any) -> Classes | None:
    """None unless it is a number that NumPy's arrays of 64 bits hold exactly."""
    if type(x) is Scalar:
        return x.classes if x.classes <= WIDE else None
    return None if type(x) in INTEGERS and not -LARGEST < x < LARGEST else _CLASSES.get(type(x))


def class_of(x: Scalar, any_class: bool = False) -> Any:
    """`any_class` will do where only the value matters."""
    if len(x.classes) > 1 and not any_class:
        raise MixedClassesError
    return next(iter(x.classes)) if len(x.classes) == 1 else type(x.entries()[0].item())


def dtype_for(classes: Classes) -> Any:
    return np.bool_ if classes <= BOOLEANS else np.float64 if classes & FLOATS else np.int64


def _bits(array: NDArray) -> NDArray:
    """Integers that are equal where the entries are the same, −0 and NaN included."""
    return array.view(f"i{array.itemsize}") if array.dtype.kind == "f" else array


def _ends(x: Any) -> tuple[Any, Any]:
    return x.ends if type(x) is Scalar else (int(x), int(x))


def aligned(*operands: Any) -> tuple[Lanes, int, list[Any]]:
    """The operands' entries in the oldest generation that serves, since that has fewest lanes."""
    batched = [x for x in operands if type(x) is Scalar]
    lanes = batched[0].lanes
    generation = max(lanes.last_split, *[x.generation for x in batched])
    arrays = [x.entries(generation) if type(x) is Scalar else x for x in operands]
    lanes.work.add(len(batched[0].entries(generation)))
    return lanes, generation, arrays


@functools.cache
def _plan(function: Function, *operands: Classes) -> tuple[Any, Any, Classes] | None:
    """A ufunc and a dtype that compute `function`, and the classes that Python gives for it."""
    ufunc = function if isinstance(function, np.ufunc) else UFUNC_OF.get(function)
    try:
        samples = itertools.product(*operands)
        result_classes = frozenset(
            type(function(*(kind(1) for kind in kinds))) for kinds in samples
        )
    except TypeError:
        return None
    if (
        not ufunc
        or not result_classes <= WIDE
        or (result_classes & BOOLEANS and not result_classes <= BOOLEANS)
    ):
        return None
    if ufunc in _COMPARISONS or (function is ufunc and result_classes <= BOOLEANS):
        return ufunc, dtype_for(frozenset().union(*operands)), result_classes
    safe = (
        ufunc in _MONOTONE
        or ufunc in _NEVER_LARGER
        or ufunc is np.divide
        or result_classes <= BOOLEANS
    )
    return (
        (ufunc, dtype_for(result_classes), result_classes)
        if safe or (function, result_classes) == (ufunc, _F64)
        else None
    )


def apply(function: Function, *operands: Any) -> Any:
    """An operator or a ufunc, on operands of which any may be batched."""
    batched = False
    for x in operands:
        if isinstance(x, Deferring):
            return x.apply(function, *operands)
        batched = batched or type(x) is Scalar
    if not batched:
        return function(*operands)
    squares = function is operator.pow and type(operands[1]) is int and operands[1] == 2
    if squares and operands[0].classes <= INTEGERS | FLOATS:
        return apply(operator.mul, operands[0], operands[0])
    classes = [classes_of(x) for x in operands]
    plan = None if None in classes else _plan(function, *classes)
    result = plan and _computed(operands, *plan)
    return each_distinct(function, *operands) if result is None else result


def _computed(operands: Sequence[Any], ufunc: Any, dtype: Any, classes: Classes) -> Any:
    """None if Python may raise an error in some lane, or an integer may grow too large."""
    ends, whole, (first, *others) = None, dtype is np.int64, operands
    if whole and others and type(first) is Scalar:
        if first.classes == classes and type(others[0]) is int and others[0] == _NEUTRAL.get(ufunc):
            return first
        if first is others[0] and ufunc is np.equal and len(classes) == 1:
            return next(iter(classes))(True)
    if whole and (ufunc in _MONOTONE or ufunc in _ORDERINGS):
        corners = itertools.product(*map(_ends, operands))
        if ufunc in _ORDERINGS:
            verdicts = {OPERATOR_OF[ufunc](*corner) for corner in corners}
            if len(verdicts) == 1 == len(classes):
                return next(iter(classes))(*verdicts)
        else:
            values = [_MONOTONE[ufunc](*corner) for corner in corners]
            ends = min(values), max(values)
            if max(-ends[0], ends[1]) >= LARGEST:
                return None
    lanes, generation, arrays = aligned(*operands)
    if ufunc in _DIVISIONS and not np.all(arrays[1]):
        return None
    array = ufunc(*arrays, signature=(dtype,) * len(arrays) + (None,))
    if dtype is np.float64 and classes & INTEGERS and not np.abs(array).max() < LARGEST:
        return None
    return Scalar(lanes, array, classes, generation, ends)


def select(condition: Any, a: Any, b: Any) -> Any:
    """``a if condition else b``, without a split if both are numbers or both booleans."""
    first, second = classes_of(a), classes_of(b)
    if type(condition) is not Scalar or not first or not second:
        return a if condition else b
    both = first | second
    if len(both) > 1 and (
        condition.lanes.keeps_classes or bool(both & BOOLEANS) > (both <= BOOLEANS)
    ):
        return a if condition else b
    lanes, generation, arrays = aligned(condition, a, b)
    return Scalar(lanes, np.where(*arrays), both, generation)


def extreme(beats: Function, best: Any, other: Any) -> Any:
    """Python's `max` of two, by `operator.gt`, or its `min`, by `operator.lt`."""
    if isinstance(best, Deferring) or isinstance(other, Deferring):
        return apply(max if beats is operator.gt else min, best, other)
    first, second = classes_of(best), classes_of(other)
    batched = [x for x in (best, other) if type(x) is Scalar]
    both = first | second if batched and first and second else WIDE
    if both <= INTEGERS and (len(both) == 1 or not batched[0].lanes.keeps_classes):
        ufunc = np.maximum if beats is operator.gt else np.minimum
        return _computed((best, other), ufunc, np.int64, both)
    return select(beats(other, best), other, best)


def cast(kind: type, x: Any) -> Any:
    """``kind(x)``, for a class of numbers."""
    if type(x) is not Scalar:
        return apply(kind, x)
    if len(x.classes) == 1 and kind in x.classes:
        return x
    if kind not in WIDE or not (x.classes <= WIDE or kind in BOOLEANS):
        return each_distinct(kind, x)
    if kind in INTEGERS and x.classes & FLOATS:
        return cast(kind, to_integer(int, x))
    lanes, generation, (array,) = aligned(x)
    ends = x._ends if kind in INTEGERS and x.classes <= INTEGERS else None
    return Scalar(lanes, array.astype(kind, copy=False), _CLASSES[kind], generation, ends)


ROUNDINGS = {int: np.trunc, math.trunc: np.trunc, round: np.rint}
ROUNDINGS |= {math.floor: np.floor, math.ceil: np.ceil}


def to_integer(rounding: Function, x: Scalar) -> Any:
    if x.classes <= INTEGERS:
        return cast(int, x)
    lanes, generation, (array,) = aligned(x)
    if not x.classes <= INTEGERS | FLOATS or not np.abs(array).max() < LARGEST:
        return each_distinct(rounding, x)
    return Scalar(lanes, ROUNDINGS[rounding](array).astype(np.int64), _CLASSES[int], generation)


def plain(x: Any) -> Any:
    """As `Scalar.plain`, for anything. A list is changed in place, since it may be shared."""
    if isinstance(x, Scalar | Deferring):
        x = x.plain()
    if isinstance(x, np.ndarray):
        return np.asarray(x)
    if type(x) is list:
        x[:] = map(plain, x)
    elif type(x) is dict:
        x.update({key: plain(item) for key, item in x.items()})
    elif isinstance(x, tuple):
        return tuple.__new__(type(x), map(plain, x))
    return x


def distinct(operands: Sequence[Any], any_class: bool = False) -> tuple[list[Any], Scalar]:
    """The distinct values of the operands, some of them batched, and which each lane has."""
    kinds = [type(x) is Scalar and class_of(x, any_class) for x in operands]
    lanes, generation, arrays = aligned(*operands)
    groups: Any = 0
    for array in itertools.compress(arrays, kinds):
        lanes.work.add(40 * len(array), 10)
        places = np.unique(_bits(array), return_inverse=True)[1]
        _, firsts, groups = np.unique(groups * len(array) + places, True, True)
    columns = [
        map(kind, array[firsts]) if kind else itertools.repeat(array, len(firsts))
        for kind, array in zip(kinds, arrays, strict=True)
    ]
    return list(zip(*columns, strict=True)), Scalar(lanes, groups, _CLASSES[int], generation)


def each_distinct(function: Function, *operands: Any, any_class: bool = False) -> Any:
    """A pure function, called by Python itself for each distinct value of its operands."""
    given = [x if type(x) is Scalar else plain(x) for x in operands]
    if not any(type(x) is Scalar for x in given):
        return function(*given)
    values, groups = distinct(given, any_class)
    groups.lanes.work.add(400 * len(values))
    return chosen([function(*each) for each in values], groups)


def chosen(options: Sequence[Any], index: Scalar) -> Any:
    """``options[index]``, which is batched too if the options are numbers of one class."""
    kind, *others = set(map(type, options))
    numbers = not others and (kind in WIDE or issubclass(kind, np.number))
    picked = gathered(np.array(options), [index], kind) if numbers else None
    return options[int(index)] if picked is None else picked


def gathered(table: NDArray, keys: Sequence[Any], kind: type | None = None) -> Scalar | None:
    """``table[keys]``, with an integer for each axis. None unless it is a table of numbers."""
    if table.dtype.kind not in "biuf" or table.itemsize > 8:
        return None
    lanes, generation, places = aligned(*keys)
    array: Ints = table[tuple(places)]
    if table.dtype.kind in "iu" and not -LARGEST < array.min() <= array.max() < LARGEST:
        return None
    return Scalar(lanes, array, frozenset({kind or table.dtype.type}), generation)
