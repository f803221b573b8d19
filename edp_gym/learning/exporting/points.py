"""States and actions in an exported module: the user's values, to and from rows of numbers."""

import collections
import dataclasses
import enum
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from edp_gym.aliases import Floats, Space
from edp_gym.models import spaces
from edp_gym.models.spaces.domains import ArrayLayout, Column, parts_of
from edp_gym.models.spaces.numbering import Labels
from edp_gym.models.spaces.variables import variables_of


@dataclasses.dataclass
class Scalar:
    """One variable. If its `values` are listed, a row has the index."""

    name: str
    low: float
    high: float
    stride: int
    values: list[Any]
    enum: str = ""
    has_misleading_labels: bool = False

    def scalars(self) -> list["Scalar"]:
        return [self]

    def entries(self, items: Iterator[Any]) -> list[float]:
        value = given = next(items)
        if self.values:
            known, label = self.values, getattr(value, "name", value) if self.enum else value
            if isinstance(known[0], float) and not isinstance(label, str):
                label = next((x for x in known if np.isclose(x, label, 1e-9, 1e-12)), label)
            # An env's observation has a label's index.
            numbered = isinstance(known[0], str) and not isinstance(label, str)
            if numbered and self.has_misleading_labels:
                warnings.warn(
                    f"An integer {self.name} is an index from 0, and not a label. To go by label, "
                    f'use text: policy("{known[0]}").',
                    stacklevel=2,
                )
            value = known.index(label) if label in known else label if numbered else None
        fine = isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value)
        if (
            not fine
            or not self.low <= value <= self.high
            or (self.stride and np.isfinite(self.low) and (value - self.low) % self.stride)
        ):
            domain = self.values or f"the range from {self.low:g} to {self.high:g}"
            raise ValueError(f"{self.name} is {given!r}, which is not in {domain}.")
        return [float(value)]

    def flat(self, value: Any) -> list[Any]:
        return list(np.ravel(value)) if isinstance(value, np.ndarray | list | tuple) else [value]

    def value(self, entries: Iterator[float], enums: Any = None) -> Any:
        entry = next(entries)
        if not self.values:
            return int(entry) if self.stride else float(entry)
        label = self.values[int(entry)]
        return enums[self.enum][label] if enums and self.enum else label


@dataclasses.dataclass
class Group:
    """Several variables, as a "tuple", a "named" tuple, a "dict" or an "array"."""

    form: str
    parts: list[Any]
    names: list[Any]
    shape: Any = None
    dtype: str | None = None

    def scalars(self) -> list[Scalar]:
        return [scalar for part in self.parts for scalar in part.scalars()]

    def entries(self, items: Iterator[Any]) -> list[float]:
        return [entry for part in self.parts for entry in part.entries(items)]

    def flat(self, value: Any) -> list[Any]:
        value = value._asdict() if set(getattr(value, "_fields", [0])) == set(self.names) else value
        if hasattr(value, "keys"):
            value = [value[name] for name in self.names]
        if not isinstance(value, np.ndarray | list | tuple):
            return [value]
        if self.form == "array" or isinstance(value, np.ndarray) or len(value) != len(self.parts):
            return list(np.array(value, object).ravel())
        return [
            item for part, entry in zip(self.parts, value, strict=True) for item in part.flat(entry)
        ]

    def value(self, entries: Iterator[float], enums: Any = None) -> Any:
        parts = [part.value(entries, enums) for part in self.parts]
        if self.form == "array":
            return np.array(parts, self.dtype).reshape(self.shape)
        if self.form == "named":
            return collections.namedtuple("Variables", self.names)(*parts)
        return dict(zip(self.names, parts, strict=True)) if self.form == "dict" else tuple(parts)


def row_of(layout: Any, state: Any) -> Floats:
    items, names = layout.flat(state), [scalar.name for scalar in layout.scalars()]
    if len(items) != len(names):
        raise ValueError(f"Give one state, with {', '.join(names)}, and not {state!r}.")
    return np.array(layout.entries(iter(items)))


def layout_of(space: Space, word: str, labels: list[str] | None = None, strict: bool = True) -> Any:
    """Unless it is `strict`, floats may lie beyond their limits, as they may for `predict`."""
    if labels:
        return Scalar(word, 0, len(labels) - 1, 1, labels, "", Labels(labels, word).are_misleading)
    if variables := variables_of(space):
        return _of_variables(variables.layout, strict)
    if isinstance(space, gym_spaces.Dict):
        space = spaces.from_json(spaces.to_json(space))  # without its text
    if isinstance(space, gym_spaces.Dict):
        return Group(
            "dict",
            [layout_of(part, str(key), None, strict) for key, part in space.items()],
            list(space.keys()),
        )
    if isinstance(space, gym_spaces.Tuple):
        return Group(
            "tuple",
            [layout_of(part, f"{word}[{k}]", None, strict) for k, part in enumerate(space)],
            [],
        )
    return as_array(space, word, strict)


def as_array(space: Space, word: str, strict: bool = True) -> Any:
    (low, high), whole = spaces.limits(space), spaces.whole_columns(space)
    low, high = np.where(whole | strict, low, -np.inf), np.where(whole | strict, high, np.inf)
    columns = zip(spaces.column_names(space, word), low, high, whole.astype(int), strict=True)
    parts = [Scalar(*column, []) for column in columns]
    return Group("array", parts, [], space.shape, str(space.dtype)) if space.shape else parts[0]


def _of_variables(layout: Any, strict: bool) -> Any:
    if isinstance(layout, Column):
        kind = type(layout.values[0]) if layout.values else object
        if issubclass(kind, enum.Enum):
            return Scalar(*layout[:4], [member.name for member in layout.values], kind.__name__)
        if not strict and not layout.stride:
            return Scalar(layout.name, -np.inf, np.inf, 0, [])
        return Scalar(*layout[:4], list(layout.values))
    parts = [_of_variables(part, strict) for part in parts_of(layout)]
    if isinstance(layout, ArrayLayout):
        return Group("array", parts, [], [len(parts)], None if layout[0].is_numeric else "object")
    return (
        Group("named", parts, list(layout))
        if isinstance(layout, dict)
        else Group("tuple", parts, [])
    )
