"""Infers the Python classes of a function's variables, and holds them to the allow-list."""

import hashlib
import inspect
import numbers
import operator
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import ir, ir_utils, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.extending import is_jitted

from edp_gym.runtime.compiler import (
    allowed,
    arrays,
    checks,
    containers,
    idioms,
    intrinsics,
    labels,
    operations,
    tuples,
)
from edp_gym.runtime.compiler.allowed import NotAllowed, Site, Verdict
from edp_gym.runtime.compiler.classes import (
    NOTHING,
    WIDE,
    Classes,
    Leaves,
    fitted,
    is_number,
    leaves,
    of_type,
    of_value,
    results,
    union,
)
from edp_gym.runtime.compiler.intrinsics import no_room, stack_room
from edp_gym.runtime.compiler.libraries import UnlikePythonError
from edp_gym.runtime.compiler.numba_ir import apply
from edp_gym.runtime.compiler.operations import Operation, Program
from edp_gym.runtime.compiler.record_types import RecordType
from edp_gym.runtime.compiler.stand_ins import STAND_INS

_ITERATING = ("getiter", "iternext", "pair_first")
_PASSING = (intrinsics.alike, checks.as_number, tuples.replaced)
_STOOD_FOR = {stand_in: function for function, stand_in in STAND_INS.items()}
# The meanings of calls that stay as they are, but for being given room for their arrays.
ROOM_FIRST, ROOM_BY_NAME = "room first", "room by name"


class Plan(NamedTuple):
    """For given classes of the arguments: what a function returns, and how to compile it.

    Attributes:
        stored: the classes that it may put in lists, which its caller may share.
        meanings: by position, what replaces an operation. For a call of the user's own function,
            it is the classes of the arguments for which that must be compiled anew.
    """

    result: Classes
    stored: Leaves
    meanings: dict[int, Any]


def make_plan(program: Program, arguments: tuple[Classes, ...]) -> Plan:
    """Go over the operations until no variable gains a class."""
    inference, before = _Inference(program, arguments), None
    while before != (before := (dict(inference.classes), inference.stored)):
        meanings = {k: inference.apply(operation) for k, operation in enumerate(program.operations)}
    special_meanings = {k: meaning for k, meaning in meanings.items() if meaning is not None}
    if refusals := [
        meaning for meaning in special_meanings.values() if isinstance(meaning, Exception)
    ]:
        raise refusals[0]
    return Plan(inference.classes.get("", NOTHING), inference.stored, special_meanings)


class _Inference:
    def __init__(self, program: Program, arguments: tuple[Classes, ...]) -> None:
        self._types, self._arguments = program.types, arguments
        self.classes: dict[str, Classes] = {}
        self.stored, self._huge = NOTHING, any(map(self._makes_huge_integers, program.operations))

    def _makes_huge_integers(self, operation: Operation) -> bool:
        if operation.function == "constant":
            return (
                isinstance(operation.detail, numbers.Integral)
                and abs(int(operation.detail)) > 2**26
            )
        whole = isinstance(self._types.get(operation.target), types.Integer)
        return whole and operation.function in (operator.pow, operator.lshift, pow)

    def _of(self, name: str) -> Classes:
        classes = self.classes.get(name, NOTHING)
        shared = "list" in str(self._types[name]).lower() and self.stored
        return leaves(classes) | shared if shared else classes

    def apply(self, operation: Operation) -> Any:
        """Add the classes of its result. Returns its meaning, or the reason that it has none."""
        names = [*operation.operands, *operation.keywords.values()]
        operands, kinds = list(map(self._of, names)), [self._types[name] for name in names]
        try:
            verdict = self._verdict(operation, operands, kinds, self._types.get(operation.target))
        except NotAllowed as refusal:
            what, cure = refusal.args
            return UnlikePythonError(f"{what} is not compiled ({operation.place}). {cure}")
        if operation.target or operation.function == "return":
            before = self.classes.get(operation.target, NOTHING)
            self.classes[operation.target] = union([before, verdict.classes])
        return verdict.meaning

    def _verdict(
        self, op: Operation, operands: list[Classes], kinds: list[Any], result: Any
    ) -> Verdict:
        function = op.function
        if is_jitted(function):
            return self._call(op, operands, result)
        if function is operator.getitem and _is_lazy(kinds[0]):
            return Verdict(frozenset({np.float64}))
        if function is getattr or function is operator.getitem:
            return Verdict(containers.part(op, operands, kinds, result))
        if isinstance(function, str) and not function.startswith("."):
            return Verdict(self._structure(op, operands, kinds, result))
        if isinstance(function, str) and _is_rng(kinds[0]):
            room = isinstance(result, types.Array) and containers.draws_array(op, kinds[1:])
            classes = containers.drawn(op, operands[1:], kinds[1:], result)
            return Verdict(classes, ROOM_BY_NAME if room else None)
        if function in _STOOD_FOR:
            numpys = op._replace(function=_STOOD_FOR[function], detail=None)
            if numpys.function is operator.setitem:
                return Verdict(self._store(operands[1:], kinds[1:]))
            classes = containers.applied(numpys, operands[1:], kinds[1:], result)
            return Verdict(classes, ROOM_FIRST if arrays.is_vector(result) else None)
        if function is labels.filled or function is intrinsics.no_room:
            return Verdict(operands[-1] if operands else NOTHING)
        if function in _PASSING:
            return Verdict(leaves(tuple(operands)))
        if str(getattr(function, "__module__", "")).startswith("numba.") or _is_trusted(function):
            return Verdict(of_type(result))  # a guard, or what Numba makes of a comprehension
        if function in allowed.SCALAR_FUNCTIONS and any(map(_is_lazy, kinds)):
            whole = isinstance(result, types.Array)
            return Verdict(of_type(result) if whole else results(function, *operands))
        if function in allowed.SCALAR_FUNCTIONS and all(map(is_number, kinds)) and not op.keywords:
            return allowed.on_scalars(function, operands, Site(op.place, kinds, self._huge))
        if function is operator.setitem or function in containers.ADDING_ITEMS:
            return Verdict(self._store(operands, kinds))
        classes = containers.applied(op, operands, kinds, result)
        if op.detail is True and isinstance(result, types.List):  # as by +=
            self.stored |= leaves(classes)
        return Verdict(classes, operations.meaning(op, kinds, result))

    def _structure(
        self, op: Operation, operands: list[Classes], kinds: list[Any], result: Any
    ) -> Classes:
        """The nodes of the IR that only build, move and take apart."""
        node = op.function
        if node in ("constant", "argument"):
            given = of_value(op.detail) if node == "constant" else self._arguments[op.detail]
            return of_type(result) if given == NOTHING else given
        if node in ("same", "return", "exhaust_iter", "null", "undef", "exception", "pair_second"):
            return union(operands) if node != "pair_second" else frozenset({bool})
        if node in _ITERATING:
            if isinstance(kinds[0], types.Set | types.DictType | labels.DictType):
                raise NotAllowed("a loop over a set or a dict", "Use a tuple")
            return (
                fitted(leaves(operands[0]), result) if node == "pair_first" else leaves(operands[0])
            )
        if node == "build_tuple" or (
            node == "named tuple" and not op.keywords and len(operands) == len(result)
        ):
            return tuple(operands)
        if (
            node == "build_map"
            and len({*map(types.unliteral, kinds[::2])}) + len({*map(types.unliteral, kinds[1::2])})
            != 2
        ):
            raise NotAllowed("a dict of mixed types", "Define it outside the step")
        if node in ("build_list", "build_set", "build_map", "named tuple"):
            return leaves(tuple(operands)) | (
                leaves(of_type(result)) if node == "named tuple" else NOTHING
            )
        raise NotAllowed(node, allowed.PLAIN)

    def _call(self, op: Operation, operands: list[Classes], result: Any) -> Verdict:
        """A function of the user's is planned for the classes that it gets here."""
        function, (signature, starred) = op.function.py_func, op.detail
        if _is_trusted(function):
            return Verdict(of_type(result))
        if not hasattr(function, "programs"):
            raise NotAllowed("a function defined in the step and passed on", "Define it outside")
        program, usual, compiled = function.programs[tuple(map(types.unliteral, signature.args))]
        if starred:
            *first, last = operands
            operands = [*first, *(last if isinstance(last, tuple) else [last] * len(usual))][
                : len(usual)
            ]
        count = len(operands) - len(op.keywords)
        given = inspect.signature(function).bind_partial(
            *operands[:count], **dict(zip(op.keywords, operands[count:], strict=True))
        )
        names = given.signature.parameters
        arguments = tuple(
            given.arguments.get(name) or default for name, default in zip(names, usual, strict=True)
        )
        plan = compiled if arguments == usual else make_plan(program, arguments)
        self.stored |= plan.stored
        return Verdict(plan.result, None if plan.meanings == compiled.meanings else arguments)

    def _store(self, operands: list[Classes], kinds: list[Any]) -> Classes:
        if isinstance(kinds[0], types.Array):
            allowed.require(operands[::2], WIDE, "assignment")
        elif isinstance(kinds[0], types.List):
            self.stored |= leaves(operands[-1])
        else:
            raise NotAllowed("a change to a dict or a set", "Use a list or an array")
        return NOTHING


def _is_trusted(function: Any) -> bool:
    return hasattr(function, "keeps_numbas_meaning") and function.keeps_numbas_meaning


def _is_rng(kind: Any) -> bool:
    return isinstance(kind, RecordType) and hasattr(kind.kind, "poisson")


def _is_lazy(kind: Any) -> bool:
    """A uniform draw under enumeration, which stands for a float."""
    return isinstance(kind, RecordType) and "rng" in kind.kind.__slots__  # type: ignore[attr-defined]


_ROOMS = ROOM_FIRST, ROOM_BY_NAME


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
        plan = make_plan(program, arguments)
        programs = vars(function).setdefault("programs", {})
        programs[tuple(map(types.unliteral, state.args))] = program, arguments, plan
        if plan.meanings:
            _replace(code, program, plan.meanings)
            state.return_type = declared
            super().run_pass(state)
        return True


def _replace(code: Any, program: operations.Program, meanings: dict[int, Any]) -> None:
    statements, added = list(operations.statements(code)), {}
    fresh = {
        k for k, meaning in meanings.items() if meaning in _ROOMS or operations.takes_room(meaning)
    }
    escaping = operations.escaping(code, program, fresh) if fresh else set()
    for k, meaning in meanings.items():
        statement, operation = statements[k], program.operations[k]
        place, scope, call = statement.loc, statement.target.scope, statement.value
        steps = []
        if k in fresh:
            maker = no_room if operation.target in escaping else stack_room
            steps = list(apply(maker, [], place, scope))
        room = [step.target for step in steps[-1:]]
        if meaning == ROOM_FIRST:
            call.args = [*room, *call.args[1:]]
        elif meaning == ROOM_BY_NAME:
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
