"""A function's typed Numba IR as a flat list of operations, and which of them need no heap."""

import operator
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.np.numpy_support import as_dtype

from edp_gym.runtime.compiler import arrays
from edp_gym.runtime.compiler.numba_ir import definition
from edp_gym.runtime.compiler.record_types import FOR_USERS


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


_OPERATORS = "add sub mul truediv floordiv mod pow lt le gt ge eq ne and_ or_ xor neg invert abs"
_UFUNCS = (
    "add subtract multiply true_divide floor_divide remainder power less less_equal greater "
    "greater_equal equal not_equal bitwise_and bitwise_or bitwise_xor negative invert absolute"
)
_UFUNC_OF: dict[Any, Any] = {
    getattr(operator, name): getattr(np, ufunc)
    for name, ufunc in zip(_OPERATORS.split(), _UFUNCS.split(), strict=True)
} | {abs: np.absolute}
_CONSTANTS: dict[Any, Any] = {
    np.zeros: 0,
    np.zeros_like: 0,
    np.ones: 1,
    np.ones_like: 1,
    np.full: None,
}


def meaning(op: Operation, kinds: list[Any], result: Any) -> Any:
    """What replaces an operation that gives a 1-D array, or None to leave it to Numba."""
    if not (isinstance(result, types.Array) and arrays.is_vector(result)):
        return None
    function, dtype = op.function, as_dtype(result.dtype).type
    plain = tuple(map(types.unliteral, kinds))
    ufunc = function if isinstance(function, np.ufunc) else _UFUNC_OF.get(function)
    if ufunc and ufunc.nin == len(plain) and arrays.broadcasts(plain):
        updates = op.detail is True and isinstance(plain[0], types.Array)
        return (arrays.in_place if updates else arrays.elementwise)(ufunc, plain, dtype)
    if function in (np.copy, ".copy", ".astype") and len(plain) <= 2:
        return arrays.converted(plain, dtype)
    sized = isinstance(plain[0], types.Integer | types.Array) if plain else False
    if function in _CONSTANTS and sized and op.keywords.keys() <= {"dtype"}:
        scalar = function is not np.full or isinstance(plain[1], types.Number | types.Boolean)
        return arrays.constant(_CONSTANTS[function], plain, dtype) if scalar else None
    return None


def takes_room(function: Any) -> bool:
    code = getattr(getattr(function, "py_func", function), "__code__", None)
    return code is not None and code.co_varnames[:1] == ("room",)


def escaping(code: Any, program: Program, fresh: set[int]) -> set[str]:
    """The variables whose arrays may be returned, stored, or kept for a loop's next round.

    Args:
        fresh: the operations whose results share no memory with their operands.
    """
    holders = {name for name, kind in program.types.items() if "array(" in str(kind).lower()}
    if any("list" in str(program.types[name]).lower() for name in holders):
        return holders
    graph = compute_cfg_from_blocks(code.blocks)
    looped = {id(s) for k, block in code.blocks.items() if graph.in_loops(k) for s in block.body}
    sources, returned, merged = defaultdict[str, set[str]](set), set[str](), set[str]()
    repeated = set[str]()
    for k, (op, statement) in enumerate(zip(program.operations, statements(code), strict=True)):
        given = holders.intersection([*op.operands, *op.keywords.values()])
        if id(statement) in looped:
            repeated.add(op.target)
        if op.function == "return":
            returned |= given
        elif op.target in holders and k not in fresh:
            joins = op.target in sources or (op.function == "same" and len(op.operands) > 1)
            merged |= {op.target} if joins else set()
            sources[op.target] |= given
    return _ancestors(returned, sources) | (_ancestors(merged, sources) & repeated)


def _ancestors(names: set[str], sources: dict[str, set[str]]) -> set[str]:
    pending = list(names)
    for name in pending:
        pending += sources[name].difference(pending)
    return set(pending)
