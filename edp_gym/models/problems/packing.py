"""Converts between the values that a user's functions see, and flat tuples and integer codes.

A flat tuple is a row, with an `int` in each column that is not an interval's. Numba builds a tuple
only from an expression that lists its items, so these functions are written out for each layout.
"""

import enum
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.models.spaces.domains import ArrayLayout, Column, parts_of
from edp_gym.models.spaces.variables import Variables, named_tuple
from edp_gym.runtime.compiler.intrinsics import array_of, named, natural, present, stack_room
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import typed


class BadOutcomeError(Exception):
    """A user's function returned an invalid result. Python then works out what was wrong."""


class Packing:
    """The conversion functions of some variables, for Python and compiled code alike.

    Attributes:
        read: from a row to a flat tuple.
        build: from either to the user's value, in Python. Its arrays are new.
        flatten: from the user's value to a flat tuple. It raises an error for one out of range.
        amounts: from a flat tuple to its values as floats, with 0 for a label.
        spread: from a bound that is shaped like a value, or broadcasts to one, to such floats.
        encode, decode: between a flat tuple and its code.
        at_index: from an index of the whole space, strides ignored, to a flat tuple.
        example: a flat tuple.
    """

    def __init__(self, variables: Variables) -> None:
        self._layout, self._columns = variables.layout, (columns := variables.columns)
        self._tag = variables.argument.removesuffix("s")
        self.scope: dict[str, Any] = {"__name__": __name__, "inf": math.inf}
        self.scope |= {f.__name__: f for f in _USED}
        kinds = [int if column.stride else float for column in columns]
        self.example = tuple(
            kind(min(max(0, c.low), c.high)) for kind, c in zip(kinds, columns, strict=True)
        )
        self.read = self._listing(f"{kind.__name__}(x[{k}])" for k, kind in enumerate(kinds))
        self._expression = self._nested(self._layout, map(self._value, itertools.count()))
        self.build = self._define(f"return {self.expression('x')}")
        self.flatten = self._flattener()
        self.amounts = self._listing(
            f"1.0 * {self._value(k)}" if c.is_numeric else "0.0" for k, c in enumerate(columns)
        )
        self.spread = self._listing(self._spreading(self._layout, "x"))
        if variables.finite:
            whole = [column._replace(stride=1) for column in columns]
            self.decode, self.at_index = self._decoder(columns), self._decoder(whole)
            terms = (
                f"natural(x[{k}] - {c.low}) // {c.stride} * {place}"
                for k, (c, place) in enumerate(zip(columns, _places(columns), strict=True))
            )
            self.encode = self._define(f"return {' + '.join(terms)}")

    def _define(self, *lines: str) -> Callable[[Any], Any]:
        exec("\n    ".join(["def packing(x):", *lines]), scope := dict(self.scope))
        return scope["packing"]  # type: ignore[no-any-return]

    def _listing(self, items: Iterator[str]) -> Callable[[Any], Any]:
        return self._define(f"return ({', '.join(items)},)")

    def _named(self, value: Any) -> str:
        """Put a constant in the scope."""
        self.scope[name := f"{self._tag}_{len(self.scope)}"] = value
        return name

    def expression(self, flat: str) -> str:
        """Code, for `scope`, of the user's value. `flat` names a flat tuple or a row."""
        return self._expression.replace("(x[", f"({flat}[")

    def fields(self, flat: str) -> dict[str, str]:
        """As `expression`, for each of a dict of domains."""
        leaves = map(self._value, itertools.count())
        parts = {name: self._nested(part, leaves) for name, part in self._layout.items()}
        return {name: code.replace("(x[", f"({flat}[") for name, code in parts.items()}

    def _value(self, k: int) -> str:
        column = self._columns[k]
        entry = f"{'int' if column.stride else 'float'}(x[{k}])"
        if not column.values:
            return entry
        if isinstance(first := column.values[0], str | enum.Enum):
            return f"{self._named(column.values)}[{entry}]"
        return f"{type(first).__name__}({self._named(np.array(column.values))}[natural({entry})])"

    def _nested(self, layout: Any, leaves: Iterator[str], typed: bool = True) -> str:
        if isinstance(layout, Column):
            return next(leaves)
        items = (
            f"({''.join(self._nested(part, leaves, typed) + ', ' for part in parts_of(layout))})"
        )
        if typed and isinstance(layout, ArrayLayout):
            return (
                f"array_of(stack_room(), {items})" if layout[0].is_numeric else f"_labels({items})"
            )
        if typed and isinstance(layout, dict):
            return f"named({self._named(named_tuple(tuple(layout)))}, {items})"
        return items

    def _decoder(self, columns: list[Column]) -> Callable[[Any], Any]:
        return self._listing(
            f"natural(x) // {place}{f' % {c.size}' if k else ''} * {c.stride} + {c.low}"
            for k, (c, place) in enumerate(zip(columns, _places(columns), strict=True))
        )

    def _flattener(self) -> Callable[[Any], Any]:
        example = self._named(_as_tuples(self.build(self.example)))
        targets = self._nested(self._layout, (f"x{k}" for k in itertools.count()), typed=False)
        lines, tests, values = [f"{targets} = _shaped(x, {example})"], list[str](), list[str]()
        for k, c in enumerate(self._columns):
            if c.values:
                lines.append(f"i{k} = {self._finding(c, f'x{k}')}")
                tests, values = [*tests, f"i{k} >= 0"], [*values, f"i{k}"]
                continue
            low, high = max(c.low - c.slack, -1e307), min(c.high + c.slack, 1e307)
            whole = f"{c.low} <= x{k} <= {c.high} and x{k} == int(x{k})"
            whole += f" and (int(x{k}) - {c.low}) % {c.stride} == 0" * (c.stride > 1)
            tests.append(whole if c.stride else f"{low} <= x{k} <= {high}")
            values.append(f"int(x{k})" if c.stride else f"min(max(1.0 * x{k}, {c.low}), {c.high})")
        return self._define(
            *lines,
            f"if not ({' and '.join(tests)}): raise BadOutcomeError",
            f"return ({', '.join(values)},)",
        )

    def _finding(self, column: Column, value: str) -> str:
        """Code for the index of a listed value, or −1."""
        if not column.is_numeric:
            return f"_place({value}, {self._named(column.values)})"
        order = np.argsort(amounts := np.array(column.values, float))
        tables = ", ".join(map(self._named, (amounts[order], order)))
        return f"_nearest(1.0 * {value}, {tables}, {column.slack})"

    def _spreading(self, layout: Any, bound: str) -> Iterator[str]:
        if isinstance(layout, Column):
            yield f"1.0 * {bound}" if layout.is_numeric else "0.0"
            return
        example = self._named(
            _as_tuples(dict.fromkeys(layout, 0) if isinstance(layout, dict) else [0] * len(layout))
        )
        for k, part in enumerate(parts_of(layout)):
            whole = f"_broadcast({bound}, {example})"
            yield from self._spreading(part, f"{whole}[{k}]")


def calling(function: Callable[..., Any], *packings: Packing, rng: bool = False) -> Any:
    """`function` of the user's values, as a function of their flat tuples."""
    names, more = "xy"[: len(packings)], ["rng"] * rng
    arguments = [*map(Packing.expression, packings, names), *more]
    scope = {name: value for packing in packings for name, value in packing.scope.items()}
    text = f"lambda {', '.join([*names, *more])}: function({', '.join(arguments)})"
    return eval(text, scope | {"function": function})


def _places(columns: list[Column]) -> list[int]:
    return [math.prod(column.size for column in columns[k + 1 :]) for k in range(len(columns))]


def _as_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return named_tuple(tuple(value))(**value)
    if not isinstance(value, tuple | list | np.ndarray):
        return value
    items = map(_as_tuples, value.tolist() if isinstance(value, np.ndarray) else value)
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def _labels(items: tuple[Any, ...]) -> Any:
    return np.array(items, object)


def _place(label: Any, labels: tuple[Any, ...]) -> int:
    for k in range(len(labels)):
        if labels[k] == label:
            return k
    return -1


def _nearest(x: float, values: Floats, places: Ints, slack: float) -> int:
    """`values` are sorted. Most are evenly spaced, so that is tried first."""
    low, high = 0, len(values) - 1
    if not values[0] - slack <= x <= values[high] + slack:
        return -1
    k = int((x - values[0]) * (high / (values[high] - values[0])) + 0.5) if high else 0
    while low <= high:
        if abs(values[k] - x) <= slack:
            return int(places[k])
        low, high = (k + 1, high) if values[k] < x else (low, k - 1)
        k = (low + high) // 2
    return -1


def _misordered(value: Any, example: Any, attribute: str) -> bool:
    given, wanted = getattr(value, attribute, ()), getattr(example, attribute, ())
    return bool(given != wanted and set(given) == set(wanted))


@overloaded
def _shaped(value: Any, example: Any) -> Any:
    """`value` in the shape of `example`. One item stands for a tuple of one."""
    if type(value) is tuple:
        return value
    if isinstance(value, Mapping) and value.keys() == set(getattr(example, "_fields", ())):
        return [value[field] for field in example._fields]
    if _misordered(value, example, "_fields") or isinstance(value, Mapping | set):
        raise BadOutcomeError
    single = isinstance(value, str) or not hasattr(value, "__len__")
    return (value,) if isinstance(example, tuple) and single else value


@typed(_shaped)
def _shaped_compiled(value: Any, example: Any) -> Any:
    """A wrong type fails only at run time, since a terminating step may return any state."""
    from numba import types

    from edp_gym.runtime.compiler.arrays import generated

    def sort(kind: Any) -> Any:
        number = isinstance(kind, types.Number | types.Boolean | types.IntEnumMember)
        return "number" if number else types.unliteral(kind)

    if isinstance(value, types.Optional):
        return lambda value, example: _shaped(present(value), example)
    if (keys := getattr(value, "keys", None)) and set(keys) == set(getattr(example, "fields", ())):
        items = "".join(f"value._items[{keys.index(field)}], " for field in example.fields)
        return generated("in_order", "value, example", [f"return ({items})"])
    if not isinstance(example, types.BaseTuple):
        fits = sort(value) == sort(example)
    elif len(example) == 1 and sort(value) == sort(example[0]) and not hasattr(value, "count"):
        return lambda value, example: (value,)
    elif isinstance(value, types.BaseTuple):
        fits = len(value) == len(example) and not _misordered(value, example, "fields")
    else:
        fits = isinstance(value, types.List | types.Array)

    def refuse(value: Any, example: Any) -> Any:
        if natural(1):
            raise BadOutcomeError
        return example

    return (lambda value, example: value) if fits else refuse


@overloaded
def _broadcast(bound: Any, example: tuple[Any, ...]) -> Any:
    """A bound for each item of `example`."""
    if not hasattr(bound, "__len__") or getattr(bound, "ndim", 1) == 0:
        return (bound,) * len(example)
    if len(bound := _shaped(bound, example)) != len(example):
        raise BadOutcomeError
    return list(bound)


@typed(_broadcast)
def _broadcast_compiled(bound: Any, example: Any) -> Any:
    from numba import types

    from edp_gym.runtime.compiler.arrays import generated

    count = len(example)

    def checked(bound: Any, example: Any) -> Any:
        shaped = _shaped(bound, example)
        if len(shaped) != count:
            raise BadOutcomeError
        return shaped

    number = isinstance(bound, types.Number | types.Boolean)
    lines = [f"return ({'bound, ' * count})"]
    return generated("repeated", "bound, example", lines) if number else checked


_USED: tuple[Any, ...] = (array_of, named, natural, stack_room, BadOutcomeError)
_USED += (_broadcast, _labels, _nearest, _place, _shaped)
