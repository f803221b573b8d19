"""Makes a user's compiled code raise an error wherever Numba would go on and differ from Python.

Numba's integers wrap round, an integer to a negative power is 0, `math` returns NaN in place of an
error, and an unassigned variable is 0. A pass over Numba's IR puts a check beside each such
operation. The caller that catches the error reruns the step in Python.
"""

import inspect
import numbers
import operator
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import compiler, ir, ir_utils, typed_passes, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import FunctionPass, register_pass

from edp_gym.runtime.compiler import checks, idioms, literals
from edp_gym.runtime.compiler.inference import InferAsPython
from edp_gym.runtime.compiler.libraries import UnlikePythonError
from edp_gym.runtime.compiler.numba_ir import (
    LinkedCompiler,
    apply,
    constant,
    definition,
    read_by,
    set_to,
)

_NOT_COMPILED = ("permutation", "permuted", "shuffle")


@register_pass(mutates_CFG=False, analysis_only=False)
class _AddGuards(FunctionPass):  # type: ignore[misc]
    _name = "edp_gym_guards"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        code._definitions = ir_utils.build_definitions(code.blocks)
        literals.rewrite(code)
        idioms.rewrite(code)
        code._definitions = ir_utils.build_definitions(code.blocks)
        first = code.blocks[min(code.blocks)]
        flags = {
            name: first.scope.redefine("$assigned", first.loc)
            for name in sorted(_perhaps_unassigned(code.blocks))
        }
        unchecked = _unchecked_sums(code)
        for block in code.blocks.values():
            block.body = [
                new for old in block.body for new in _guarded(code, old, flags, unchecked)
            ]
        first.body[:0] = [set_to(flag, False) for flag in flags.values()]
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True


class GuardedCompiler(LinkedCompiler):
    """A function that is declared with Numba's own signatures keeps Numba's meaning."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_AddGuards, untyped_passes.InlineClosureLikes)
        if not getattr(self.state.func_id.func, "keeps_numbas_meaning", False):
            passes.passes = [
                (InferAsPython if kind is typed_passes.NopythonTypeInference else kind, text)
                for kind, text in passes.passes
            ]
        passes.finalize()
        return [passes]


def _guarded(
    code: Any, statement: Any, flags: dict[str, Any], unchecked: set[int]
) -> Iterator[Any]:
    for variable in read_by(statement):
        if variable.name in flags:
            yield from _call(checks.ASSIGNED, [flags[variable.name]], statement.loc)
    function, operands = _operation(code, statement)
    _refuse_untyped(code, statement, function)
    for check in () if id(statement) in unchecked else checks.BEFORE.get(function, ()):
        yield from _call(check, operands, statement.loc)
    if function is float and not isinstance(definition(code, operands[0]), ir.Const):
        *steps, number = apply(checks.as_number, operands, statement.loc)
        yield from (*steps, number)
        statement.value.args = [number.target]
    yield statement
    if function in (operator.pow, pow) or getattr(function, "__module__", "") == "math":
        yield from _call(checks.DEFINED, [statement.target, *operands], statement.loc)
    if isinstance(statement, ir.Assign) and statement.target.name in flags:
        yield set_to(flags[statement.target.name], True)


def _refuse_untyped(code: Any, statement: Any, function: Any) -> None:
    """What Numba would fold away, or describe badly, before the allow-list sees it."""
    call: Any = getattr(statement, "value", None)
    if getattr(call, "op", "") != "call":
        return
    method = getattr(definition(code, call.func), "attr", "")
    place = f"{Path(statement.loc.filename).name}, line {statement.loc.line}"
    if function in (isinstance, hasattr):
        raise UnlikePythonError(f"{function.__name__} is not compiled ({place}). Test the value")
    if constant(code, call.func) is not None or not hasattr(np.random.Generator, method or "-"):
        return
    if method in _NOT_COMPILED:
        raise UnlikePythonError(f"rng.{method} is not compiled ({place}). Use rng.choice")


def _operation(code: Any, statement: Any) -> tuple[Any, list[Any]]:
    """The operator or built-in function that a statement applies, and its operands."""
    value: Any = statement.value if isinstance(statement, ir.Assign) else None
    kind = value.op if isinstance(value, ir.Expr) else None
    if kind in ("binop", "inplace_binop"):
        return value.fn if kind == "binop" else value.immutable_fn, [value.lhs, value.rhs]
    if kind == "call" and value.args and not value.kws and not value.vararg:
        function = constant(code, value.func)
        if (
            function is int
            or function is float
            or (inspect.isbuiltin(function) and len(value.args) <= 2)
        ):
            return function, list(value.args)
    return None, []


def _unchecked_sums(code: Any) -> set[int]:
    """The ids of the sums to leave unchecked, since checking all costs a sweep a third more.

    A sum is checked only if its function has a huge constant, or if it can double: in a loop, with
    both operands made from its own result.
    """
    statements = [s for block in code.blocks.values() for s in block.find_insts(ir.Assign)]
    constants = (constant(code, statement.target) for statement in statements)
    if any(isinstance(value, numbers.Integral) and abs(int(value)) > 2**48 for value in constants):
        return set()
    feeds = defaultdict(set)
    for statement in statements:
        for variable in read_by(statement):
            feeds[variable.name].add(statement.target.name)
    unchecked = set()
    for statement in statements:
        function, operands = _operation(code, statement)
        if function in (operator.add, operator.sub):
            fed = [statement.target.name]
            for name in fed:
                fed += feeds[name].difference(fed)
            if not all(operand.name in fed for operand in operands):
                unchecked.add(id(statement))
    return unchecked


def _perhaps_unassigned(blocks: dict[int, Any]) -> set[str]:
    """The variables that some path reads before it assigns them."""
    graph, first = compute_cfg_from_blocks(blocks), min(blocks)
    assigned_in = {
        k: {s.target.name for s in block.find_insts(ir.Assign)} for k, block in blocks.items()
    }
    everything = set[str]().union(*assigned_in.values())
    known = {label: set() if label == first else everything for label in blocks}
    for _ in blocks:  # enough rounds for the longest path
        before = dict(known)
        for label in sorted(blocks.keys() - {first}):
            incoming = [
                known[predecessor] | assigned_in[predecessor]
                for predecessor, _ in graph.predecessors(label)
            ]
            known[label] = everything.intersection(*incoming)
        if known == before:
            break
    unassigned = set()
    for label, block in blocks.items():
        assigned = set(known[label])
        for statement in block.body:
            unassigned |= {v.name for v in read_by(statement) if not v.is_temp} - assigned
            if isinstance(statement, ir.Assign):
                assigned.add(statement.target.name)
    return unassigned & everything


def _call(check: Any, operands: list[Any], place: Any) -> Iterator[Any]:
    where, packed = (operands[0].scope.make_temp(place) for _ in range(2))
    yield set_to(where, f"{Path(place.filename).name}, line {place.line}")
    yield ir.Assign(ir.Expr.build_tuple(operands, place), packed, place)
    yield from apply(check, [where, packed], place)
