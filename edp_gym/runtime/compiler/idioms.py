"""Rewrites, in Numba's IR, the Python idioms of a step that Numba does not support."""

import operator
import types
from collections.abc import Iterator
from typing import Any

import numba
from numba.core import ir, ir_utils
from numba.extending import is_jitted

from edp_gym.runtime.compiler import intrinsics, tuples
from edp_gym.runtime.compiler.numba_ir import apply, constant, definition, is_expression, set_to
from edp_gym.runtime.compiler.records import linked

_FINISH = "__finish__"
_FOLDED = (operator.add, operator.sub, operator.mul, operator.neg)


def finishing(function: Any, finish: Any) -> Any:
    """Like ``finish(function(...))``, but applied at each `return`, so their types may differ."""
    return copied(function, finish.py_func.__qualname__, {_FINISH: finish})


def copied(function: Any, tag: str, names: dict[str, Any]) -> Any:
    """A compiled function anew, with a name of its own and some further globals."""
    old = function.py_func
    scope = old.__globals__ | names
    new = types.FunctionType(old.__code__, scope, old.__name__, old.__defaults__, old.__closure__)
    new.__qualname__ = f"{old.__qualname__}_{tag}"
    vars(new)["keeps_numbas_meaning"] = getattr(old, "keeps_numbas_meaning", False)
    options = linked() | {"boundscheck": function.targetoptions.get("boundscheck")}
    return numba.njit(**options | {"pipeline_class": function._compiler.pipeline_class})(new)


def rewrite(code: Any) -> None:
    for block in code.blocks.values():
        block.body = [new for old in block.body for new in _with_replace(code, old)]
    code._definitions = ir_utils.build_definitions(code.blocks)
    _fold_slices(code)
    _unify_iterated_tuples(code)
    if finish := code.func_id.func.__globals__.get(_FINISH):
        for block in code.blocks.values():
            if isinstance(block.terminator, ir.Return):
                _finish(code, block.terminator.value, finish)


def _calls(code: Any, value: Any, method: str) -> bool:
    return (
        is_expression(value, "call") and getattr(definition(code, value.func), "attr", "") == method
    )


def _with_replace(code: Any, statement: Any) -> Iterator[Any]:
    """Rewrite a named tuple's `_replace`. The method stands for the tuple until it is called."""
    value: Any = getattr(statement, "value", None)
    if is_expression(value, "getattr") and value.attr == "_replace":
        statement.value = value.value
    elif _calls(code, value, "_replace") and not value.args and not value.vararg:
        statement.value = value.func
        for field, new in value.kws:
            yield set_to(name := new.scope.make_temp(value.loc), field)
            *steps, last = apply(tuples.replaced, [statement.value, name, new], value.loc)
            yield from (*steps, last)
            statement.value = last.target
    yield statement


def _fold_slices(code: Any) -> None:
    """Constant-fold slice bounds such as ``life - 1``. Numba slices a tuple only at constants."""

    def folded(variable: Any) -> Any:
        source = definition(code, variable)
        if (
            is_expression(source, "binop") or is_expression(source, "unary")
        ) and source.fn in _FOLDED:
            operands = [source.value] if source.op == "unary" else [source.lhs, source.rhs]
            numbers = list(map(folded, operands))
            return None if None in numbers else source.fn(*numbers)
        return value if type(value := constant(code, variable)) is int else None

    for block in code.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            if (
                is_expression(call := statement.value, "call")
                and constant(code, call.func) is slice
            ):
                call.args = list(call.args)
                for k, end in enumerate(call.args):
                    if (number := folded(end)) is not None:
                        call.args[k] = end.scope.make_temp(end.loc)
                        block.body.insert(_index_of(block, statement), set_to(call.args[k], number))


def _index_of(block: Any, statement: Any) -> int:
    return next(k for k, other in enumerate(block.body) if other is statement)


def _unify_iterated_tuples(code: Any) -> None:
    """Unify the item types of iterated tuples, since Numba cannot loop over (1, 0.5)."""

    def unified(items: Any, block: Any, statement: Any) -> Any:
        if is_expression(definition(code, items), "call"):
            return items
        steps, k = list(apply(intrinsics.alike, [items], items.loc)), _index_of(block, statement)
        block.body[k:k] = steps
        return steps[-1].target

    for block in code.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            if is_expression(value := statement.value, "getiter"):
                value.value = unified(value.value, block, statement)
            elif (
                is_expression(value, "call")
                and isinstance(kind := constant(code, value.func), type)
                and kind in (zip, enumerate)
            ):
                value.args = [unified(items, block, statement) for items in value.args]


def _finish(code: Any, variable: Any, finish: Any) -> None:
    """Make each statement that sets this temporary variable set it to the finished value."""
    for block in code.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            if statement.target.name != variable.name:
                continue
            value, place = statement.value, statement.loc
            inner = value.value if is_expression(value, "cast") else value
            callee = constant(code, value.func) if is_expression(value, "call") else None
            if isinstance(inner, ir.Var) and inner.is_temp:
                _finish(code, inner, finish)
                continue
            if callee is not None and is_jitted(callee) and callee._can_compile:
                value.func = variable.scope.make_temp(place)
                new = [
                    ir.Assign(
                        ir.Global("step", finishing(callee, finish), place), value.func, place
                    )
                ]
            else:
                raw = ir.Assign(value, variable.scope.make_temp(place), place)
                new = [raw, *apply(finish, [raw.target], place)]
                statement.value = new[-1].target
            k = _index_of(block, statement)
            block.body[k:k] = new
