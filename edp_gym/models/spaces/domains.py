"""The domains that users give for states and actions, their layout as a row, and their JSON."""

import dataclasses
import enum
import keyword
import math
import numbers
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.errors import ModelError, excerpt, shown

# The domains that users give for states and actions, and the layouts that they are read into. A
# layout is a `Column`, or a list, `ArrayLayout` or dict of layouts.


_LARGEST = 2**53
_FORMS = (
    "a range, an Interval, a list of strings or of numbers, an Enum class, bool, an Array, or a "
    "list or dict of domains"
)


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


class Array:
    """The domain of a 1-D NumPy array: ``Array(domain, n)``, or ``Array([domain, ...])``.

    The array is of int64 if its entries are from ranges, and of float64 if any is from an interval.

    >>> Array(range(9), 3)
    Array([range(0, 9), range(0, 9), range(0, 9)])
    """

    def __init__(self, domain: Any, n: int | None = None) -> None:
        if n is not None:
            domain = [domain] * validation.at_most("The length of an Array", n, 10_000)
        elif not isinstance(domain, list | tuple) or not domain or any(map(_is_value, domain)):
            raise ModelError(
                f"Array({shown(domain)}) has no length. Write Array(range(9), 3) for three like "
                "entries, or Array([range(9), range(5)]) for a domain each."
            )
        self.domains = list(domain)

    def __repr__(self) -> str:
        return f"Array({self.domains})"


class ArrayLayout(list[Any]):
    """The columns of an `Array`."""


class Column(NamedTuple):
    """One scalar variable and its range. `stride` is 0 for a float.

    If its `values` are listed, then rows hold their indices, and the range is that of those.
    """

    name: str
    low: float
    high: float
    stride: int
    values: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return (int(self.high) - int(self.low)) // self.stride + 1

    @property
    def is_numeric(self) -> bool:
        """Whether its values are numbers, rather than labels."""
        return not self.values or is_number(self.values[0])

    @property
    def slack(self) -> float:
        """The rounding tolerance: a float this far from an end or a listed value is taken as it."""
        if self.values and isinstance(self.values[0], float):
            gap = np.diff(np.sort(self.values)).min(initial=math.inf)
            return float(min(1e-9 * max(map(abs, self.values)), gap / 4))
        ends = [abs(end) for end in (self.low, self.high) if math.isfinite(end)]
        return 0.0 if self.stride else 1e-12 * max([*ends, 1.0])

    @property
    def domain(self) -> str:
        if self.values:
            return f"[{excerpt(', '.join(map(written, self.values)), 120)}]"
        if not self.stride:
            return repr(Interval(self.low, self.high))
        return repr(range(int(self.low), int(self.high) + 1, self.stride)).replace(
            "(0, ", "(", self.stride == 1
        )

    def index(self, value: Any) -> int | None:  # type: ignore[override]
        """The place of a listed value."""
        if isinstance(value, enum.Enum) and isinstance(self.values[0], enum.Enum):
            names = list(map(written, self.values))  # its class may have been defined anew
            return names.index(written(value)) if written(value) in names else None
        if not self.is_numeric:
            listed = isinstance(value, str) and value in self.values
            return self.values.index(value) if listed else None
        if not is_number(value):
            return None
        gaps = np.abs(np.array(self.values, float) - value)
        return int(gaps.argmin()) if gaps.min() <= self.slack else None

    def value(self, entry: float) -> Any:
        """The user's value for an entry of a row."""
        return self.values[int(entry)] if self.values else entry

    def fault(self, value: Any) -> str | None:
        """Why a value is not in this domain, if it is not."""
        if self.values:
            return f"which is not in {self.domain}" if self.index(value) is None else None
        if not is_number(value) or not abs(value) < math.inf:
            return "which is not a finite number"
        if not self.low - self.slack <= value + 0 <= self.high + self.slack:
            return f"outside {self.domain}"
        between = self.stride and (value - self.low) % self.stride
        return f"which is not in {self.domain}" if between else None


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_)


def _is_value(item: Any) -> bool:
    return item is None or is_number(item) or isinstance(item, str | enum.Enum)


def written(value: Any) -> str:
    """A value as messages give it."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, str):
        return shown(str(value))
    return f"{value + 0:.12g}" if is_number(value) else shown(value)


def layout_of(domain: Any, name: str, argument: str) -> Any:
    """`name` is the variable's, and `argument` is "states" or "actions"."""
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
            if not (isinstance(key, str) and key.isidentifier()) or _is_reserved(key):
                raise ModelError(f"{key!r} in {argument} cannot be the name of a field. Rename it.")
        return {k: layout_of(d, f"{name}.{k}".lstrip("."), argument) for k, d in domain.items()}
    if isinstance(domain, Array):
        return _array(layout_of(domain.domains, name, argument), name, argument)
    items = _items(domain)
    if items is not None and not any(map(_is_value, items)):
        return [layout_of(part, f"{name}[{k}]", argument) for k, part in enumerate(items)]
    if items and all(map(_is_value, items)):
        return _listed(items, name, argument)
    raise ModelError(
        f"In {argument}, {name} is {shown(domain)}, but a domain is {_FORMS}.{_remedy(domain)}"
    )


def _is_reserved(key: str) -> bool:
    return keyword.iskeyword(key) or key[0] == "_"


def _items(domain: Any) -> list[Any] | None:
    if domain is bool:
        return [False, True]
    if isinstance(domain, list | tuple | enum.EnumType | KeysView | ValuesView):
        return list(domain)
    return list(domain) if np.ndim(domain) == 1 else None


def _remedy(domain: Any) -> str:
    if isinstance(domain, int):
        return f" Write range({domain})."
    if isinstance(domain, set | frozenset):
        return " A set has no order, so write sorted(...)."
    if domain is int or domain is float:
        return " Give its limits, as range(10) or Interval(0, 10)."
    return f" Write [{domain!r}] for the one label." if isinstance(domain, str) else ""


def _array(columns: list[Any], name: str, argument: str) -> ArrayLayout:
    if not all(isinstance(column, Column) for column in columns):
        raise ModelError(
            f"In {argument}, an entry of the Array {name} is itself a tuple or an array. An Array "
            "has one dimension, so list its entries in a row, and reshape it in step."
        )
    if len({column.is_numeric for column in columns}) > 1:
        raise ModelError(f"In {argument}, the Array {name} mixes labels and numbers. Use a dict.")
    return ArrayLayout(columns)


def _listed(items: list[Any], name: str, argument: str) -> Column:
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    kinds, where = set(map(type, values)), f"In {argument}, {name} is {shown(values, 120)}"
    if all(map(is_number, values)) and (len(kinds) > 1 or not kinds & {int, bool}):
        members = all(isinstance(value, enum.Enum) for value in values)
        values = values if members else list(map(float, values))
    if len(set(map(type, values))) > 1 or values[0] is None:
        raise ModelError(
            f"{where}, but listed values are all strings, all numbers or all of one Enum. Use a "
            "string or a number for each, or two variables."
        )
    if is_number(values[0]) and not all(abs(value) < math.inf for value in values):
        raise ModelError(
            f"{where}, but a listed number must be finite. Use an Interval for a span."
        )
    if len(set(values)) < len(values):
        twice = next(value for value in values if values.count(value) > 1)
        raise ModelError(f"{where}, which has {written(twice)} twice. List each value once.")
    if kinds == {int} and values == list(run := range(values[0], values[0] + len(values))):
        return layout_of(run, name, argument)  # type: ignore[no-any-return]
    return Column(name, 0, len(values) - 1, 1, tuple(values))


def parts_of(layout: Any) -> list[Any]:
    return list(layout.values() if isinstance(layout, dict) else layout)


def nodes_of(layout: Any) -> Iterator[Any]:
    """The layout and all that it holds, in order."""
    yield layout
    if not isinstance(layout, Column):
        yield from (node for part in parts_of(layout) for node in nodes_of(part))


def layout_to_json(layout: Any) -> dict[str, Any]:
    if not isinstance(layout, Column):
        names = list(layout) if isinstance(layout, dict) else None
        marks = {"array": True} if isinstance(layout, ArrayLayout) else {}
        return {"names": names, "parts": list(map(layout_to_json, parts_of(layout)))} | marks
    if not layout.values:
        return {"low": layout.low, "high": layout.high, "stride": layout.stride}
    if not isinstance(first := layout.values[0], enum.Enum):
        return {"values": list(layout.values)}
    return {
        "enum": type(first).__name__,
        "base": next((base.__name__ for base in _BASES.values() if isinstance(first, base)), ""),
        "members": [[member.name, _plain(member)] for member in layout.values],
    }


_BASES = {base.__name__: base for base in (int, float, str)}


def _plain(member: enum.Enum) -> Any:
    return member.value if type(member.value) in _BASES.values() else member.name


def domain_from_json(saved: dict[str, Any]) -> Any:
    if "parts" in saved:
        parts = list(map(domain_from_json, saved["parts"]))
        if saved["names"] is None:
            return Array(parts) if saved.get("array") else parts
        return dict(zip(saved["names"], parts, strict=True))
    if "values" in saved or "enum" in saved:
        return saved.get("values") or _members(saved)
    low, high, stride = saved["low"], saved["high"], saved["stride"]
    return range(low, high + 1, stride) if stride else Interval(low, high)


def _members(saved: dict[str, Any]) -> list[enum.Enum]:
    """Those of the user's own class if it is defined, or else of a copy. Nothing is imported."""
    wanted = dict(saved["members"])
    alike = [
        kind
        for kind in _subclasses(enum.Enum)
        if kind.__name__ == saved["enum"]
        and wanted.items() <= {name: _plain(m) for name, m in kind.__members__.items()}.items()
    ]
    make: Any = enum.Enum
    candidates = [kind for kind in alike if kind.__module__ != __name__] or alike
    base = _BASES.get(saved["base"])
    kind = candidates[-1] if candidates else make(saved["enum"], wanted, module=__name__, type=base)
    return [kind[name] for name in wanted]


def _subclasses(kind: Any) -> Iterator[Any]:
    for subclass in type.__subclasses__(kind):
        yield from (subclass, *_subclasses(subclass))
