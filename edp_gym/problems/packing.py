"""Converts between the values that a user's step sees, and flat rows and integer codes.

Numba builds a tuple only from an expression that lists its items, so these one-line functions are
written out for each layout.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from edp_gym.compiler.intrinsics import named, natural, present, within
from edp_gym.compiler.libraries import overloaded
from edp_gym.compiler.records import typed
from edp_gym.models.user_step import is_flag
from edp_gym.spaces.variables import Column, Variables, parts_of, slack


class BadOutcomeError(Exception):
    """A step returned an invalid outcome. Python then works out what was wrong."""


class Packing:
    """The conversion functions of some variables, for Python and compiled code alike.

    Attributes:
        build: from a row to the user's value.
        flatten: from the user's value to a flat tuple. It raises an error for one out of range.
        encode, decode: from a flat tuple to its code, and from a code to the user's value.
        at_index: from an index of the whole space, strides ignored, to the user's value.
        example: a flat tuple.
    """

    def __init__(self, variables: Variables) -> None:
        self._layout, columns = variables.layout, variables.columns
        self._scope: dict[str, Any] = {"__name__": __name__, "inf": math.inf}
        self._scope |= {f.__name__: f for f in (named, natural, _shaped, BadOutcomeError)}
        kinds = [int if column.stride else float for column in columns]
        self.example = tuple(
            kind(min(max(0, c.low), c.high)) for kind, c in zip(kinds, columns, strict=True)
        )
        read = (f"{kind.__name__}(x[{k}])" for k, kind in enumerate(kinds))
        self.build = self._define(f"return {self._nested(self._layout, read)}")
        self.flatten = self._flattener(columns)
        if variables.finite:
            whole = [column._replace(stride=1) for column in columns]
            self.decode, self.at_index = self._decoder(columns), self._decoder(whole)
            terms = (
                f"natural(x[{k}] - {c.low}) // {c.stride} * {place}"
                for k, (c, place) in enumerate(zip(columns, _places(columns), strict=True))
            )
            self.encode = self._define(f"return {' + '.join(terms)}")

    def _define(self, *lines: str) -> Callable[[Any], Any]:
        exec("\n    ".join(["def packing(x):", *lines]), scope := dict(self._scope))
        return scope["packing"]  # type: ignore[no-any-return]

    def _nested(self, layout: Any, leaves: Iterator[str], names: bool = True) -> str:
        if isinstance(layout, Column):
            return next(leaves)
        items = (
            f"({''.join(self._nested(part, leaves, names) + ', ' for part in parts_of(layout))})"
        )
        if not names or not isinstance(layout, dict):
            return items
        self._scope[kind := f"Fields{len(self._scope)}"] = _named_tuple(tuple(layout))
        return f"named({kind}, {items})"

    def _decoder(self, columns: list[Column]) -> Callable[[Any], Any]:
        digits = (
            f"natural(x) // {place}{f' % {c.size}' if k else ''} * {c.stride} + {c.low}"
            for k, (c, place) in enumerate(zip(columns, _places(columns), strict=True))
        )
        return self._define(f"return {self._nested(self._layout, digits)}")

    def _flattener(self, columns: list[Column]) -> Callable[[Any], Any]:
        self._scope["example"] = self.build(self.example)
        targets = self._nested(self._layout, (f"x{k}" for k in itertools.count()), names=False)
        tests, values = [], []
        for k, c in enumerate(columns):
            low, high = max(c.low - slack(c), -1e307), min(c.high + slack(c), 1e307)
            whole = f"{c.low} <= x{k} <= {c.high} and x{k} == int(x{k})"
            whole += f" and (int(x{k}) - {c.low}) % {c.stride} == 0" * (c.stride > 1)
            tests.append(whole if c.stride else f"{low} <= x{k} <= {high}")
            values.append(f"int(x{k})" if c.stride else f"min(max(1.0 * x{k}, {c.low}), {c.high})")
        return self._define(
            f"{targets} = _shaped(x, example)",
            f"if not ({' and '.join(tests)}): raise BadOutcomeError",
            f"return ({', '.join(values)},)",
        )


def _places(columns: list[Column]) -> list[int]:
    return [math.prod(column.size for column in columns[k + 1 :]) for k in range(len(columns))]


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> type:
    return collections.namedtuple("Variables", fields)


def _misordered(value: Any, example: Any, attribute: str) -> bool:
    given, wanted = getattr(value, attribute, ()), getattr(example, attribute, ())
    return bool(given != wanted and set(given) == set(wanted))


@overloaded
def _shaped(value: Any, example: Any) -> Any:
    """`value` in the shape of `example`. One number stands for a tuple of one."""
    if type(value) is tuple:
        return value
    if _misordered(value, example, "_fields"):
        raise BadOutcomeError
    return (value,) if isinstance(example, tuple) and not hasattr(value, "__len__") else value


@typed(_shaped)
def _shaped_compiled(value: Any, example: Any) -> Any:
    """A wrong type fails only at run time, since a terminating step may return any state."""
    from numba import types

    number = isinstance(value, types.Number | types.Boolean)
    if isinstance(value, types.Optional):
        return lambda value, example: _shaped(present(value), example)
    if not isinstance(example, types.BaseTuple):
        fits = number
    elif number and len(example) == 1:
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


def finisher(states: Packing, lowest: float, highest: float) -> Callable[[Any], Any]:
    """From whatever a step returns to (flat next state, reward, terminated), checked."""
    flatten, example = states.flatten, states.example

    def finish(outcome: Any) -> Any:
        reward, terminated = 1.0 * outcome[1], bool(outcome[-1]) if len(outcome) == 3 else False
        if len(outcome) > 3 or not within(reward, lowest, highest):
            raise BadOutcomeError
        if terminated and not is_flag(outcome[-1]):
            raise BadOutcomeError
        return example if terminated else flatten(outcome[0]), float(reward), terminated

    return finish


def ending_at_minus_infinity(finish: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """`finish`, but a reward of −∞ is let through. Nothing after it matters, so it terminates."""

    def finish_or_ruin(outcome: Any) -> Any:
        return (example, -math.inf, True) if outcome[1] == -math.inf else finish(outcome)

    return finish_or_ruin
