"""NumPy arrays whose entries may differ by lane, and the operators of every batched value."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.runtime.batching import scalars
from edp_gym.runtime.batching.lanes import MixedClassesError, NotBatchableError
from edp_gym.runtime.batching.scalars import INTEGERS, Deferring, Function, Scalar, cast, plain

# A longer array costs too many operations, one for each entry.
_MOST_ENTRIES = 256


class Array(Deferring):
    """An array of `Scalar`s and plain numbers, all of `dtype`.

    They are in a NumPy array of objects, so views and broadcasting are NumPy's own.
    """

    __slots__ = ("_frozen", "dtype", "items")

    def __init__(self, items: NDArray, dtype: Any, frozen: list[bool] | None = None) -> None:
        self.items, self.dtype, self._frozen = items, np.dtype(dtype), frozen or [False]

    def plain(self) -> NDArray:
        """A copy, which would not show later changes. So none are allowed, to either."""
        self._frozen[0] = True
        numbers = np.array([plain(x) for x in self.items.flat], self.dtype)
        return constant(numbers.reshape(self.items.shape))

    def apply(self, function: Function, *operands: Any) -> Any:
        return apply_by_entry(function, *operands)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.array(self.plain(), dtype)

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __contains__(self, x: Any) -> bool:
        return bool((self == x).any())

    def __bool__(self) -> bool:
        return bool(self.plain())

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(self.plain())

    def __getitem__(self, key: Any) -> Any:
        item = self.items[plain(key)]
        if type(item) is not np.ndarray:
            return item
        return Array(item, self.dtype, self._frozen if item.base is not None else None)

    def __setitem__(self, key: Any, value: Any) -> None:
        key, new = plain(key), _converted(_items(value), self.dtype)
        if self._frozen[0]:
            raise NotBatchableError
        self.items[key] = new if new.ndim else new[()]

    def update(self, function: Function, other: Any) -> "Array":
        new = self.apply(function, self, other)
        if new.shape != self.shape or not np.can_cast(new.dtype, self.dtype, "same_kind"):
            raise NotBatchableError
        self[...] = new
        return self

    def astype(self, dtype: Any) -> Any:
        return as_array(self, dtype)

    def tolist(self) -> Any:
        kind = type(self.dtype.type(0).item())
        return _each(lambda x: cast(kind, x), self.items).tolist()

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.items, name)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if getattr(np, name, None) in FUNCTIONS:
            return functools.partial(call, getattr(np, name), self)
        return getattr(plain(self), name)


class Constant(np.ndarray):
    """An array that is the same in all lanes, and that a batched index can look into."""

    def __getitem__(self, key: Any) -> Any:
        keys = key if type(key) is tuple else (key,)
        if type(key) is Array and key.dtype.kind == "i" and self.ndim == 1:
            return by_entry(self.__getitem__, key)
        gathers = any(type(k) is Scalar for k in keys) and all(map(_is_basic_index, keys))
        gathered = self._gathered(keys) if gathers else None
        return super().__getitem__(plain(key)) if gathered is None else gathered

    def _gathered(self, keys: tuple[Any, ...]) -> Any:
        axes = [axis for axis, k in enumerate(keys) if type(k) is not slice]
        table = np.asarray(self)[tuple(k if type(k) is slice else slice(None) for k in keys)]
        table, indices = np.moveaxis(table, axes, range(len(axes))), [keys[axis] for axis in axes]
        if table.ndim == len(axes):
            return scalars.gathered(table, indices)
        shape = table.shape[len(axes) :]
        if self.flags.writeable or not 0 < np.prod(shape) <= _MOST_ENTRIES:
            return None  # Python's result would be a view, and show later changes
        row = [scalars.gathered(table[..., *place], indices) for place in np.ndindex(shape)]
        if any(entry is None for entry in row):
            return None
        return Array(np.fromiter(row, object).reshape(shape), self.dtype, [True])

    def copy(self, order: Any = "C") -> Any:
        return as_array(self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(Constant) if array.ndim else array[()]


def constant(array: NDArray) -> NDArray:
    view = array.view(Constant)
    view.flags.writeable = False
    return view


def _is_basic_index(key: Any) -> bool:
    return type(key) is slice or (scalars.classes_of(key) or {None}) <= INTEGERS


def is_batched(x: Any) -> bool:
    if isinstance(x, tuple | list):
        return any(map(is_batched, x))
    return isinstance(x, Scalar | Deferring)


def _each(function: Function, *items: NDArray) -> NDArray:
    every = np.broadcast(*items)
    if every.size > _MOST_ENTRIES:
        raise NotBatchableError
    return np.fromiter((function(*operands) for operands in every), object, every.size).reshape(
        every.shape
    )


def _items(x: Any) -> NDArray:
    """Anything like an array, as an array of objects that keep their classes."""
    if type(x) is Array:
        return x.items
    if isinstance(x, tuple | list | range) and len(x):
        return np.stack(list(map(_items, x)))
    if isinstance(x, np.ndarray | tuple | list | range):
        return np.fromiter(np.asarray(x).flat, object).reshape(np.shape(x))
    if not isinstance(x, Scalar | Deferring | int | float | np.number | np.bool_):
        raise NotBatchableError
    return np.fromiter([x], object).reshape(())


def _dtype_of(items: NDArray) -> Any:
    """That of NumPy's array of these numbers."""
    each = [getattr(x, "classes", {type(x)}) for x in items.flat]
    least, most = (
        np.result_type(*{pick(operand, key=lambda kind: np.dtype(kind).num) for operand in each})
        for pick in (min, max)
    )
    if least != most:
        raise MixedClassesError
    return most


def _converted(items: NDArray, dtype: Any) -> NDArray:
    return _each(lambda x: cast(dtype.type, x), items)


def as_array(x: Any, dtype: Any = None) -> Any:
    """`np.array`. A short array of numbers can then be given batched entries."""
    if not is_batched(x) or np.dtype(dtype).kind not in "biuf":
        made = np.array(plain(x), dtype)
        if not (made.ndim and 0 < made.size <= _MOST_ENTRIES and made.dtype.kind in "biuf"):
            return made.view(Constant)
        return Array(_items(made), made.dtype)
    dtype = _dtype_of(_items(x)) if dtype is None else np.dtype(dtype)
    return Array(_converted(_items(x), dtype), dtype)


def _operand(x: Any) -> NDArray:
    """NumPy makes an array of a list before it computes, but takes a number as it is."""
    return _items(as_array(x) if isinstance(x, tuple | list | range) else x)


def _wide_operand(x: Any) -> NDArray:
    """NumPy has other rules for the sums and the promotion of narrower numbers."""
    if _dtype_of(items := _operand(x)).type not in scalars.WIDE:
        raise NotBatchableError
    return items


def by_entry(function: Function, *operands: Any) -> Any:
    results = _each(function, *map(_operand, operands))
    return Array(results, _dtype_of(results)) if results.ndim else results[()]


def apply_by_entry(function: Function, *operands: Any) -> Any:
    """An operator or a ufunc, with NumPy's broadcasting and its classes."""
    if function in (operator.matmul, np.matmul):
        return _product(*operands)
    ufunc = scalars.UFUNC_OF.get(function, function)
    if isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and not ufunc.signature:
        return by_entry(functools.partial(scalars.apply, ufunc), *operands)
    return function(*map(plain, operands))


def _reduction(ufunc: np.ufunc, widens: Any = None) -> Function:
    def reduce(x: Any) -> Any:
        items = _wide_operand(x)
        kind = widens or (np.int64 if ufunc in (np.add, np.multiply) else np.bool_)
        dtype = np.dtype(widens) if widens else np.result_type(_dtype_of(items), kind)
        combine = functools.partial(scalars.apply, ufunc)
        return functools.reduce(combine, _converted(items, dtype).flat)

    return reduce


_sum = _reduction(np.add)


def _product(a: Any, b: Any) -> Any:
    a, b = (Array(operand, _dtype_of(operand)) for operand in map(_wide_operand, (a, b)))
    if (a.ndim, b.ndim) == (1, 1) and len(a) == len(b) and not a.dtype.kind == b.dtype.kind == "b":
        return _sum(apply_by_entry(np.multiply, a, b))
    if (a.ndim, b.ndim) == (2, 1):
        return as_array([_product(row, b) for row in a])
    if (a.ndim, b.ndim) == (1, 2):
        return as_array([_product(a, b[:, k]) for k in range(b.shape[1])])
    return np.dot(a.plain(), b.plain())


def _where(condition: Any, a: Any, b: Any) -> Any:
    a, b = _wide_operand(a), _wide_operand(b)
    dtype = _dtype_of(np.append(a, b))
    given = _converted(_operand(condition), np.dtype(bool)), *(_converted(x, dtype) for x in (a, b))
    selected = _each(scalars.select, *given)
    return Array(selected, dtype) if selected.ndim else selected[()]


def _clip(x: Any, low: Any, high: Any) -> Any:
    for ufunc, limit in ((np.maximum, low), (np.minimum, high)):
        x = x if limit is None else apply_by_entry(ufunc, x, limit)
    return x


def _rearranged(function: Function, *arrays: Any) -> Any:
    result = function(list(map(_operand, arrays)))
    return Array(_converted(result, _dtype_of(result)), _dtype_of(result))


def _cumsum(x: Any) -> Any:
    items = _wide_operand(x).ravel().tolist()
    totals = [_sum(items[:1])]
    for item in items[1:]:
        totals.append(scalars.apply(np.add, totals[-1], item))
    return as_array(totals)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.array: as_array,
    np.asarray: lambda x: x if type(x) is Array else as_array(x),
    np.copy: lambda x: as_array(x),
    np.size: lambda x: _items(x).size,
    np.sum: _sum,
    np.prod: _reduction(np.multiply),
    np.max: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.any: _reduction(np.logical_or, np.bool_),
    np.all: _reduction(np.logical_and, np.bool_),
    np.count_nonzero: lambda x: _sum(as_array(x, bool)),
    np.cumsum: _cumsum,
    np.dot: _product,
    np.where: _where,
    np.clip: _clip,
    np.concatenate: lambda arrays: _rearranged(np.concatenate, *arrays),
    np.hstack: lambda arrays: _rearranged(np.hstack, *arrays),
    np.append: lambda a, b: _rearranged(lambda both: np.append(*both), a, b),
    np.roll: lambda x, shift: _rearranged(lambda parts: np.roll(parts[0], plain(shift)), x),
}
_FILLING = np.zeros, np.ones, np.full, np.zeros_like, np.ones_like


def call(function: Function, *given: Any, **named: Any) -> Any:
    """A function of NumPy's or SciPy's, on arguments of which any may be batched."""
    if function is np.array and named.keys() <= {"dtype"}:
        return as_array(*given, **named)
    if is_batched(given) and not named:
        if isinstance(function, np.ufunc) and len(given) == function.nin:
            return apply_by_entry(function, *given)
        if function in FUNCTIONS and len(given) == FUNCTIONS[function].__code__.co_argcount:
            return FUNCTIONS[function](*given)
    if function in (np.zeros_like, np.ones_like) and given and type(given[0]) is Array:
        given = np.empty(given[0].shape, given[0].dtype), *given[1:]
    result = function(*plain(given), **plain(named))
    if function in _FILLING:
        return as_array(result)
    return result.view(Constant) if type(result) is np.ndarray else result


_BINARY = "add sub mul truediv floordiv mod pow matmul and_ or_ xor lshift rshift"
_OTHERS = "lt le gt ge eq ne neg pos abs invert"


def _applied(function: Function, *operands: Any) -> Any:
    if any(isinstance(x, np.ndarray) for x in operands):
        ufunc = scalars.UFUNC_OF.get(function, np.matmul if function is operator.matmul else None)
        return call(ufunc or function, *operands)
    return scalars.apply(function, *operands)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    function = ufunc if method == "__call__" else getattr(ufunc, method)
    return call(function, *operands, **options)


def _method(function: Function, reflected: bool = False) -> Function:
    if reflected:
        return lambda self, other: _applied(function, other, self)
    return lambda *operands: _applied(function, *operands)


def with_operators(kind: type) -> None:
    methods = {"array_ufunc": _ufunc, "divmod": lambda a, b: (a // b, a % b)}
    methods["rdivmod"] = lambda b, a: (a // b, a % b)
    for name in [*_BINARY.split(), *_OTHERS.split()]:
        function, word = getattr(operator, name), name.strip("_")
        methods[word] = _method(function)
        if name in _BINARY.split():
            methods[f"r{word}"] = _method(function, reflected=True)
            if kind is Array:
                methods[f"i{word}"] = lambda self, x, function=function: self.update(function, x)
    rounded: Function = scalars.to_integer if kind is scalars.Scalar else scalars.apply
    for rounding in (math.floor, math.ceil, math.trunc):
        methods[rounding.__name__] = lambda x, function=rounding: rounded(function, x)
    if kind is not scalars.Scalar:
        kind.__hash__ = None  # type: ignore[assignment, method-assign]
    for word, method in methods.items():
        setattr(kind, f"__{word}__", method)


with_operators(scalars.Scalar)
with_operators(Array)
