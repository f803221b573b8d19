"""From the names of the command line to envs and agents."""

import contextlib
import copy
import functools
import hashlib
import importlib
import importlib.util
import inspect
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym

from edp_gym import registry
from edp_gym.adapters.envs import as_env
from edp_gym.adapters.kinds import is_problem, require_env
from edp_gym.aliases import Env
from edp_gym.errors import ModelError, describe, unknown
from edp_gym.experiments.rule import Rule
from edp_gym.learning.agent import Agent
from edp_gym.models.transition_table import SUFFIXES, read_table


def file_in(reference: str) -> Path | None:
    """The file that an env or agent reference names, if it names one."""
    path, colon, _ = reference.rpartition(":")
    if colon and path.endswith(".py"):
        return Path(path)
    if reference.endswith(".py"):
        raise ModelError(f"Say which name in the file to use: {reference}:Name.")
    return Path(reference) if reference.lower().endswith(SUFFIXES) else None


def make_env(reference: str, arguments: dict[str, Any]) -> Env:
    """A new env from a Gymnasium id, ``module:Id``, ``path/to/file.py:Name`` or a table."""
    with blaming(f"Cannot build the env {reference}."):
        return _make_env(reference, arguments)


@contextlib.contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an exception in the user's code into one message."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{what} {locate(error)}") from error


def _make_env(reference: str, arguments: dict[str, Any]) -> Env:
    name = reference.rpartition(":")[2]
    if reference.lower().endswith(SUFFIXES):
        return _from_object(functools.partial(read_table, reference), reference, arguments)
    if file_in(reference) or ":" in reference:
        module = _module(reference)
        if hasattr(module, name):
            return _from_object(getattr(module, name), reference, arguments)
        if name not in gym.registry:
            raise unknown("env", name, [*_names(module), *gym.registry])
    if name not in gym.registry:
        versions = [key for key in gym.registry if key.rpartition("-v")[0] == name]
        if not versions:
            raise unknown("env", name, gym.registry)
        name = versions[-1]
    entry_point = gym.spec(name).entry_point
    creator = pkgutil.resolve_name(entry_point) if isinstance(entry_point, str) else entry_point
    _check_arguments(creator, name, arguments.keys() - {"max_episode_steps"})
    return gym.make(name, disable_env_checker=True, **arguments)


def _from_object(source: Any, reference: str, arguments: dict[str, Any]) -> Env:
    arguments = dict(arguments)
    limit = None
    if callable(source):
        if "max_episode_steps" not in inspect.signature(source).parameters:
            limit = arguments.pop("max_episode_steps", None)
        _check_arguments(source, reference, arguments)
        source = source(**arguments)
    else:
        limit = arguments.pop("max_episode_steps", None)
        if arguments:
            raise ModelError(f"{reference} is already built, so it takes no env arguments.")
        if isinstance(source, gym.Env) and not file_in(reference):
            source = copy.deepcopy(source)  # training and evaluation each need their own
    if is_problem(source):
        env = as_env(source, max_episode_steps=limit) if limit else as_env(source)
        vars(env)["stands_for"] = source
        return env
    env = require_env(source)
    return gym.wrappers.TimeLimit(env, limit) if limit else env


def _check_arguments(creator: Any, name: str, given: Any) -> None:
    parameters = inspect.signature(creator).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for argument in sorted(set(given) - set(parameters)):
            raise unknown(f"{name} argument", argument, [*parameters, "max_episode_steps"])


def find_agent(reference: str) -> tuple[type[Agent], dict[str, Any]]:
    """The class behind a short name, ``module:Name`` or ``file.py:Name``, with what it implies."""
    if file_in(reference) is None and ":" not in reference:
        by_class = {home.rpartition(":")[2].lower(): home for home in registry.AGENTS.values()}
        home = registry.AGENTS.get(reference.lower()) or by_class.get(reference.lower())
        if home is None:
            raise unknown("agent", reference, registry.AGENTS)
        return pkgutil.resolve_name(home), {}
    module, name = _module(reference), reference.rpartition(":")[2]
    if not hasattr(module, name):
        raise unknown("agent", name, _names(module))
    kind = getattr(module, name)
    if isinstance(kind, type) and issubclass(kind, Agent):
        return kind, {}
    if any(base.__name__ == "BaseAlgorithm" for base in getattr(kind, "__mro__", ())):
        return pkgutil.resolve_name(registry.SB3_ADAPTER), {"algorithm": kind}
    if callable(kind) and not isinstance(kind, type):
        return Rule, {"function": kind}
    raise ModelError(
        f"{reference} is not an agent class. Subclass one of edp_gym.agents (FiniteAgent is the "
        "base for a new algorithm), or name an SB3 algorithm class or a function of the state."
    )


def agent_settings(reference: str) -> list[str]:
    """The names that an agent takes, besides the env."""
    kind, implied = find_agent(reference)
    return kind.accepted_settings(**implied)


def import_folders(file: Path) -> list[Path]:
    """Where its imports are sought: beside it, above its outermost package, and here."""
    root = folder = file.resolve().parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    return [folder, root, Path.cwd()]


def _module(reference: str) -> Any:
    """Import a module, or run a file afresh."""
    source, path = reference.rpartition(":")[0], file_in(reference)
    if path and not path.is_file():
        raise ModelError(f"There is no file {path}. Check the path.")
    # Last, so that the user's files cannot shadow an installed package.
    folders = import_folders(path) if path else [Path.cwd()]
    sys.path += [str(folder) for folder in dict.fromkeys(folders) if str(folder) not in sys.path]
    with blaming(f"Cannot import {source}."):
        if path is None:
            return importlib.import_module(source)
        name = f"edp_user_{hashlib.sha256(path.name.encode()).hexdigest()[:12]}"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        module.__package__, module.__spec__ = (
            ".".join(folders[0].relative_to(folders[1]).parts),
            None,
        )
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _names(module: Any) -> list[str]:
    return [name for name in vars(module) if not name.startswith("_")]


def locate(error: BaseException) -> str:
    """An exception on one line, with the last place in the user's own code that it passed."""
    ours = Path(__file__).parents[1]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(ours)
        and not Path(frame.filename).is_relative_to(sys.prefix)
        and not frame.filename.startswith(("<", sys.base_prefix))
    ]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{describe(error)}{where}."
