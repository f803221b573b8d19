"""Numba extension types for the classes that are marked with `record`."""

import inspect
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils, imputils
from numba.core.typing import templates
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    overload_method,
    register_model,
    typeof_impl,
)

# A user's call of one of these methods goes to its variant, whose name has this prefix.
WITH_VARIANTS, FOR_USERS = set[str](), "users_"


def built_in(function: Any, signature_for: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Register the typing and lowering of a function of any arguments."""

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        return signature_for(*arguments)

    template = type("Call", (templates.AbstractTemplate,), {"generic": generic, "key": function})
    templates.infer_global(function, types.Function(template))
    lower_builtin(function, types.VarArg(types.Any))(emit)


class RecordType(types.Type):  # type: ignore[misc]
    """Numba's type for a record of class `kind`, whose fields have these types."""

    kind: type

    def __init__(self, members: tuple[Any, ...]) -> None:
        self.members = members
        super().__init__(f"{self.kind.__name__}{members}")


def register(kind: Any, options: dict[str, Any]) -> None:
    """Register a record class with Numba. Its methods are compiled with these `options`."""
    fields = kind.__slots__
    numba_type = type(f"{kind.__name__}Type", (RecordType,), {"kind": kind})

    def model(manager: Any, of: Any) -> Any:
        return models.StructModel(manager, of, list(zip(fields, of.members, strict=True)))

    def signature_for(*arguments: Any) -> Any:
        members = tuple(map(types.unliteral, arguments))
        return numba_type(members)(*members)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        made = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        for field, value in zip(fields, arguments, strict=True):
            setattr(made, field, value)
        return imputils.impl_ret_borrowed(context, builder, signature.return_type, made._getvalue())

    def type_of(value: Any, context: Any) -> Any:
        """Its arrays are constants, and so read-only."""
        members = (typeof_impl(getattr(value, field), context) for field in fields)
        return numba_type(tuple(member.copy(readonly=True) for member in members))

    def constant(context: Any, builder: Any, of: Any, value: Any) -> Any:
        members = zip(of.members, (getattr(value, field) for field in fields), strict=True)
        parts = [context.get_constant_generic(builder, *member) for member in members]
        return build(context, builder, of(), parts)

    register_model(numba_type)(model)
    typeof_impl.register(kind)(type_of)
    imputils.lower_constant(numba_type)(constant)
    built_in(kind, signature_for, build)
    for field in fields:
        make_attribute_wrapper(numba_type, field, field)
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_"):
            overload_method(numba_type, name, jit_options=options, strict=False)(_always(method))
        if variant := getattr(kind, "_variant", lambda method: None)(method):
            overload_method(numba_type, FOR_USERS + name, jit_options=options, strict=False)(
                variant
            )
            WITH_VARIANTS.add(name)


def _always(method: Callable[..., Any]) -> Callable[..., Any]:
    def choose(*arguments: Any, **keywords: Any) -> Any:
        return method

    choose.__signature__ = inspect.signature(method)  # type: ignore[attr-defined]
    return choose
