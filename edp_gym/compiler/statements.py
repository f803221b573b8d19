"""Reads and writes statements of Numba's IR."""

from collections.abc import Iterator
from typing import Any

from numba.core import ir, ir_utils


def definition(code: Any, variable: Any) -> Any:
    return ir_utils.guard(ir_utils.get_definition, code, variable)


def constant(code: Any, variable: Any) -> Any:
    source = definition(code, variable)
    if isinstance(source, ir.Expr) and source.op == "getattr":
        return getattr(constant(code, source.value), source.attr, None)
    return source.value if isinstance(source, ir.Global | ir.FreeVar | ir.Const) else None


def is_expression(value: Any, operation: str) -> bool:
    return isinstance(value, ir.Expr) and value.op == operation


def read_by(statement: Any) -> list[Any]:
    if isinstance(statement, ir.Del):
        return []
    if not isinstance(statement, ir.Assign):
        return list(statement.list_vars())
    value = statement.value
    return [value] if isinstance(value, ir.Var) else list(getattr(value, "list_vars", list)())


def set_to(variable: Any, value: Any) -> Any:
    return ir.Assign(ir.Const(value, variable.loc), variable, variable.loc)


def apply(function: Any, operands: list[Any], place: Any, scope: Any = None) -> Iterator[Any]:
    callee, result = ((scope or operands[0].scope).make_temp(place) for _ in range(2))
    yield ir.Assign(ir.Global("added", function, place), callee, place)
    yield ir.Assign(ir.Expr.call(callee, operands, (), place), result, place)
