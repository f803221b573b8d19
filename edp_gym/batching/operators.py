"""Gives every batched value Python's operators, and NumPy's protocol for its ufuncs."""

import math
import operator
from typing import Any

import numpy as np

from edp_gym.batching import arrays, scalars
from edp_gym.batching.scalars import Function

_BINARY = "add sub mul truediv floordiv mod pow matmul and_ or_ xor lshift rshift"
_OTHERS = "lt le gt ge eq ne neg pos abs invert"


def _applied(function: Function, *operands: Any) -> Any:
    if any(isinstance(x, np.ndarray) for x in operands):
        ufunc = scalars.UFUNC_OF.get(function, np.matmul if function is operator.matmul else None)
        return arrays.call(ufunc or function, *operands)
    return scalars.apply(function, *operands)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    function = ufunc if method == "__call__" else getattr(ufunc, method)
    return arrays.call(function, *operands, **options)


def _method(function: Function, reflected: bool = False) -> Function:
    if reflected:
        return lambda self, other: _applied(function, other, self)
    return lambda *operands: _applied(function, *operands)


def with_operators(kind: type) -> None:
    methods = {"array_ufunc": _ufunc, "divmod": lambda a, b: (a // b, a % b)}
    methods["rdivmod"] = lambda b, a: (a // b, a % b)
    for name in [*_BINARY.split(), *_OTHERS.split()]:
        function, word = getattr(operator, name), name.strip("_")
        methods[word] = _method(function)
        if name in _BINARY.split():
            methods[f"r{word}"] = _method(function, reflected=True)
            if kind is arrays.Array:
                methods[f"i{word}"] = lambda self, x, function=function: self.update(function, x)
    rounded: Function = scalars.to_integer if kind is scalars.Scalar else scalars.apply
    for rounding in (math.floor, math.ceil, math.trunc):
        methods[rounding.__name__] = lambda x, own=rounding: rounded(own, x)
    if kind is not scalars.Scalar:
        kind.__hash__ = None  # type: ignore[assignment, method-assign]
    for word, method in methods.items():
        setattr(kind, f"__{word}__", method)


with_operators(scalars.Scalar)
with_operators(arrays.Array)
