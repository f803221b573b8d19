"""Reads a function's typed Numba IR as a flat list of operations on named variables."""

import operator
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import ir

from edp_gym.compiler.record_types import FOR_USERS
from edp_gym.compiler.statements import definition


class Operation(NamedTuple):
    """``target = function(*operands, **keywords)``.

    Attributes:
        function: a callable, or else the name of a kind of IR node, or ".name" for a method, whose
            first operand is its owner.
        detail: a constant, an argument's position, an index, an attribute, or a call's signature.
    """

    target: str
    function: Any
    operands: tuple[str, ...]
    keywords: dict[str, str]
    detail: Any
    place: str


class Program(NamedTuple):
    """A function's operations, and the Numba type of each variable."""

    operations: list[Operation]
    types: dict[str, Any]


def read(code: Any, typemap: dict[str, Any], signatures: dict[Any, Any]) -> Program:
    return Program(
        [
            Operation(target, function, tuple(v.name for v in operands), keywords, detail, place)
            for statement in statements(code)
            for place in [f"{Path(statement.loc.filename).name}, line {statement.loc.line}"]
            for target, function, operands, keywords, detail in [
                _statement(code, statement, typemap, signatures)
            ]
        ],
        dict(typemap),
    )


def statements(code: Any) -> Iterator[Any]:
    """Those that `read` lists, in its order."""
    inert = ir.Del, ir.Jump, ir.Branch, ir.Raise, ir.StaticRaise, ir.DynamicRaise, ir.Print
    return (s for block in code.blocks.values() for s in block.body if not isinstance(s, inert))


def _statement(code: Any, statement: Any, typemap: Any, signatures: Any) -> Any:
    if isinstance(statement, ir.Return):
        return "", "return", [statement.value], {}, None
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        index = statement.index if isinstance(statement, ir.SetItem) else statement.index_var
        return "", operator.setitem, [statement.target, index, statement.value], {}, None
    if not isinstance(statement, ir.Assign):
        return "", type(statement).__name__, [], {}, None
    target, value = statement.target.name, statement.value
    if isinstance(value, ir.Expr) and value.op == "call":
        function, owner = _callee(code, value.func, typemap[value.func.name])
        operands = [*owner, *value.args, *filter(None, [value.vararg])]
        keywords = {name: variable.name for name, variable in value.kws}
        return target, function, operands, keywords, (signatures.get(value), bool(value.vararg))
    function, operands, detail = _value(value)
    return target, function, operands, {}, detail


def _value(value: Any) -> tuple[Any, list[Any], Any]:
    if isinstance(value, ir.Var):
        return "same", [value], None
    if isinstance(value, ir.Arg):
        return "argument", [], value.index
    if isinstance(value, ir.Const | ir.Global | ir.FreeVar):
        return "constant", [], value.value
    kind = getattr(value, "op", type(value).__name__)
    if kind in ("binop", "inplace_binop"):
        function = value.fn if kind == "binop" else value.immutable_fn
        return function, [value.lhs, value.rhs], kind == "inplace_binop"
    if kind == "unary":
        return value.fn, [value.value], False
    if kind == "getitem":
        return operator.getitem, [value.value, value.index], None
    if kind == "static_getitem":
        return operator.getitem, [value.value, *filter(None, [value.index_var])], value.index
    if kind == "getattr":
        return getattr, [value.value], value.attr
    if kind == "phi":
        return "same", [v for v in value.incoming_values if isinstance(v, ir.Var)], None
    if kind == "build_map":
        return kind, [part for item in value.items for part in item], None
    if kind in ("build_tuple", "build_list", "build_set"):
        return kind, list(value.items), None
    return "same" if kind == "cast" else kind, list(getattr(value, "list_vars", list)()), None


def _callee(code: Any, variable: Any, kind: Any) -> tuple[Any, list[Any]]:
    """What a call calls, and the owner if that is a method."""
    if isinstance(kind, types.BoundFunction):
        method = definition(code, variable)
        name = getattr(method, "attr", "").removeprefix(FOR_USERS)
        return (f".{name}", [method.value]) if name else (kind, [])
    if isinstance(kind, types.Dispatcher):
        return kind.dispatcher, []
    if isinstance(kind, types.NamedTupleClass | types.ExceptionClass):
        return "named tuple" if isinstance(kind, types.NamedTupleClass) else "exception", []
    if isinstance(kind, types.NumberClass):
        return np.dtype(str(kind.instance_type)).type, []
    return getattr(kind, "typing_key", kind), []
