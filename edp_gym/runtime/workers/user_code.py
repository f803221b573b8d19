"""Tells the user's own modules, which workers may lack, from installed ones."""

import contextlib
import importlib
import site
import sys
import types
from collections.abc import Iterator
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
    """Pickle an object, with the user's classes and functions by value rather than by reference."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in user_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(thing))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@contextlib.contextmanager
def isolated_imports(folders: list[Path]) -> Iterator[None]:
    """Within this block, modules come from `folders` first. After it, none of the user's is kept.

    The next task may bring other modules of the same names.
    """
    search_path, before = list(sys.path), set(sys.modules)
    tops = {path.stem for folder in folders for path in folder.glob("*")}
    names = {module.__name__.partition(".")[0] for module in user_modules()}
    hidden = _unload(tops & names)
    sys.path[:0] = map(str, folders)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        new = {module.__name__ for module in user_modules()} - before
        _unload({name.partition(".")[0] for name in new} | (tops & names))
        sys.modules.update(hidden)
        sys.path[:] = search_path


def _unload(packages: set[str]) -> dict[str, types.ModuleType]:
    """Remove packages from `sys.modules`, except compiled ones, which cannot be imported twice."""
    modules = {
        name: m for name, m in list(sys.modules.items()) if name.partition(".")[0] in packages
    }
    compiled = {
        name.partition(".")[0]
        for name, module in modules.items()
        if str(getattr(module, "__file__", "")).endswith((".so", ".pyd"))
    }
    return {
        name: sys.modules.pop(name) for name in modules if name.partition(".")[0] not in compiled
    }
