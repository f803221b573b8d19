"""Tells the user's own modules, which workers may lack, from installed ones."""

import site
import sys
import types
from pathlib import Path

import cloudpickle


def user_modules() -> list[types.ModuleType]:
    installed = (sys.prefix, sys.base_prefix, site.getusersitepackages(), *site.getsitepackages())
    return [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType)
        and isinstance(file := vars(module).get("__file__"), str)
        and name == module.__name__
        and name.partition(".")[0] not in ("edp_gym", "__main__")
        and file.endswith(".py")
        and not file.startswith(installed)
        and Path(file).is_absolute()
    ]


def pickle_with_code(thing: object) -> bytes:
    """The user's classes and functions travel whole, rather than by name."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in user_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(thing))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
