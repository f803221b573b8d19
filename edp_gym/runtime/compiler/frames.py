"""Captures pandas' Series and DataFrames of numbers, to look up, filter and resample them."""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.runtime.compiler import rebuilding
from edp_gym.runtime.compiler.intrinsics import ConstantDict, Label
from edp_gym.runtime.compiler.rebuilding import Builder, Part
from edp_gym.runtime.compiler.records import inlined, record, typed


@record
class SeriesData:
    """A Series as compiled code has it. `keys` is its index of integers or of labels, or empty."""

    __slots__ = ("iloc", "keys", "values")

    def __init__(self, iloc: NDArray, keys: NDArray, values: NDArray) -> None:
        self.iloc, self.keys, self.values = iloc, keys, values


def is_frame_or_series(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and type(value) in (pandas.Series, pandas.DataFrame)


def is_fully_captured(value: Any) -> bool:
    """Whether it holds only numbers of NumPy's types, under plain and unique labels."""
    dtypes = [value.dtype] if value.ndim == 1 else value.dtypes
    numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    return numeric and not value.attrs and all(len(_keys(axis)) for axis in value.axes)


def captured(value: Any, visit: Callable[[Any], Part]) -> Part:
    values, names = visit(value.to_numpy()), [axis.names for axis in value.axes]
    if value.ndim == 1:
        keys = visit(_keys(value.index))
        return Part(
            f"Series({keys.text}, {values.text}, {value.name!r}, {names})",
            lambda to: SeriesData(*map(to.build, (values, keys, values))) if to.compiled else value,
            values.obstacle,
        )
    columns = {name: value[name] for name in value.columns} if value.columns.is_unique else {}
    by_name, index = visit(columns), visit(_keys(value.index))

    def make(to: Builder) -> Any:
        if not to.compiled:
            return value
        module = to.build(by_name)
        named = {k: column for k, column in module.by_key.items() if isinstance(k, str)}
        vars(module).update(
            {k: column for k, column in named.items() if not hasattr(type(value), k)}
        )
        module.loc = to.new_module()
        module.loc.frame = module.frame = module
        module.loc.index, module.loc.names = to.build(index), _keys(value.columns)
        vars(module).update({} if values.obstacle else {"values": to.build(values)})
        return module

    return Part(
        f"DataFrame({by_name.text}, {index.text}, {values.text}, {names})",
        make,
        rebuilding.first_obstacle([by_name]),
    )


def _keys(index: Any) -> NDArray:
    if index.is_unique and index.dtype.kind == "i":
        return np.asarray(index, np.int64)
    labelled = index.is_unique and all(isinstance(key, str) for key in index)
    return np.array([Label(key).word for key in index] if labelled else [], np.int64)


def is_captured(kind: Any) -> bool:
    """Whether this Numba type is that of a Series or DataFrame, whose `values` are an array."""
    module = getattr(kind, "pymod", None)
    frame = hasattr(module, "by_key") and hasattr(module, "values")
    return frame or getattr(kind, "kind", None) is SeriesData


typed(len)(lambda data: (lambda data: len(data.values)) if is_captured(data) else None)


@typed(operator.getitem)
def _by_index(series: Any, key: Any) -> Any:
    from numba import types

    from edp_gym.runtime.compiler.labels import LabelType, word_of

    def by_number(series: Any, key: Any) -> Any:
        return series.values[_place(series.keys, key)]

    def by_label(series: Any, key: Any) -> Any:
        return series.values[_place(series.keys, word_of(key))]

    def filtered(series: Any, key: Any) -> Any:
        if len(key) != len(series.values):
            raise IndexError
        values = series.values[key]
        return SeriesData(values, series.keys[:0], values)

    if getattr(series, "kind", None) is not SeriesData:
        return None
    if isinstance(key, types.Integer | LabelType):
        return by_label if isinstance(key, LabelType) else by_number
    return filtered if _is_mask(key) else None


@inlined
def _place(keys: NDArray, key: int) -> int:
    if len(keys) and 0 <= key - keys[0] < len(keys) and keys[key - keys[0]] == key:
        return int(key - keys[0])
    for k in range(len(keys)):
        if keys[k] == key:
            return k
    raise KeyError


@typed(operator.getitem, prefer_literal=True)
def _row_at(table: Any, key: Any) -> Any:
    """``frame.loc[row]`` and ``frame.loc[row, column]``."""
    loc: Any = getattr(table, "pymod", None)
    pair = getattr(key, "count", 0) == 2
    if not hasattr(loc, "names") or hasattr(key[0] if pair else key, "ndim"):
        return None
    if pair and (column := loc.frame.by_key.get(getattr(key[1], "literal_value", None))):
        return lambda table, key: column[key[0]]
    if not hasattr(loc.frame, "values"):
        return None
    places, names, values = np.arange(len(loc.index)), loc.names, loc.frame.values
    rows: Any = SeriesData(places, loc.index, places)
    if pair:
        return lambda table, key: table[key[0]][key[1]]
    return lambda table, key: SeriesData(values[rows[key]], names, values[rows[key]])


def _is_mask(kind: Any) -> bool:
    return getattr(kind, "ndim", 0) == 1 and str(kind.dtype) == "bool"


@typed(operator.getitem, prefer_literal=True)
def _rows_where(table: Any, key: Any) -> Any:
    """``frame[mask]``, ``frame.loc[mask]`` and ``frame.loc[mask, column]``."""
    from edp_gym.runtime.compiler import arrays, labels

    if (frame := getattr(getattr(table, "pymod", None), "frame", None)) is None:
        return None
    if table.pymod is not frame and getattr(key, "count", 0) == 2 and _is_mask(key[0]):
        column = frame.by_key.get(getattr(key[1], "literal_value", None))
        return column and (lambda table, key: column[key[0]])
    if not _is_mask(key):
        return None
    columns = {
        name: column for name, column in frame.by_key.items() if column.values.dtype.kind in "biuf"
    }
    names = {f"column{k}": column for k, column in enumerate(columns.values())}
    line = f"return filled(empty, ({''.join(f'{name}[key], ' for name in names)}))"
    names |= {"filled": labels.filled, "empty": ConstantDict(tuple(columns))}
    return arrays.generated("rows_where", "table, key", [line], **names)


def _comparing(compare: Any) -> None:
    @typed(compare)
    def choose(series: Any, number: Any) -> Any:
        applies = getattr(series, "kind", None) is SeriesData and not hasattr(number, "ndim")
        return (lambda series, number: compare(series.values, number)) if applies else None


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    _comparing(getattr(operator, _name))
