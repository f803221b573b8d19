"""The format of a saved agent."""

import contextlib
import pkgutil
from typing import Any, TypeVar

import numpy as np

import edp_gym
from edp_gym import registry, storage
from edp_gym.adapters.task import Task
from edp_gym.errors import ModelError
from edp_gym.models import spaces

_Agent = TypeVar("_Agent")


class OtherStatesError(ModelError):
    """A saved agent's states or feasible actions are not those of the env."""


def to_bytes(agent: Any) -> bytes:
    """The settings, the spaces, the generator, and what the agent gives as its `_state`."""
    lost = [name for name, value in agent.settings.items() if not storage.storable(value)]
    return storage.pack(
        {
            "edp_gym": edp_gym.__version__,
            "agent": type(agent).__name__,
            "settings": {k: v for k, v in agent.settings.items() if k not in lost},
            "criterion": dict(agent.criterion_keywords),
            "unsaved_settings": getattr(agent, "_unsaved_settings", lost),
            "observation_space": spaces.to_json(agent.observation_space),
            "action_space": spaces.to_json(agent.action_space),
            "rng": agent.rng.bit_generator.state,
            "state": agent._state(),
        }
    )


def from_bytes(
    base: type[_Agent], data: bytes, source: object, env: Any, settings: dict[str, Any]
) -> _Agent:
    """An agent of the class `base`, from a file's content. Messages call it `source`."""
    saved = storage.unpack(data, source)
    try:
        return _from_saved(base, saved, source, env, settings)
    except OtherStatesError:
        # Agents were saved when binomials were truncated too, and so reached fewer states.
        with contextlib.suppress(ModelError):
            plain = Task(Task.of(env).given, plain=True)
            return _from_saved(base, saved, source, plain, settings)
        raise


def _from_saved(
    base: type[_Agent], saved: Any, source: object, env: Any, settings: dict[str, Any]
) -> _Agent:
    try:
        kind = _saved_class(base, saved["agent"], source)
        for name in settings.keys() & set(kind._fixed_settings):
            if not np.array_equal(settings[name], saved["settings"].get(name, settings[name])):
                raise ModelError(
                    f"What {source} has learnt rests on {name}={saved['settings'][name]}. For "
                    "another value, start a new agent."
                )
        missing = sorted(set(saved["unsaved_settings"]) - set(settings))
        agent = (
            _blank(kind, saved)
            if env is None
            else kind(kind._source_for(env, saved["state"]), **saved["settings"] | settings)
        )
        if agent.criterion_keywords != saved.get("criterion", {}):
            raise ModelError(
                f"What {source} has learnt rests on its criterion. For another, start a new agent."
            )
        for name in ("observation_space", "action_space"):
            now = spaces.to_json(getattr(agent, name), named="variables" in saved[name])
            if now != saved[name]:
                raise ModelError(
                    f"{source} was trained with the {name} {spaces.from_json(saved[name])}, "
                    f"but this env has {getattr(agent, name)}. Pass the env it was trained on."
                )
        agent._restore(saved["state"])
        agent.rng.bit_generator.state = saved["rng"]
    except KeyError as error:
        raise ModelError(f"{source} is damaged: it lacks {error}.") from None
    if env is not None and missing:
        agent._unsaved_settings = missing
        agent._cannot_learn = (
            f"The setting {missing[0]!r} could not be saved. To go on learning, pass it again: "
            f"{kind.__name__}.load(path, env, {missing[0]}=...)."
        )
    return agent  # type: ignore[no-any-return]


def _saved_class(base: Any, name: str, source: object) -> Any:
    """A file names a class, but never makes us import anything but our own agents."""
    if name == base.__name__:
        return base
    for reference in (*registry.AGENTS.values(), registry.SB3_ADAPTER):
        if reference.endswith(f":{name}"):
            kind = pkgutil.resolve_name(reference)
            if issubclass(kind, base):
                return kind
    raise ModelError(f"{source} holds a {name}, not a {base.__name__}. Use {name}.load(...).")


def _blank(base: Any, saved: dict[str, Any]) -> Any:
    agent = base.__new__(base)
    agent.settings, agent._unsaved_settings = saved["settings"], saved["unsaved_settings"]
    agent.criterion_keywords, agent.rng = saved.get("criterion", {}), np.random.default_rng(0)
    agent.observation_space = spaces.from_json(saved["observation_space"])
    agent.action_space = spaces.from_json(saved["action_space"])
    agent._cannot_learn = (
        f"This agent was loaded without an env. To go on, use {base.__name__}.load(path, env)."
    )
    return agent
