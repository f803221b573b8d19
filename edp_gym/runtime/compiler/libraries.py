"""Which libraries Numba knows, and which values a fingerprint describes in full.

These are allow-lists. Whatever is not on them still runs, but is evaluated afresh each time.
"""

import builtins
import dataclasses
import enum
import functools
import inspect
import numbers
import os
import random
import re
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

# Tells the libraries that Numba knows, and their random numbers, from the user's own code. A name
# proves nothing, since a user's file may be called ``sched.py``. So it goes by location.


_Function = TypeVar("_Function", bound=Callable[..., Any])
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_PACKAGES = ("numpy", "numba", "scipy", "llvmlite")


class UnlikePythonError(Exception):
    """Compiled code would differ from Python. The message says how, where, and what to write."""


def overloaded(function: _Function) -> _Function:
    """Mark one of our functions as having a Numba overload, so that it is left as it is."""
    function.is_overloaded = True  # type: ignore[attr-defined]
    return function


def is_ours(function: types.FunctionType) -> bool:
    """The envs, the planner and `Game` write steps, as users do, so they do not count."""
    module = str(function.__globals__.get("__name__"))
    return bool(re.match(r"edp_gym\.(?!envs|inventory|models\.problems\.game)", module))


def is_jitted(value: Any) -> bool:
    """Whether this is a Numba dispatcher. It does not import Numba, as any owner of one has."""
    extending = sys.modules.get("numba.core.extending")
    return bool(extending and extending.is_jitted(value))


def is_library_module(module: types.ModuleType | None) -> bool:
    if module is None or sys.modules.get(module.__name__) is not module:
        return False
    top, file = module.__name__.partition(".")[0], vars(module).get("__file__")
    if top in _PACKAGES or top in sys.builtin_module_names:
        return True
    return top in sys.stdlib_module_names and isinstance(file, str) and _is_standard(file)


@functools.cache
def _is_standard(file: str) -> bool:
    # Windows keeps the standard library's compiled modules beside its folder.
    homes = sysconfig.get_path("stdlib"), os.path.dirname(os.__file__), f"{sys.base_prefix}/DLLs"
    return _inside(file, homes) and not _is_installed(file)


@functools.cache
def _is_installed(file: str) -> bool:
    site_folders = sysconfig.get_path("purelib"), site.getusersitepackages()
    others = [folder for folder in site.getsitepackages() if folder.endswith("-packages")]
    return _inside(file, (*site_folders, *others))


def _inside(file: str, folders: Iterable[str]) -> bool:
    return any(Path(file).resolve().is_relative_to(Path(home).resolve()) for home in folders)


def is_library_callable(value: Any) -> bool:
    """Whether this is a library's function or class, which holds none of the user's values."""
    if isinstance(value, np.ufunc) or (isinstance(value, type) and "is_overloaded" in vars(value)):
        return True
    if isinstance(value, types.FunctionType):
        home = sys.modules.get(value.__globals__.get("__name__", ""))
        named = getattr(sys.modules.get(value.__module__), value.__name__, None) is value
        return hasattr(value, "is_overloaded") or (named and is_library_module(home))
    if isinstance(value, types.BuiltinFunctionType):
        return value.__self__ is None or isinstance(value.__self__, types.ModuleType)
    if not callable(value) or not is_library_module(sys.modules.get(type(value).__module__)):
        return False
    home = sys.modules.get(getattr(value, "__module__", ""))
    return is_library_module(home) and getattr(home, getattr(value, "__name__", ""), None) is value


def is_users_class(kind: type) -> bool:
    """Whether its instances' attributes are the user's parameters, rather than a tool's insides."""
    if (
        kind is types.SimpleNamespace
        or dataclasses.is_dataclass(kind)
        or kind.__name__ == "Namespace"
    ):
        return True
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    ours = kind.__module__.startswith("edp_gym.")
    return not (ours or is_library_module(module) or (file and _is_installed(file)))


def draws(value: Any) -> bool:
    """Whether using this value draws random numbers."""
    owner = (
        value.__self__ if isinstance(value, types.MethodType | types.BuiltinMethodType) else value
    )
    if isinstance(owner, _GENERATORS):
        return True
    if not callable(value) or not is_library_callable(value):
        return False
    home, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
    legacy = home.startswith("numpy.random") and name in ("seed", "sample", "ranf")
    return legacy or home in ("secrets", "uuid") or name == "urandom"


def makes_generator(value: Any) -> bool:
    """Whether this constructs a random generator, which is unseeded if given no arguments."""
    return value is np.random.default_rng or (
        isinstance(value, type) and issubclass(value, _GENERATORS)
    )


_BUILTINS = (
    "abs all any bool dict divmod enumerate filter float frozenset int iter len list map max min "
    "next pow range reversed round set slice sorted str sum tuple zip"
)
PURE_BUILTINS = {*_BUILTINS.split(), *(name for name in vars(builtins) if name.endswith("Error"))}
PURE_MODULES = "math", "_operator", "itertools", "_functools", "_bisect"
# Special methods that build, copy or print an object, and have no say in a step's result.
_INERT = (
    "init post_init new new_member repr str format eq hash setattr delattr getstate setstate "
    "getnewargs reduce replace enter exit class_getitem annotate_func"
)
_INERT_METHODS = {f"__{word}__" for word in _INERT.split()}
_BUILT_IN = {int, float, bool, str, tuple, list, np.int64, np.float64}
_PRINTING = {"__str__", "__repr__", "__format__", "__reduce__"}


def is_pure(function: Any) -> bool:
    """Whether the result of a library's function or class depends on its arguments alone."""
    name, home = getattr(function, "__name__", ""), getattr(function, "__module__", None) or ""
    if isinstance(function, np.ufunc):  # `np.frompyfunc` makes one of any code
        owners = np, sys.modules.get("scipy.special")
        return any(getattr(owner, name, None) is function for owner in owners)
    if home == "builtins":
        return name in PURE_BUILTINS
    is_numerical = home.partition(".")[0] in ("numpy", "scipy", "edp_gym")
    return home in PURE_MODULES or (is_numerical and not re.search("load|from|read|memmap", name))


def added_attributes(kind: type) -> set[str]:
    """What the user has added to a subclass of a tuple, an `Enum`, a number or a string."""
    if kind in _BUILT_IN:
        return set()
    members = getattr(kind, "__members__", {})
    names = {name for member in members.values() for name in vars(member) if name[0] != "_"}
    for ancestor in filter(_is_users, kind.__mro__):
        for name, value in vars(ancestor).items():
            function = getattr(value, "__func__", value)
            if inspect.isfunction(function):
                is_added = not re.match("enum$|collections$|namedtuple_", _home_of(function))
            else:
                is_field = name in getattr(kind, "_fields", ()) and not isinstance(value, property)
                is_added = not is_field and not re.match("_.*_$|_field", name)
            if is_added and name not in members:
                names.add(name)
    return names - _PRINTING


def overrides_behaviour(kind: type) -> bool:
    """Whether that changes what compiled code would do as its base class does."""
    inherited = "value", "name", "count", "index"
    names = added_attributes(kind) - {"__init__"}
    return any(name.startswith("__") or name in inherited for name in names)


def is_plain_data(value: Any) -> bool:
    """Whether a number, string, tuple or `Enum`, or its class, runs none of the user's code."""
    kind = value if isinstance(value, type) else type(value)
    values = [member.value for member in kind] if issubclass(kind, enum.Enum) else []
    if value is not kind and not values and getattr(value, "__dict__", None):
        return False
    return not added_attributes(kind) and all(map(_is_immutable, values))


def is_plain_array(value: Any) -> bool:
    """A subclass, such as a masked array, has more to it than its entries."""
    return type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject


def is_plain_object(value: Any) -> bool:
    """Whether code can use an object, or a class, only through the attributes that it names."""
    kind = value if isinstance(value, type) else type(value)
    if kind is value and (kind.__init__, kind.__new__) != (object.__init__, object.__new__):
        return False
    specials = {name for name in set(dir(kind)) - set(dir(object)) if name.startswith("__")}
    return not any(callable(getattr(kind, name, None)) for name in specials - _INERT_METHODS)


def _is_immutable(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_immutable, value))
    return value is None or (isinstance(value, numbers.Number | str) and is_plain_data(value))


def _is_users(kind: type) -> bool:
    return not is_library_module(sys.modules.get(kind.__module__))


def _home_of(function: Any) -> str:
    return str(function.__globals__.get("__name__"))
