"""The allow-list for tuples, lists, arrays and `rng`. Each function gives its result's classes."""

import operator
from typing import Any

import numpy as np
from numba import types

from edp_gym.runtime.compiler.allowed import COMPARISONS, PLAIN, NotAllowed, each, require
from edp_gym.runtime.compiler.classes import (
    BOOLEANS,
    FLOATS,
    NARROW,
    NUMBERS,
    WIDE,
    Classes,
    Row,
    fitted,
    leaves,
    of_type,
    of_value,
    results,
)
from edp_gym.runtime.compiler.labels import DictType
from edp_gym.runtime.compiler.operations import Operation
from edp_gym.runtime.compiler.record_types import RecordType

# NumPy's functions, for scalars and arrays of 64 bits.
ELEMENTWISE = each(
    np,
    "abs sign minimum maximum square sqrt exp expm1 log log1p sin cos tan tanh arctan arctan2 "
    "floor ceil rint isnan isfinite logical_and logical_or logical_not",
)
ON_ARRAYS = each(
    np,
    "array asarray zeros ones empty full arange zeros_like ones_like copy where clip sum prod mean "
    "min max argmin argmax any all cumsum dot searchsorted interp sort argsort concatenate hstack "
    "append roll diff count_nonzero round array_equal flatnonzero",
)
ARRAY_METHODS = frozenset(
    f".{name}"
    for name in [
        "sum",
        "prod",
        "mean",
        "min",
        "max",
        "argmin",
        "argmax",
        "any",
        "all",
        "cumsum",
        "copy",
        "astype",
        "reshape",
        "ravel",
    ]
)
ARRAY_OPERATORS = (
    COMPARISONS
    | each(operator, "add sub mul truediv floordiv mod pow matmul and_ or_ xor neg invert")
    | {abs}
)
# These give, or put in order, the items that they are given.
OVER_ITEMS = frozenset({list, tuple, zip, enumerate, sorted, ".copy", ".pop"})
ADDING_ITEMS = frozenset({".append", ".extend", ".insert"})
COUNTING = frozenset({len, range, slice, ".count", ".index"})
_NOT_FOR_BOOLEANS = ELEMENTWISE - each(np, "logical_and logical_or logical_not")
_NOT_FOR_BOOLEANS |= each(operator, "sub neg floordiv mod") | {np.diff, np.clip, np.round, abs}
_NEVER_MIXED = _NOT_FOR_BOOLEANS - {operator.sub, np.minimum, np.maximum}
_WHOLE_DRAWS = (".poisson", ".binomial", ".geometric", ".negative_binomial", ".hypergeometric")
_SEQUENCE = types.BaseTuple | types.List
_BOOL, _INT = frozenset({bool}), frozenset({int})


def applied(op: Operation, operands: list[Classes], kinds: list[Any], result: Any) -> Classes:
    """A function or an operator, on operands that are not all numbers."""
    function, name = op.function, getattr(op.function, "__name__", str(op.function)).strip("_.")
    arrays = any(isinstance(kind, types.Array) for kind in kinds)
    if function in ELEMENTWISE | ON_ARRAYS | {operator.matmul} or (
        arrays and function in ARRAY_METHODS | ARRAY_OPERATORS
    ):
        _require_like_numpy(op, name, operands, kinds)
        return of_type(result, numpys=True)
    if function in (operator.is_, operator.is_not):
        if not any(isinstance(k, types.NoneType | types.EnumMember | types.Omitted) for k in kinds):
            require(operands, _BOOL, "`is`")
        return _BOOL
    if function in COUNTING:
        if isinstance(function, str):
            require(operands, NUMBERS - {np.float32}, name)
        return _INT
    if function in OVER_ITEMS:
        return _over_items(function, operands, kinds, result)
    if function in (any, all) or (function in (bool, operator.not_) and not arrays):
        require(operands, NUMBERS, name)
        return _BOOL
    if function in (sum, min, max, operator.contains) and not op.keywords:
        require(operands, WIDE, name)
        return _reduced(function, leaves(tuple(operands)), result)
    if function in (operator.add, operator.mul) and isinstance(result, _SEQUENCE):
        require(operands, NUMBERS, name)
        return _joined(function, operands, kinds)
    if function in COMPARISONS and isinstance(result, types.Array):  # of a Series
        require([of_type(kinds[0].members[-1]), *operands[1:]], WIDE, name)
        return of_type(result)
    if function in COMPARISONS and not any(isinstance(kind, types.List) for kind in kinds):
        require(operands, NUMBERS - NARROW, name)
        return _BOOL
    raise NotAllowed(name, PLAIN)


def _require_like_numpy(
    op: Operation, name: str, operands: list[Classes], kinds: list[Any]
) -> None:
    require(operands, WIDE, name)
    floats = any(leaves(classes) <= FLOATS for classes in operands)
    if op.function is operator.pow and not floats and getattr(kinds[1], "literal_value", -1) < 0:
        raise NotAllowed("this power of an integer array", "Make it an array of floats")
    booleans = [bool(leaves(classes) & BOOLEANS) for classes in operands if leaves(classes)]
    if op.function in _NOT_FOR_BOOLEANS and (any if op.function in _NEVER_MIXED else all)(booleans):
        raise NotAllowed(f"{name} of booleans", "Convert them with int or astype")
    if op.detail is True and isinstance(kinds[0], types.Array):  # in place
        result_classes = results(op.function, *operands) & NUMBERS
        if not all(np.can_cast(kind, str(kinds[0].dtype), "same_kind") for kind in result_classes):
            raise NotAllowed("an update that changes an array's type", "Make the array of floats")


def _over_items(function: Any, operands: list[Classes], kinds: list[Any], result: Any) -> Classes:
    if function is sorted:
        require(operands, WIDE, "sorted")
    elif any(isinstance(kind, types.Set) for kind in kinds):
        raise NotAllowed("a loop over a set", "Use a tuple")
    if function == ".pop":
        return fitted(leaves(operands[0]), result)
    return leaves((*operands, *[_INT] * (function is enumerate)))


def _reduced(function: Any, items: frozenset[type], result: Any) -> Classes:
    if function is sum:  # which starts from the integer 0
        return results(operator.add, items | _INT, items) - {np.bool_} | _INT
    return _BOOL if function is operator.contains else fitted(items, result)


def _joined(function: Any, operands: list[Classes], kinds: list[Any]) -> Classes:
    left, right = operands
    if function is operator.mul:
        return leaves(left if isinstance(kinds[0], _SEQUENCE) else right)
    both = isinstance(left, tuple) and isinstance(right, tuple)
    return (*left, *right) if both else leaves((left, right))


def part(op: Operation, operands: list[Classes], kinds: list[Any], result: Any) -> Classes:
    """An item or an attribute."""
    whole, owner, key = operands[0], kinds[0], op.detail
    if isinstance(owner, RecordType):  # a Series
        return of_type(result, numpys=True)
    if isinstance(owner, types.Module):  # a captured object, dict or DataFrame
        if hasattr(owner.pymod, "frame"):
            return of_type(result, numpys=True)
        known = getattr(owner.pymod, key, None) if op.function is getattr else owner.pymod
        if op.function is operator.getitem and isinstance(key, str):
            known = owner.pymod.by_key.get(key)
        return fitted(of_value(known), result) or of_type(result)
    if isinstance(owner, DictType):
        if isinstance(whole, tuple) and key in owner.keys:
            return fitted(whole[int(owner.keys.index(key))], result)
        return fitted(leaves(whole), result)
    if op.function is getattr:
        if key not in getattr(owner, "fields", ()):
            if key in ("real", "imag", "flat"):
                raise NotAllowed(f".{key}", PLAIN)
            return of_type(result)  # a method, a shape or an enum's value
        key = owner.fields.index(key)
    elif not isinstance(owner, types.Array):
        require(operands[1:], NUMBERS - {np.bool_}, "an index")
    elif any(isinstance(kind, types.Boolean) for kind in kinds[1:]):  # NumPy takes it for a mask
        raise NotAllowed("a boolean as an array's index", "Convert it with int")
    if isinstance(whole, tuple) and isinstance(key, int | slice):
        return fitted(whole[key], result) if isinstance(key, int) else whole[key]
    return fitted(leaves(whole), result)


def draws_array(op: Operation, kinds: list[Any]) -> bool:
    """Whether a draw that gives an array makes it, where `choice` may give a row that it has."""
    names = ["a", "size"][: len(op.operands) - 1] + [""] * (len(op.operands) - 3) + [*op.keywords]
    sized = not isinstance(dict(zip(names, kinds, strict=False)).get("size"), types.NoneType | None)
    return op.function != ".choice" or sized


def drawn(op: Operation, operands: list[Classes], kinds: list[Any], result: Any) -> Classes:
    """What NumPy's `Generator` gives, for a method of `RngMethods`."""
    if op.function == ".uniform":
        require(operands, WIDE, "rng.uniform")
    if isinstance(result, types.Array):
        return of_type(result)
    if op.function == ".choice":
        k = 0 if op.operands[1:] else list(op.keywords).index("a")
        return _chosen(operands[k], kinds[k], result)
    whole = np.int64 if op.function == ".integers" else int
    return frozenset({whole if op.function in (".integers", *_WHOLE_DRAWS) else float})


def _chosen(options: Classes, kind: Any, result: Any) -> Classes:
    if isinstance(kind, types.Integer | types.Array | RecordType):
        return _INT if isinstance(kind, types.Integer) else of_type(result, numpys=True)
    require([options], WIDE, "rng.choice")
    common = leaves(options) and frozenset({np.result_type(*leaves(options)).type})
    return common | {Row} if isinstance(result, _SEQUENCE) else common
