"""Which values can be described in full by a fingerprint, so that results may be reused.

These are allow-lists. Whatever is not on them still runs, but is evaluated afresh each time.
"""

import builtins
import enum
import inspect
import numbers
import re
import sys
from typing import Any

import numpy as np

from edp_gym.compiler import libraries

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
    return not libraries.is_library_module(sys.modules.get(kind.__module__))


def _home_of(function: Any) -> str:
    return str(function.__globals__.get("__name__"))
