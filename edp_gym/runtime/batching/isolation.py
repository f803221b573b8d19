"""Copies a function so that it runs on batched values, and can reach nothing but what it reads.

The copy sees read-only views of the user's values, and of the libraries only pure functions. Any
value that could run code which has not been screened here is declined.
"""

import builtins
import enum
import functools
import math
import numbers
import operator
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from edp_gym.runtime.batching import arrays, scalars
from edp_gym.runtime.batching.lanes import NotBatchableError
from edp_gym.runtime.batching.scalars import Function, plain
from edp_gym.runtime.compiler import bytecode, frames, intrinsics, libraries, rebuilding

# These would tell a batched number from a plain one, or reach beyond the function's arguments.
_REVEALING = {
    "__class__",
    "__dict__",
    "__globals__",
    "__import__",
    "isinstance",
    "hasattr",
    "getattr",
}
# Ours may use those, and NumPy's C code imports through its caller's builtins.
_BUILTINS = libraries.PURE_BUILTINS | {"isinstance", "hasattr", "getattr", "__import__"}
_ON_FLOATS = "sqrt exp expm1 log log1p log2 log10 pow sin cos tan tanh erf fabs isnan isfinite"
_CONSTANTS = numbers.Number | str | np.generic | enum.Enum | range
_PANDAS_OPERATORS = "call getitem contains len eq ne lt le gt ge and or invert"
# These neither change a table nor call back.
_PANDAS_METHODS = {"get", "isin", "item", "to_numpy", "tolist", "sum", "mean", "min", "max", "keys"}
_ARRAY_MAKERS = (np.array, np.asarray, np.zeros, np.ones, np.full, np.arange, np.eye, np.linspace)


class _Number:
    """Stands for a class of numbers, as a conversion and as a dtype."""

    def __init__(self, kind: type) -> None:
        self._kind, self.dtype = kind, np.dtype(kind)

    def __call__(self, *given: Any) -> Any:
        if len(given) != 1:
            return self._kind(*plain(given))
        return scalars.cast(self._kind, *given)


def _extreme(function: Function, beats: Function) -> Function:
    def extreme(*given: Any, **named: Any) -> Any:
        if named:
            return function(*given, **named)
        items = given if len(given) > 1 else iter(*given)
        return functools.reduce(functools.partial(scalars.extreme, beats), items)

    return extreme


def _of_math(function: Function) -> Function:
    def call(*given: Any, **named: Any) -> Any:
        if function in scalars.ROUNDINGS or named:
            return function(*given, **named)
        if any(isinstance(x, scalars.Deferring) for x in given):
            return scalars.apply(function, *given)
        return scalars.each_distinct(
            function, *given, any_class=function.__name__ in _ON_FLOATS.split()
        )

    return call


_STAND_INS: dict[Any, Any] = {kind: _Number(kind) for kind in scalars.WIDE}
_STAND_INS |= {max: _extreme(max, operator.gt), min: _extreme(min, operator.lt)}
_STAND_INS[intrinsics.within] = lambda x, low, high: (low <= x) & (x <= high)
_SCOPE = {name: getattr(builtins, name) for name in _BUILTINS}
_SCOPE |= {builtin.__name__: _STAND_INS[builtin] for builtin in (bool, int, float, min, max)}


def _refuse(*_: Any, **__: Any) -> Any:
    raise NotBatchableError


class _ReadOnlyList(list[Any]):
    append = extend = insert = pop = remove = clear = sort = reverse = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse


class _View:
    """An object's attributes, each isolated when it is read."""

    __slots__ = ("_isolate", "_value")

    def __init__(self, value: Any, isolate: "Isolation") -> None:
        self._value, self._isolate = value, isolate

    def __getattr__(self, name: str) -> Any:
        if name in ("_value", "_isolate"):
            raise AttributeError(name)
        if name.startswith("__"):
            raise NotBatchableError
        return self._isolate(getattr(self._value, name))

    __eq__ = __bool__ = __hash__ = __repr__ = _refuse


class _PandasView(_View):
    """A table, or a part or method of one. Each use calls pandas itself, with plain arguments."""

    __slots__ = ()
    # NumPy would take it for an array, and lose its index.
    __array_ufunc__ = __array_function__ = __str__ = __format__ = __reversed__ = _refuse

    def _ask(self, function: Function, *given: Any, **named: Any) -> Any:
        if named:
            raise NotBatchableError  # such as inplace=True
        return self._viewed(function(self._value, *_unwrapped(plain(given))))

    def _viewed(self, result: Any) -> Any:
        owner = result.__self__ if isinstance(result, types.MethodType) else result
        if type(owner).__module__.startswith("pandas"):
            return _PandasView(result, self._isolate)
        return self._isolate.copy(result)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if callable(getattr(type(self._value), name, None)) and name not in _PANDAS_METHODS:
            raise NotBatchableError
        return self._ask(getattr, name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if (array := np.array(self._value, dtype)).dtype.hasobject:
            raise NotBatchableError
        return array

    def __iter__(self) -> Iterator[Any]:
        return map(self._viewed, self._value)


for _name in _PANDAS_OPERATORS.split():
    _function = len if _name == "len" else getattr(operator, f"__{_name}__")
    setattr(_PandasView, f"__{_name}__", functools.partialmethod(_PandasView._ask, _function))


def _unwrapped(argument: Any) -> Any:
    """The argument that pandas would have been given in Python."""
    if type(argument) in (tuple, list):
        return type(argument)(map(_unwrapped, argument))
    if type(argument) is slice:
        return slice(*_unwrapped(plain((argument.start, argument.stop, argument.step))))
    if isinstance(argument, _PandasView):
        return argument._value
    if argument is None or isinstance(argument, _CONSTANTS | np.ndarray):
        return argument
    raise NotBatchableError


class Isolation:
    """Called with a value, it gives the copy or the view that batched code may have."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._copies:
            self._copies[id(value)] = value, self.copy(value)
        return self._copies[id(value)][1]

    def copy(self, value: Any) -> Any:
        kind = value if isinstance(value, type) else type(value)
        if issubclass(kind, _CONSTANTS | tuple) and not libraries.is_plain_data(value):
            raise NotBatchableError
        if value is None or isinstance(value, _CONSTANTS):
            return value
        if libraries.is_plain_array(value):
            return arrays.constant(value)
        if isinstance(value, tuple):
            return tuple.__new__(type(value), map(self, value))
        if type(value) is list:
            return _ReadOnlyList(map(self, value))
        if type(value) is dict:
            return types.MappingProxyType({self(key): self(item) for key, item in value.items()})
        if type(value) in (set, frozenset) and frozenset(map(self, value)) == value:
            return frozenset(value)
        if frames.is_frame_or_series(value):
            return _PandasView(value, self)
        if callable(value):
            return self._callable(value)
        if isinstance(value, types.ModuleType) or libraries.is_users_class(type(value)):
            return _View(value, self)
        raise NotBatchableError

    def _callable(self, value: Any) -> Any:
        if isinstance(value, type) and issubclass(value, Exception | tuple | enum.Enum):
            self(getattr(value, "_field_defaults", None))
            return value
        if isinstance(value, types.MethodType):
            return functools.partial(self(value.__func__), self(value.__self__))
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if libraries.is_jitted(value) and not rebuilding.declarations_of(value):
            return self(value.py_func)
        if value in _STAND_INS:
            return _STAND_INS[value]
        home = getattr(value, "__module__", None) or ""
        foreign = libraries.is_library_callable(value) and not home.startswith("edp_gym")
        if isinstance(value, types.FunctionType) and not foreign:
            return self._function(value)
        if home in libraries.PURE_MODULES:
            return _of_math(value) if home == math.__name__ else value
        is_numpys = isinstance(value, np.ufunc | type(np.sum)) or value in _ARRAY_MAKERS
        if is_numpys and libraries.is_pure(value):
            return functools.partial(arrays.call, value)
        if isinstance(value, type) and issubclass(value, np.number):
            return _Number(value)
        if isinstance(value, type) and libraries.is_users_class(value):
            return _View(value, self)
        raise NotBatchableError

    def _function(self, function: types.FunctionType) -> Any:
        code, reads = function.__code__, bytecode.reads(function.__code__)
        ours = libraries.is_ours(function)
        reveals = reads.catches or reads.imports or reads.names & _REVEALING
        if not ours and (reveals or bytecode.has_effects_or_tests_identity(code)):
            raise NotBatchableError

        def isolated(value: Any) -> Any:
            return (
                value
                if ours and isinstance(value, type) and value not in _STAND_INS
                else self(value)
            )

        names = {path[0] for path in reads.paths} - set(code.co_freevars)
        scope = {
            name: isolated(function.__globals__[name])
            for name in names & function.__globals__.keys()
        }
        scope["__builtins__"] = _SCOPE | {"type": type, "set": set} if ours else _SCOPE
        cells = tuple(
            types.CellType(self(cell.cell_contents)) for cell in function.__closure__ or ()
        )
        copy = types.FunctionType(code, scope, None, self(function.__defaults__), cells)
        copy.__kwdefaults__ = dict(self(function.__kwdefaults__ or {}))
        return copy
