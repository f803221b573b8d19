"""Numba types for labels, and for dicts with constant keys. Neither allocates anything."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    typeof_impl,
)

from edp_gym.runtime.compiler.intrinsics import ConstantDict, Label, alike
from edp_gym.runtime.compiler.records import typed

_WORD = ir.IntType(64)


class LabelType(types.Type):  # type: ignore[misc]
    """A string, as its `Label.word`."""

    def __init__(self) -> None:
        super().__init__("label")


class _LiteralLabel(types.Literal, LabelType):  # type: ignore[misc]
    def __init__(self, value: Label) -> None:
        self._literal_init(value)
        types.Type.__init__(self, f"Literal[label]({value})")


def _hashed(label: str) -> Any:
    return _WORD(Label(label).word)


types.Literal.ctor_map[Label] = _LiteralLabel
typeof_impl.register(Label)(lambda value, context: LabelType())
for _kind in (LabelType, _LiteralLabel):
    register_model(_kind)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD))
imputils.lower_constant(LabelType)(lambda context, builder, kind, value: _hashed(value))
lower_cast(_LiteralLabel, LabelType)(
    lambda context, builder, old, new, _: _hashed(old.literal_value)
)


def _comparison(function: Any, sign: str) -> None:
    def result(a: Any, b: Any) -> Any:
        labels = isinstance(a, LabelType) and isinstance(b, LabelType)
        return types.boolean(LabelType(), LabelType()) if labels else None

    type_callable(function)(lambda context: result)
    lower_builtin(function, LabelType, LabelType)(
        lambda context, builder, signature, words: builder.icmp_unsigned(sign, *words)
    )


_comparison(operator.eq, "==")
_comparison(operator.ne, "!=")


@intrinsic  # type: ignore[untyped-decorator]
def word_of(context: Any, label: Any) -> Any:
    return types.int64(LabelType()), lambda context, builder, signature, words: words[0]


class DictType(types.Type):  # type: ignore[misc]
    """A `ConstantDict` with these keys. `items` is the type of the tuple of its values."""

    def __init__(self, keys: tuple[Any, ...], items: Any) -> None:
        self.keys = keys
        self.items = types.BaseTuple.from_types([types.unliteral(item) for item in items])
        super().__init__(f"dict({keys}, {self.items})")

    def unify(self, context: Any, other: Any) -> Any:
        same = isinstance(other, DictType) and other.keys == self.keys
        items = context.unify_pairs(self.items, other.items) if same else None
        return None if items is None else DictType(self.keys, items)


register_model(DictType)(
    lambda manager, kind: models.StructModel(manager, kind, [("items", kind.items)])
)
make_attribute_wrapper(DictType, "items", "_items")


@typeof_impl.register(ConstantDict)  # type: ignore[untyped-decorator]
def _type_of_dict(value: ConstantDict, context: Any) -> Any:
    return DictType(value.keys, [typeof_impl(item, context) for item in value.items])


def _packed(context: Any, builder: Any, kind: DictType, items: Any) -> Any:
    made = cgutils.create_struct_proxy(kind)(context, builder)
    made.items = items
    return made._getvalue()


@imputils.lower_constant(DictType)  # type: ignore[untyped-decorator]
def _constant_dict(context: Any, builder: Any, kind: DictType, value: ConstantDict) -> Any:
    items = context.get_constant_generic(builder, kind.items, value.items)
    return _packed(context, builder, kind, items)


@lower_cast(DictType, DictType)  # type: ignore[untyped-decorator]
def _cast_dict(context: Any, builder: Any, old: DictType, new: DictType, value: Any) -> Any:
    items = context.cast(builder, builder.extract_value(value, 0), old.items, new.items)
    return _packed(context, builder, new, items)


@intrinsic  # type: ignore[untyped-decorator]
def filled(context: Any, empty: Any, items: Any) -> Any:
    """A dict with the keys of `empty`, and these values."""
    kind = DictType(empty.keys, items)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        made = _packed(context, builder, kind, arguments[1])
        return imputils.impl_ret_borrowed(context, builder, kind, made)

    return kind(empty, kind.items), emit


@typed(operator.getitem, prefer_literal=True)
def _look_up(table: Any, key: Any) -> Any:
    if not isinstance(table, DictType):
        return None
    keys = table.keys
    if getattr(key, "literal_value", None) in keys:
        k = keys.index(key.literal_value)
        return lambda table, key: table._items[k]

    def search(table: Any, key: Any) -> Any:
        for k in range(len(keys)):
            if keys[k] == key:
                return alike(table._items)[k]
        raise KeyError

    return search
