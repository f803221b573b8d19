"""Numba's type inference, followed by the allow-list and by Python's meanings."""

import hashlib
from typing import Any

from numba import types
from numba.core import ir, ir_utils, typed_passes
from numba.core.compiler_machinery import register_pass

from edp_gym.compiler import idioms, inference, operations, rooms
from edp_gym.compiler.classes import Classes, of_type
from edp_gym.compiler.intrinsics import no_room, stack_room
from edp_gym.compiler.statements import apply

_ROOMS = inference.ROOM_FIRST, inference.ROOM_BY_NAME


@register_pass(mutates_CFG=True, analysis_only=False)
class InferAsPython(typed_passes.NopythonTypeInference):  # type: ignore[misc]
    """Leaves each function's program and plan with it, by argument types, for its callers."""

    _name = "edp_gym_inference"

    def run_pass(self, state: Any) -> bool:
        declared, code, function = state.return_type, state.func_ir, state.func_id.func
        super().run_pass(state)
        code._definitions = ir_utils.build_definitions(code.blocks)
        program = operations.read(code, state.typemap, state.calltypes)
        arguments = getattr(function, "classes", None) or tuple(map(of_type, state.args))
        plan = inference.plan(program, arguments)
        programs = vars(function).setdefault("programs", {})
        programs[tuple(map(types.unliteral, state.args))] = program, arguments, plan
        if plan.meanings:
            _replace(code, program, plan.meanings)
            state.return_type = declared
            super().run_pass(state)
        return True


def _replace(code: Any, program: operations.Program, meanings: dict[int, Any]) -> None:
    statements, added = list(operations.statements(code)), {}
    fresh = {k for k, own in meanings.items() if own in _ROOMS or rooms.takes_room(own)}
    escaping = rooms.escaping(code, program, fresh) if fresh else set()
    for k, meaning in meanings.items():
        statement, operation = statements[k], program.operations[k]
        place, scope, call = statement.loc, statement.target.scope, statement.value
        steps = []
        if k in fresh:
            maker = no_room if operation.target in escaping else stack_room
            steps = list(apply(maker, [], place, scope))
        room = [step.target for step in steps[-1:]]
        if meaning == inference.ROOM_FIRST:
            call.args = [*room, *call.args[1:]]
        elif meaning == inference.ROOM_BY_NAME:
            call.kws = [*call.kws, ("room", *room)]
        elif isinstance(meaning, tuple):
            call.func = scope.make_temp(place)
            copy = _specialised(operation.function, meaning)
            steps = [ir.Assign(ir.Global("meaning", copy, place), call.func, place)]
        else:
            names = [*operation.operands, *operation.keywords.values()]
            operands = [*room, *(ir.Var(scope, name, place) for name in names)]
            *before, last = apply(meaning, operands, place)
            steps, statement.value = steps + before, last.value
        added[id(statement)] = steps
    for block in code.blocks.values():
        block.body = [new for old in block.body for new in (*added.get(id(old), ()), old)]
    code._definitions = ir_utils.build_definitions(code.blocks)


def _specialised(function: Any, arguments: tuple[Classes, ...]) -> Any:
    """A copy of a compiled function of the user's, for arguments of these classes."""
    copies = vars(function.py_func).setdefault("copies", {})
    if arguments not in copies:
        tag = hashlib.sha256(_text(arguments).encode()).hexdigest()[:16]
        copies[arguments] = idioms.copied(function, tag, {})
        copies[arguments].py_func.classes = arguments
    return copies[arguments]


def _text(classes: Classes) -> str:
    return str(
        list(map(_text, classes)) if isinstance(classes, tuple) else sorted(map(str, classes))
    )
