"""The user's names and domains for the entries of a state or an action.

A state or an action has three forms:

- The user's *values*, nested as `step` gets them.
- A *row* of numbers, which has the index of any listed value. All the algorithms work on rows.
- A *point* of the Gymnasium space, which is flat. It has the index of a label, and a number as
  itself. Only a finite action has the index of a listed number too, so that it can be sampled.

They travel with that space, as its attribute `variables`.
"""

import collections
import enum
import functools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from edp_gym.aliases import Floats, NDArray, Space
from edp_gym.errors import ModelError, shown
from edp_gym.models.spaces.domains import (
    ArrayLayout,
    Column,
    domain_from_json,
    is_number,
    layout_of,
    layout_to_json,
    nodes_of,
    parts_of,
    written,
)

_MOST_COLUMNS = 500


class Variables:
    """The variables of a state or action.

    Attributes:
        word: names the whole.
        listed: the columns whose values are listed, by position.
        of_parts: whether it lists those of a `WeaklyCoupled` problem's parts. No step is compiled
            over those, so they may be many.
        is_plain: whether a flat array does as well for users as the values themselves.
    """

    def __init__(
        self, domain: Any, word: str, argument: str = "states", of_parts: bool = False
    ) -> None:
        self.domain, self.of_parts = domain, of_parts
        name = "" if isinstance(domain, Mapping) else word
        self.word, self.layout = word, layout_of(domain, name, argument)
        self.columns = [node for node in nodes_of(self.layout) if isinstance(node, Column)]
        if not 0 < len(self.columns) <= (math.inf if of_parts else _MOST_COLUMNS):
            raise ModelError(f"{argument} must have from 1 to {_MOST_COLUMNS} numbers.")
        self.names = [column.name for column in self.columns]
        self.low, self.high, self.strides = np.array([c[1:4] for c in self.columns], float).T.copy()
        self.finite = bool(self.strides.all())
        self.size = math.prod(c.size for c in self.columns) if self.finite else math.inf
        self.listed = {k: column for k, column in enumerate(self.columns) if column.values}
        arrays = [node for node in nodes_of(self.layout) if isinstance(node, ArrayLayout)]
        self.is_plain = not self.listed and all(array is self.layout for array in arrays)
        if of_parts:  # a part's own tuple must stay whole, and a whole number stay one
            self.is_plain &= self.finite and len(self.layout) == len(self.columns) == sum(
                isinstance(part, Column) for part in self.layout
            )
        self.argument, self.is_action = argument, argument == "actions"
        self._indexed = self.is_action and self.finite and bool(self.listed)
        self._numbers = {k: self._in_points(column) for k, column in self.listed.items()}

    def _in_points(self, column: Column) -> Floats:
        """What stands for each listed value. No index may be mistaken for another integer value."""
        indices = np.arange(column.size, dtype=float)
        if not column.is_numeric:
            return indices
        values = np.array(column.values, float)
        if not self._indexed:
            return values
        confused = (values != indices) & np.isin(values, indices)
        return indices + float(values.max() + 1) * bool(
            confused.any() and isinstance(column.values[0], int)
        )

    def space(self) -> Space:
        low, high = self.low.copy(), self.high.copy()
        for k, values in self._numbers.items():
            low[k], high[k] = values.min(), values.max()
        floats = any(isinstance(column.values[0], float) for column in self.listed.values())
        space: Any
        if not self.finite or (floats and not self._indexed):
            space = spaces.Box(low, high, dtype=np.float64)
        else:
            sizes, start = (high - low + 1).astype(np.int64), low.astype(np.int64)
            space = (
                spaces.Discrete(sizes[0], start=start[0])
                if isinstance(self.layout, Column)
                else spaces.MultiDiscrete(sizes, start=start)
            )
        space.variables = self
        return space  # type: ignore[no-any-return]

    def points(self, rows: NDArray) -> Floats:
        """The numbers in the space's points, for one row or a batch."""
        out = np.array(rows, float)
        for k, values in self._numbers.items():
            out[..., k] = values[out[..., k].astype(np.int64)]
        return out

    def values(self, rows: NDArray) -> Any:
        """The user's values for one row. For a batch, an array, or a list of named tuples."""
        if rows.ndim == 1:
            return _nested(self.layout, map(_typed, self.columns, rows.tolist()))
        if isinstance(self.layout, Column | ArrayLayout):
            table = np.stack([self.column(k, column) for k, column in enumerate(rows.T)], axis=1)
            return table[:, 0] if isinstance(self.layout, Column) else table
        return list(map(self.values, rows))

    def column(self, k: int, entries: NDArray) -> NDArray:
        """The user's values, for a column of rows."""
        if not (values := self.columns[k].values):
            return entries.astype(np.int64 if self.strides[k] else float)
        labels = isinstance(values[0], str | enum.Enum)
        return np.array(values, object if labels else None)[entries.astype(np.int64)]

    def flat(self, point: Any) -> Any:
        """A nested or named point, or a list of them, made flat. Anything else is unchanged."""
        if isinstance(point, np.ndarray):
            return point
        if hasattr(point, "to_dict") and set(self.names) <= set(point.keys()):  # from pandas
            return np.asarray(point[self.names[0] if len(self.names) == 1 else self.names])
        try:
            entries = [value for _, value in self.match(point)]
        except ModelError:
            if isinstance(point, Mapping) or hasattr(point, "_fields"):
                raise
            return list(map(self.flat, point)) if isinstance(point, list) else point
        return entries[0] if isinstance(self.layout, Column) else entries

    def match(self, point: Any) -> list[tuple[Column, Any]]:
        """Each column with its value, or an error if the point has another form."""
        return list(_match(self.layout, point, self.word))

    def rows(self, table: NDArray, from_env: bool = True) -> Floats:
        """Rows, from a table of flat points or values. Only the listed columns are checked.

        Args:
            from_env: take an integer for an index if it can be, as the space of actions does.
        """
        out, table = np.empty(table.shape), table.astype(object)
        for k, column in enumerate(self.columns):
            if column.values:
                index = functools.lru_cache(None, True)(functools.partial(self._index, k, from_env))
                table[:, k] = list(map(index, table[:, k]))
            for value in table[:, k]:
                if not is_number(value):
                    raise self._outside(column, value, "what was given")
            out[:, k] = table[:, k]
        return out

    def nearest(self, point: NDArray) -> Floats:
        """The row nearest to any point of a `Box`, which has more than the listed values."""
        row = np.array(point, float)
        for k, values in self._numbers.items():
            row[k] = np.abs(values - row[k]).argmin()
        return row

    def _index(self, k: int, from_env: bool, value: Any, what: str = "what was given") -> int:
        column, plain = self.columns[k], is_number(value) and not isinstance(value, enum.Enum)
        counts = from_env and self._indexed and isinstance(value, numbers.Integral)
        if plain and (counts or not column.is_numeric) and value in self._numbers[k]:
            return int(value - self._numbers[k][0])
        if (index := column.index(value)) is None:
            raise self._outside(column, value, what)
        return index

    def _outside(self, column: Column, value: Any, what: str) -> ModelError:
        return ModelError(f"In {what}, {column.name} is {written(value)}, {column.fault(value)}.")

    def row(self, point: Any, what: str) -> Floats:
        """The user's values as a row, or an error if they lie outside the domain."""
        point = self.flat(point)
        values = np.ravel(np.array(point, object)).tolist()
        if not isinstance(point, np.ndarray | list | tuple) or len(values) != len(self.columns):
            values = [value for _, value in self.match(point)]
        for k in self.listed:
            values[k] = self._index(k, False, values[k], what)
        return self.checked(values, what)

    def checked(self, row: Sequence[Any] | NDArray, what: str) -> Floats:
        """A row with any rounding error at an end removed, or an error if it lies outside."""
        for column, entry in zip(self.columns, row, strict=True):
            if (plain := column._replace(values=())).fault(entry):
                raise self._outside(plain, entry, what)
        return np.asarray(np.array(row, float).clip(self.low, self.high))

    def on_strides(self, rows: NDArray) -> Any:
        """Which rows have only values that their ranges take."""
        gaps = (rows - np.where(self.strides, self.low, 0)) % np.maximum(self.strides, 1)
        return ((gaps == 0) | (self.strides == 0)).all(axis=-1)

    def narrowed(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest rows that have values within these bounds, or batches of them."""
        low, high = np.array(low, float), np.array(high, float)
        for k, column in self.listed.items():
            values = np.array(column.values if column.is_numeric else [0] * column.size, float)
            inside = (low[..., k, None] <= values) & (values <= high[..., k, None])
            low[..., k] = np.where(inside.any(axis=-1), inside.argmax(axis=-1), column.size)
            high[..., k] = column.high - inside[..., ::-1].argmax(axis=-1)
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        if not self.strides.any():
            return low, high
        whole, first = self.strides > 0, self.low[self.strides > 0]
        for ends, rounded in ((low, np.ceil), (high, np.floor)):
            steps = rounded((ends[..., whole] - first) / self.strides[whole])
            ends[..., whole] = first + self.strides[whole] * steps
        return low, high

    def between(self, low: Floats, high: Floats, u: Floats) -> Floats:
        """The rows at the quantiles `u`, of the uniform distribution from `low` to `high`."""
        reach, step = u * (high - low + self.strides), np.maximum(self.strides, 1)
        return np.asarray(
            np.minimum(low + np.where(self.strides, reach // step * step, reach), high)
        )

    def sample(self, rng: np.random.Generator) -> Floats:
        """A uniformly random row. Every range must be finite."""
        return self.between(self.low, self.high, rng.random(len(self.columns)))

    def describe(self, row: Sequence[float] | NDArray) -> str:
        values = [written(c.value(x)) for c, x in zip(self.columns, row, strict=True)]
        if isinstance(self.layout, Column):
            return f"{self.word} {values[0]}"
        return ", ".join(map("{}={}".format, self.names, values))

    def to_json(self) -> dict[str, Any]:
        marks = {
            name: True
            for name, mark in (("indexed", self._indexed), ("of_parts", self.of_parts))
            if mark
        }
        return {"word": self.word, "layout": layout_to_json(self.layout)} | marks

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Variables":
        argument = "actions" if saved.get("indexed") else "states"
        return cls(
            domain_from_json(saved["layout"]), saved["word"], argument, saved.get("of_parts", False)
        )


def variables_of(space: Space) -> Variables | None:
    variables = getattr(space, "variables", None)
    return variables if isinstance(variables, Variables) else None


@functools.cache
def named_tuple(fields: tuple[str, ...]) -> Any:
    make: Any = collections.namedtuple
    kind = make("Variables", fields)
    kind.__reduce__ = lambda point: (_rebuilt, (fields, tuple(point)))
    return kind


def _rebuilt(fields: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return named_tuple(fields)(*values)


def _typed(column: Column, entry: float) -> Any:
    return column.value(int(entry) if column.stride else float(entry))


def _nested(layout: Any, values: Iterator[Any]) -> Any:
    if isinstance(layout, Column):
        return next(values)
    parts = [_nested(part, values) for part in parts_of(layout)]
    if isinstance(layout, ArrayLayout):
        return np.array(parts, None if layout[0].is_numeric else object)
    return named_tuple(tuple(layout))(*parts) if isinstance(layout, dict) else tuple(parts)


def _match(layout: Any, point: Any, name: str) -> Iterator[tuple[Column, Any]]:
    if isinstance(point, np.ndarray):
        point = point.tolist()
    if isinstance(layout, Column):
        if isinstance(point, list | tuple | Mapping):
            one = "number" if layout.is_numeric else "label"
            raise ModelError(f"{layout.name} must be one {one}, not {shown(point)}.")
        yield layout, point
        return
    parts, keys = parts_of(layout), list(layout) if isinstance(layout, dict) else None
    if keys and hasattr(point, "_fields") and set(point._fields) == set(keys):
        point = point._asdict()
    if keys and isinstance(point, Mapping) and point.keys() == set(keys):
        point = [point[key] for key in keys]
    if len(parts) == 1 and (is_number(point) or isinstance(point, str | enum.Enum)):
        point = [point]
    if not isinstance(point, list | tuple) or len(point) != len(parts):
        form = f"a tuple ({', '.join(keys)})" if keys else f"a tuple of {len(parts)}"
        form = f"an array of {len(parts)}" if isinstance(layout, ArrayLayout) else form
        raise ModelError(f"{name} must be {form}, not {shown(point)}.")
    for k, (part, item) in enumerate(zip(parts, point, strict=True)):
        yield from _match(part, item, keys[k] if keys else f"{name}[{k}]")
