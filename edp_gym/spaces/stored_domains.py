"""Layouts as JSON, and domains from that."""

import enum
from collections.abc import Iterator
from typing import Any

from edp_gym.spaces.domains import Array, ArrayLayout, Column, Interval, parts_of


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
    own = [kind for kind in alike if kind.__module__ != __name__] or alike
    base = _BASES.get(saved["base"])
    kind = own[-1] if own else make(saved["enum"], wanted, module=__name__, type=base)
    return [kind[name] for name in wanted]


def _subclasses(kind: Any) -> Iterator[Any]:
    for subclass in type.__subclasses__(kind):
        yield from (subclass, *_subclasses(subclass))
