"""Tells the libraries that Numba knows, and their random numbers, from the user's own code.

A name proves nothing, since a user's file may be called ``sched.py``. So it goes by location.
"""

import dataclasses
import functools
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
    """The envs and the planner write steps, as users do, so they do not count."""
    return bool(re.match(r"edp_gym\.(?!envs|inventory)", str(function.__globals__.get("__name__"))))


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
    own = sysconfig.get_path("purelib"), site.getusersitepackages()
    others = [folder for folder in site.getsitepackages() if folder.endswith("-packages")]
    return _inside(file, (*own, *others))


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
