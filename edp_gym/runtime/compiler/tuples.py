"""Numba overloads for the operations, mostly on tuples, that Python has and Numba lacks.

A tuple whose length is known only at run time is compiled as a list, which is slower.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, imputils
from numba.extending import intrinsic, lower_cast, models, register_model

from edp_gym.runtime.compiler.intrinsics import alike, named
from edp_gym.runtime.compiler.records import typed

_NUMBERS = types.Integer, types.Float, types.Boolean


def _plain(members: Any) -> Any:
    return types.BaseTuple.from_types([types.unliteral(member) for member in members])


class _Named:
    """A named tuple type that unifies with a plain tuple, as on two branches of an `if`."""

    def unify(self: Any, context: Any, other: Any) -> Any:
        if not isinstance(other, types.BaseTuple) or len(other) != len(self):
            return None
        members = [context.unify_pairs(*pair) for pair in zip(self, other, strict=True)]
        if None in members:
            return None
        return _like(self, members) if isinstance(other, _Named) else _plain(members)

    def __unliteral__(self) -> Any:
        return self


class _NamedHeterogeneous(_Named, types.NamedTuple):  # type: ignore[misc]
    pass


class _NamedHomogeneous(_Named, types.NamedUniTuple):  # type: ignore[misc]
    pass


register_model(_NamedHeterogeneous)(models.TupleModel)
register_model(_NamedHomogeneous)(models.UniTupleModel)


def _like(example: Any, members: Any) -> Any:
    """The type of a named tuple of the example's class."""
    kind, plain = example.instance_class, _plain(members)
    if isinstance(plain, types.UniTuple):
        return _NamedHomogeneous(plain.dtype, len(plain), kind)
    return _NamedHeterogeneous(plain.types, kind)


def _convert(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    items = zip(cgutils.unpack_tuple(builder, value, len(source)), source, target, strict=True)
    return context.make_tuple(builder, target, [context.cast(builder, *item) for item in items])


for _source in (_NamedHeterogeneous, _NamedHomogeneous):
    lower_cast(_source, types.BaseTuple)(_convert)


def _conversion(source: Any, target: Any) -> Callable[..., Any]:
    """Emits the last argument, of type `source`, as a `target`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = _convert(context, builder, source, target, arguments[-1])
        return imputils.impl_ret_borrowed(context, builder, target, value)

    return emit


@intrinsic  # type: ignore[untyped-decorator]
def _with_names(context: Any, kind: Any, items: Any) -> Any:
    return _like(kind, items)(kind, items), _conversion(items, _like(kind, items))


@intrinsic  # type: ignore[untyped-decorator]
def _without_names(context: Any, items: Any) -> Any:
    return _plain(items)(items), _conversion(items, _plain(items))


@intrinsic  # type: ignore[untyped-decorator]
def _of_one_type(context: Any, items: Any) -> Any:
    common = context.unify_types(*map(types.unliteral, items)) if len(items) else types.int64
    if common is None:
        return None
    target = types.UniTuple(common, len(items))
    return target(items), _conversion(items, target)


typed(named)(lambda kind, items: lambda kind, items: _with_names(kind, items))


@typed(alike)
def _alike(items: Any) -> Any:
    if isinstance(items, types.BaseTuple):
        return lambda items: _of_one_type(items)
    return lambda items: items


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def replaced(context: Any, items: Any, field: Any, value: Any) -> Any:
    """``items._replace(field=value)``."""
    if getattr(field, "literal_value", None) not in getattr(items, "fields", ()):
        return None
    k, members = items.fields.index(field.literal_value), list(items)
    members[k] = value = types.unliteral(value)
    target = _like(items, members)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0], len(items))
        values[k] = arguments[2]
        made = context.make_tuple(builder, target, values)
        return imputils.impl_ret_borrowed(context, builder, target, made)

    return target(items, field, value), emit


@typed(operator.add)
def _join(a: Any, b: Any) -> Any:
    tuples = [isinstance(x, types.BaseTuple) for x in (a, b)]
    if all(tuples) and any(isinstance(x, types.BaseNamedTuple) for x in (a, b)):
        return lambda a, b: _without_names(a) + _without_names(b)
    if any(tuples) and any(isinstance(x, types.List) for x in (a, b)):
        return lambda a, b: list(alike(a)) + list(alike(b))
    return None


@typed(tuple)
def _from_list(items: Any) -> Any:
    return (lambda items: items.copy()) if isinstance(items, types.List) else None


def _for_mixed_numbers(function: Any) -> None:
    @typed(function)
    def choose(items: Any) -> Any:
        mixed = isinstance(items, types.Tuple | types.NamedTuple)
        if mixed and all(isinstance(item, _NUMBERS) for item in items):
            return lambda items: function(alike(items))
        return None


for _function in (sum, list):
    _for_mixed_numbers(_function)


def _truth_of_items(function: Any, decisive: bool) -> None:
    def reduce(items: Any) -> bool:
        for item in alike(items):
            if bool(item) == decisive:
                return decisive
        return not decisive

    reduce.__qualname__ = f"{function.__name__}_of_items"
    containers = types.BaseTuple | types.List | types.Array
    typed(function)(lambda items: reduce if isinstance(items, containers) else None)


_truth_of_items(any, True)
_truth_of_items(all, False)


@typed(np.clip)
def _clip_a_number(x: Any, low: Any, high: Any) -> Any:
    if all(isinstance(kind, _NUMBERS) for kind in (x, low, high)):
        return lambda x, low, high: np.minimum(np.maximum(x, low), high)
    return None


@typed(operator.getitem)
def _slice(items: Any, where: Any) -> Any:
    if isinstance(items, types.BaseTuple) and isinstance(where, types.SliceType):
        return lambda items, where: list(alike(items))[where]
    return None
