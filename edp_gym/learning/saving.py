"""How an agent is saved and loaded."""

import contextlib
import pkgutil
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

import edp_gym
from edp_gym import registry, spaces, storage
from edp_gym.aliases import Space
from edp_gym.conversion.task import Task
from edp_gym.errors import ModelError


class OtherStatesError(ModelError):
    """A saved agent's states or feasible actions are not those of the env."""


class Saveable:
    """Keeps the settings, the spaces, the generator and the attributes named in `_saved`."""

    # The attributes that `save` keeps, besides the base classes' own.
    _saved: ClassVar[tuple[str, ...]] = ("gamma", "seed", "samples", "iterations", "converged")
    # The settings that `load` may not change.
    _fixed_settings: ClassVar[tuple[str, ...]] = ("gamma", "seed")
    observation_space: Space
    action_space: Space
    settings: dict[str, Any]
    _cannot_learn: str | None = None
    rng: np.random.Generator
    _unsaved_settings: list[str]
    # With `gamma`, they give the criterion. An agent of a user's may have a `horizon` of its own.
    criterion_keywords: Mapping[str, Any] = MappingProxyType({})

    def save(self, path: storage.PathLike) -> None:
        """Write the agent to `path`, exactly as named. The file appears whole or not at all."""
        storage.write_atomically(path, self.to_bytes())
        storage.remove_drafts(Path(path))

    @classmethod
    def load(cls, path: storage.PathLike, env: Any = None, **settings: Any) -> Self:
        """Read a saved agent. It predicts without `env`, and with it goes on learning.

        `env` must be the one it was trained on. Its spaces and feasible actions are checked, and
        `learn` drops any kept samples if it is seen to behave otherwise than it did.
        Functions cannot be saved, so pass any such `settings` again to go on learning.
        """
        return cls.from_bytes(storage.read_bytes(Path(path)), path, env, settings)

    def to_bytes(self) -> bytes:
        """What `save` writes."""
        lost = [name for name, value in self.settings.items() if not storage.storable(value)]
        return storage.pack(
            {
                "edp_gym": edp_gym.__version__,
                "agent": type(self).__name__,
                "settings": {k: v for k, v in self.settings.items() if k not in lost},
                "criterion": dict(self.criterion_keywords),
                "unsaved_settings": getattr(self, "_unsaved_settings", lost),
                "observation_space": spaces.to_json(self.observation_space),
                "action_space": spaces.to_json(self.action_space),
                "rng": self.rng.bit_generator.state,
                "state": self._state(),
            }
        )

    @classmethod
    def from_bytes(cls, data: bytes, source: object, env: Any, settings: dict[str, Any]) -> Self:
        """`load`, from a file's content. Messages call it `source`."""
        saved = storage.unpack(data, source)
        try:
            return cls._from_saved(saved, source, env, settings)
        except OtherStatesError:
            # Agents were saved when binomials were truncated too, and so reached fewer states.
            with contextlib.suppress(ModelError):
                plain = Task(Task.of(env).given, plain=True)
                return cls._from_saved(saved, source, plain, settings)
            raise

    @classmethod
    def _from_saved(cls, saved: Any, source: object, env: Any, settings: dict[str, Any]) -> Self:
        try:
            kind = cls._saved_class(saved["agent"], source)
            for name in settings.keys() & set(kind._fixed_settings):
                if not np.array_equal(settings[name], saved["settings"].get(name, settings[name])):
                    raise ModelError(
                        f"What {source} has learnt rests on {name}={saved['settings'][name]}. For "
                        "another value, start a new agent."
                    )
            missing = sorted(set(saved["unsaved_settings"]) - set(settings))
            build: Callable[..., Self] = kind
            agent = (
                kind._blank(saved)
                if env is None
                else build(kind._source_for(env, saved["state"]), **saved["settings"] | settings)
            )
            if agent.criterion_keywords != saved.get("criterion", {}):
                raise ModelError(
                    f"What {source} has learnt rests on its criterion. For another, start a new "
                    "agent."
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
        return agent

    @classmethod
    def _source_for(cls, env: Any, state: dict[str, Any]) -> Any:
        """What a saved agent learnt from, given the user's env."""
        return env

    @classmethod
    def _saved_class(cls, name: str, source: object) -> type[Self]:
        """A file names a class, but never makes us import anything but our own agents."""
        if name == cls.__name__:
            return cls
        for reference in (*registry.AGENTS.values(), registry.SB3_ADAPTER):
            if reference.endswith(f":{name}"):
                kind: type[Self] = pkgutil.resolve_name(reference)
                if issubclass(kind, cls):
                    return kind
        raise ModelError(f"{source} holds a {name}, not a {cls.__name__}. Use {name}.load(...).")

    @classmethod
    def _blank(cls, saved: dict[str, Any]) -> Self:
        agent = cls.__new__(cls)
        agent.settings, agent._unsaved_settings = saved["settings"], saved["unsaved_settings"]
        agent.criterion_keywords, agent.rng = saved.get("criterion", {}), np.random.default_rng(0)
        agent.observation_space = spaces.from_json(saved["observation_space"])
        agent.action_space = spaces.from_json(saved["action_space"])
        agent._cannot_learn = (
            f"This agent was loaded without an env. To go on, use {cls.__name__}.load(path, env)."
        )
        return agent

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [name for base in cls.__mro__ for name in vars(base).get("_saved", ())]

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._saved_names()}

    def _restore(self, state: dict[str, Any]) -> None:
        for name in self._saved_names():
            setattr(self, name, state[name])
