"""Rewrites, in Numba's IR, the strings, lists, dicts and arrays that a step writes out."""

import operator
from collections import Counter
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
from numba.core import ir, ir_utils
from numba.extending import is_jitted

from edp_gym.runtime.compiler import labels
from edp_gym.runtime.compiler.intrinsics import ConstantDict, Label, no_room
from edp_gym.runtime.compiler.libraries import UnlikePythonError
from edp_gym.runtime.compiler.numba_ir import (
    apply,
    constant,
    definition,
    is_expression,
    read_by,
    set_to,
)
from edp_gym.runtime.compiler.record_types import FOR_USERS, WITH_VARIANTS
from edp_gym.runtime.compiler.stand_ins import STAND_INS

_DTYPES = {int: np.int64, float: np.float64, bool: np.bool_}
_WITH_DTYPE = np.zeros, np.ones, np.empty, np.full, np.array, np.zeros_like, np.ones_like


def rewrite(code: Any) -> None:
    if not getattr(code.func_id.func, "keeps_numbas_meaning", False):
        _drop_messages(code)
    for step in (_with_columns, _with_labels, _with_dicts, _with_dtypes, _with_stand_ins):
        for block in code.blocks.values():
            block.body = [new for old in block.body for new in step(code, old)]
        code._definitions = ir_utils.build_definitions(code.blocks)
    statements = [s for block in code.blocks.values() for s in block.body]
    uses = Counter(variable.name for s in statements for variable in read_by(s))
    for statement in statements:
        call: Any = getattr(statement, "value", None)
        if is_expression(call, "call"):
            method, known = definition(code, call.func), constant(code, call.func) is not None
            if drawn := getattr(method, "attr", "") in WITH_VARIANTS and not known:
                method.attr = FOR_USERS + method.attr
            if drawn or constant(code, call.func) in STAND_INS.values():
                _lists_to_tuples(code, [*call.args, *dict(call.kws).values()], uses)


def _drop_messages(code: Any) -> None:
    """Python is run again to raise the user's own error, so its message need not compile."""
    for block in code.blocks.values():
        if isinstance(last := block.terminator, ir.Raise):
            kept = [s for s in block.find_insts(ir.Assign) if isinstance(s.value, ir.Arg)]
            fault = (f"it raises an error (line {last.loc.line})",)
            block.body = [*kept, ir.StaticRaise(UnlikePythonError, fault, last.loc)]
    code._definitions = ir_utils.build_definitions(code.blocks)


def _with_columns(code: Any, statement: Any) -> Iterator[Any]:
    """Some rows of a DataFrame are compiled as a dict, and one as a Series.

    So ``rows.name`` becomes a look-up.
    """
    value: Any = getattr(statement, "value", None)
    rows: Any = definition(code, value.value) if is_expression(value, "getattr") else None
    frame = (
        getattr(constant(code, rows.value), "frame", None)
        if is_expression(rows, "getitem")
        else None
    )
    if isinstance(frame, ModuleType) and value.attr in vars(frame).keys() & frame.by_key.keys():
        yield set_to(name := statement.target.scope.make_temp(value.loc), value.attr)
        statement.value = ir.Expr.getitem(value.value, name, value.loc)
    yield statement


def _as_labels(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_labels, value))
    return Label(value) if type(value) is str else value


def _with_labels(code: Any, statement: Any) -> Iterator[Any]:
    """A library's function gets its string back, since that is an option such as a dtype."""
    value: Any = getattr(statement, "value", None)
    if isinstance(value, ir.Const):
        value.value = _as_labels(value.value)
    elif is_expression(value, "call"):
        callee, method = (
            constant(code, value.func),
            getattr(definition(code, value.func), "attr", ""),
        )
        ours = callee is None or callee is dict or is_jitted(callee) or hasattr(callee, "_fields")
        for argument in [*value.args, *dict(value.kws).values()] * (not ours or method == "astype"):
            source = definition(code, argument)
            if isinstance(source, ir.Const) and isinstance(source.value, Label):
                source.value = str(source.value)
    yield statement


def _with_dicts(code: Any, statement: Any) -> Iterator[Any]:
    """A dict whose keys are all constant."""
    value: Any = getattr(statement, "value", None)
    items = []
    if is_expression(value, "build_map"):
        items = [(constant(code, key), item) for key, item in value.items]
    elif is_expression(value, "call") and constant(code, value.func) is dict and not value.args:
        items = [(Label(key), item) for key, item in value.kws]
    keys = tuple(key for key, _ in items)
    if keys and None not in keys and len(set(keys)) == len(keys):
        place, scope = statement.loc, statement.target.scope
        empty, packed = scope.make_temp(place), scope.make_temp(place)
        yield ir.Assign(ir.Global("keys", ConstantDict(keys), place), empty, place)
        yield ir.Assign(ir.Expr.build_tuple([item for _, item in items], place), packed, place)
        *steps, last = apply(labels.filled, [empty, packed], place)
        yield from steps
        statement.value = last.value
    yield statement


def _with_dtypes(code: Any, statement: Any) -> Iterator[Any]:
    """Numba knows NumPy's names for `int`, `float` and `bool`."""
    call: Any = getattr(statement, "value", None)
    if is_expression(call, "call"):
        method = getattr(definition(code, call.func), "attr", "")
        if method == "astype" or any(constant(code, call.func) is f for f in _WITH_DTYPE):
            for argument in [*call.args, *dict(call.kws).values()]:
                source = definition(code, argument)
                if isinstance(source, ir.Global) and isinstance(source.value, type):
                    source.name, source.value = "dtype", _DTYPES.get(source.value, source.value)
    yield statement


def _with_stand_ins(code: Any, statement: Any) -> Iterator[Any]:
    function, operands = _as_function(code, statement)
    if _takes(function, operands):
        place, scope = statement.loc, operands[0].scope
        *steps, room = apply(no_room, [], place, scope)
        *more, last = apply(STAND_INS[function], [room.target, *operands], place)
        yield from (*steps, room, *more)
        if isinstance(statement, ir.SetItem):
            statement = last
        statement.value = last.value
    yield statement


def _as_function(code: Any, statement: Any) -> tuple[Any, list[Any]]:
    """The function that a statement amounts to. If it was a method, that is no longer looked up."""
    value: Any = getattr(statement, "value", None)
    if isinstance(statement, ir.SetItem):
        index = definition(code, statement.index)
        sliced = is_expression(index, "call") and constant(code, index.func) is slice
        return sliced and operator.setitem, [statement.target, statement.index, value]
    if is_expression(value, "binop"):
        return value.fn, [value.lhs, value.rhs]
    if not is_expression(value, "call") or value.kws or value.vararg:
        return None, []
    function, method = constant(code, value.func), definition(code, value.func)
    if function is not None or not is_expression(method, "getattr"):
        return function, list(value.args)
    if method.attr == "to_numpy" and not value.args:
        method.attr, statement.value = "values", value.func
    function, operands = getattr(np, method.attr, None), [method.value, *value.args]
    if not (hasattr(np.ndarray, method.attr) and _takes(function, operands)):
        return None, []
    method.op = "cast"
    return function, operands


def _takes(function: Any, operands: list[Any]) -> bool:
    stand_ins = (new for old, new in STAND_INS.items() if old is function)
    return any(stand_in.__code__.co_argcount == len(operands) + 1 for stand_in in stand_ins)


def _lists_to_tuples(code: Any, variables: list[Any], uses: Counter[str]) -> None:
    """A list that is written out in a call needs no allocation."""
    for variable in variables:
        source = definition(code, variable)
        literal = is_expression(source, "build_list") or is_expression(source, "build_tuple")
        if literal and source.items and variable.is_temp and uses[variable.name] == 1:
            source.op = "build_tuple"
            _lists_to_tuples(code, source.items, uses)
