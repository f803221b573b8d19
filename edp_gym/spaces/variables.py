"""The user's names and ranges for the numbers in a state or an action.

They travel with the Gymnasium space, as its attribute `variables`.
"""

import dataclasses
import keyword
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from edp_gym.aliases import Array, Floats, Space
from edp_gym.errors import ModelError, shown

_LARGEST, _MOST_COLUMNS = 2**53, 500


@dataclasses.dataclass(frozen=True)
class Interval:
    """The floats from `low` to `high`, both included. Either end may be infinite."""

    low: float
    high: float

    def __post_init__(self) -> None:
        ends = self.low, self.high
        if not all(isinstance(end, numbers.Real) for end in ends) or not self.low < self.high:
            raise ModelError(f"An Interval needs two numbers with low < high, not {shown(ends)}.")

    def __repr__(self) -> str:
        return f"Interval({self.low:g}, {self.high:g})"


class Column(NamedTuple):
    """One scalar variable and its range. `stride` is 0 for a float."""

    name: str
    low: float
    high: float
    stride: int

    @property
    def size(self) -> int:
        return (int(self.high) - int(self.low)) // self.stride + 1

    @property
    def domain(self) -> str:
        if not self.stride:
            return repr(Interval(self.low, self.high))
        return repr(range(int(self.low), int(self.high) + 1, self.stride)).replace(
            "(0, ", "(", self.stride == 1
        )


class Variables:
    """The variables of a state or action. `layout` is a `Column`, or a list or dict of layouts.

    `word` names the whole.
    """

    def __init__(self, domain: Any, word: str, argument: str = "states") -> None:
        self.word, self.layout = (
            word,
            _layout(domain, "" if isinstance(domain, Mapping) else word, argument),
        )
        self.columns = list(_columns(self.layout))
        if not 0 < len(self.columns) <= _MOST_COLUMNS:
            raise ModelError(f"{argument} must have from 1 to {_MOST_COLUMNS} numbers.")
        self.names = [column.name for column in self.columns]
        self.low, self.high, self.strides = np.array([c[1:] for c in self.columns], float).T.copy()
        self.finite = bool(self.strides.all())
        self.size = math.prod(c.size for c in self.columns) if self.finite else math.inf

    def space(self) -> Space:
        """The Gymnasium space, whose points are flat and hold the user's own values."""
        space: Any = spaces.Box(self.low, self.high, dtype=np.float64)
        if self.finite:
            sizes, low = (self.high - self.low + 1).astype(np.int64), self.low.astype(np.int64)
            alone = isinstance(self.layout, Column)
            space = (
                spaces.Discrete(sizes[0], start=low[0])
                if alone
                else spaces.MultiDiscrete(sizes, start=low)
            )
        space.variables = self
        return space  # type: ignore[no-any-return]

    def flat(self, point: Any) -> Any:
        """A nested or named point, or a list of them, as plain rows. Anything else is unchanged."""
        if isinstance(point, np.ndarray):
            return point
        try:
            found = [value for _, value in self.match(point)]
        except ModelError:
            if isinstance(point, Mapping) or hasattr(point, "_fields"):
                raise
            return list(map(self.flat, point)) if isinstance(point, list) else point
        return found[0] if isinstance(self.layout, Column) else found

    def match(self, point: Any) -> list[tuple[Column, Any]]:
        """Each column with its number, or an error if the point has another form."""
        return list(_match(self.layout, point, self.word))

    def row(self, point: Any, what: str) -> Floats:
        """A point as a row, or an error if it lies outside the domain."""
        point = self.flat(point)
        if isinstance(point, np.ndarray | list | tuple) and len(
            np.ravel(np.array(point, object))
        ) == len(self.columns):
            pairs = list(zip(self.columns, np.ravel(np.array(point, object)), strict=True))
        else:
            pairs = self.match(point)
        for column, value in pairs:
            if why := fault(column, value):
                raise ModelError(f"In {what}, {column.name} is {number(value)}, {why}.")
        row: Floats = np.array([value for _, value in pairs], float).clip(self.low, self.high)
        return row

    def on_strides(self, rows: Array) -> Any:
        """Which rows have only values that their ranges take."""
        gaps = (rows - np.where(self.strides, self.low, 0)) % np.maximum(self.strides, 1)
        return ((gaps == 0) | (self.strides == 0)).all(axis=-1)

    def sample(self, rng: np.random.Generator) -> Floats:
        """A uniformly random row. Every range must be finite."""
        u, step = rng.random(len(self.columns)), np.maximum(self.strides, 1)
        reach = u * (self.high - self.low + self.strides)
        return np.asarray(self.low + np.where(self.strides, reach // step * step, reach))

    def describe(self, row: Sequence[float] | Array) -> str:
        if isinstance(self.layout, Column):
            return f"{self.word} {number(row[0])}"
        return ", ".join(f"{name}={number(x)}" for name, x in zip(self.names, row, strict=True))

    def to_json(self) -> dict[str, Any]:
        return {"word": self.word, "layout": _to_json(self.layout)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Variables":
        return cls(_from_json(saved["layout"]), saved["word"])


def variables_of(space: Space) -> Variables | None:
    found = getattr(space, "variables", None)
    return found if isinstance(found, Variables) else None


def number(value: Any) -> str:
    return f"{value + 0:.12g}" if isinstance(value, numbers.Real) else shown(value)


def slack(column: Column) -> float:
    """The rounding tolerance: a float this far past an end is clipped to it."""
    ends = [abs(end) for end in (column.low, column.high) if math.isfinite(end)]
    return 0.0 if column.stride else 1e-12 * max([*ends, 1.0])


def fault(column: Column, value: Any) -> str | None:
    is_number = isinstance(value, numbers.Real | np.bool_)
    if not is_number or not abs(value) < math.inf:
        return "which is not a finite number"
    x: Any = value + 0
    if not column.low - slack(column) <= x <= column.high + slack(column):
        return f"outside {column.domain}"
    return (
        f"which is not in {column.domain}"
        if column.stride and (x - column.low) % column.stride
        else None
    )


def _layout(domain: Any, name: str, argument: str) -> Any:
    if isinstance(domain, Interval):
        return Column(name, float(domain.low), float(domain.high), 0)
    if isinstance(domain, range):
        if not domain or max(abs(domain[0]), abs(domain[-1])) >= _LARGEST:
            raise ModelError(
                f"{name} has {domain}, which is empty or beyond 2⁵³. Correct its ends."
            )
        low, high = sorted((domain[0], domain[-1]))
        return Column(name, low, high, abs(domain.step) if high > low else 1)
    if isinstance(domain, Mapping):
        for key in domain:
            if (
                not isinstance(key, str)
                or not key.isidentifier()
                or keyword.iskeyword(key)
                or key[0] == "_"
            ):
                raise ModelError(f"{key!r} in {argument} cannot be the name of a field. Rename it.")
        return {k: _layout(part, f"{name}.{k}".lstrip("."), argument) for k, part in domain.items()}
    if isinstance(domain, list | tuple) and not any(map(np.isscalar, domain)):
        return [_layout(part, f"{name}[{k}]", argument) for k, part in enumerate(domain)]
    remedy = (
        f"Write range({domain})."
        if isinstance(domain, int)
        else "For a list of values, use a range of their indices, and look them up in step."
    )
    raise ModelError(
        f"In {argument}, {name} is {shown(domain)}, but a domain is a range, an Interval, or a "
        f"list or dict of domains. {remedy}"
    )


def parts_of(layout: Any) -> list[Any]:
    return list(layout.values() if isinstance(layout, dict) else layout)


def _columns(layout: Any) -> Iterator[Column]:
    if isinstance(layout, Column):
        yield layout
    else:
        yield from (column for part in parts_of(layout) for column in _columns(part))


def _match(layout: Any, point: Any, name: str) -> Iterator[tuple[Column, Any]]:
    if isinstance(point, np.ndarray):
        point = point.tolist()
    if isinstance(layout, Column):
        if isinstance(point, list | tuple | Mapping):
            raise ModelError(f"{layout.name} must be one number, not {shown(point)}.")
        yield layout, point
        return
    parts, keys = parts_of(layout), list(layout) if isinstance(layout, dict) else None
    if keys and hasattr(point, "_fields") and set(point._fields) == set(keys):
        point = point._asdict()
    if keys and isinstance(point, Mapping) and point.keys() == set(keys):
        point = [point[key] for key in keys]
    if len(parts) == 1 and isinstance(point, numbers.Real | np.bool_):
        point = [point]
    if not isinstance(point, list | tuple) or len(point) != len(parts):
        form = f"({', '.join(keys)})" if keys else f"of {len(parts)}"
        raise ModelError(f"{name} must be a tuple {form}, not {shown(point)}.")
    for k, (part, item) in enumerate(zip(parts, point, strict=True)):
        yield from _match(part, item, keys[k] if keys else f"{name}[{k}]")


def _to_json(layout: Any) -> Any:
    if isinstance(layout, Column):
        return {"low": layout.low, "high": layout.high, "stride": layout.stride}
    names = list(layout) if isinstance(layout, dict) else None
    return {"names": names, "parts": list(map(_to_json, parts_of(layout)))}


def _from_json(saved: dict[str, Any]) -> Any:
    if "parts" not in saved:
        low, high, stride = saved["low"], saved["high"], saved["stride"]
        return range(low, high + 1, stride) if stride else Interval(low, high)
    parts = list(map(_from_json, saved["parts"]))
    return parts if saved["names"] is None else dict(zip(saved["names"], parts, strict=True))
