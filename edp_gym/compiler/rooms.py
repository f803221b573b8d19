"""Decides which array operations need no heap: by their operands, and by escape analysis."""

import operator
from collections import defaultdict
from typing import Any

import numpy as np
from numba import types
from numba.core.analysis import compute_cfg_from_blocks
from numba.np.numpy_support import as_dtype

from edp_gym.compiler import arrays
from edp_gym.compiler.operations import Operation, Program, statements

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
    found = list(names)
    for name in found:
        found += sources[name].difference(found)
    return set(found)
