"""What every agent shares: budgets, counting, prediction, saving and loading."""

import functools
import inspect
import math
import pkgutil
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

import edp_gym
from edp_gym import registry, spaces, storage, validation
from edp_gym.aliases import Array, Floats, Space
from edp_gym.errors import ModelError, shown, unknown
from edp_gym.progress import learning_bar


class Budget(NamedTuple):
    """Learning stops once either count is reached."""

    samples: float = math.inf
    iterations: float = math.inf


class Agent(ABC):
    """The interface of all agents. To write one for a finite problem, see `FiniteAgent`.

    Attributes:
        samples: the transitions drawn so far.
        iterations: the updates made so far.
        converged: whether the agent's own stopping rule has been met.
        settings: the constructor's arguments, defaults included.
    """

    access: ClassVar[str] = "generative model"
    # The attributes that `save` keeps, besides the base classes' own.
    _saved: ClassVar[tuple[str, ...]] = ("gamma", "seed", "samples", "iterations", "converged")
    # The settings that `load` may not change.
    _fixed_settings: ClassVar[tuple[str, ...]] = ("gamma", "seed")
    observation_space: Space
    action_space: Space
    settings: dict[str, Any]
    _cannot_learn: str | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        agent = super().__new__(cls)
        if arguments or keywords:
            agent.settings = bind_settings(cls, arguments, keywords)
        return agent

    def __init__(self, env: Any, *, gamma: float = 0.99, seed: int | None = None) -> None:
        self.gamma = validation.discount(gamma)
        self.seed = secrets.randbits(31) if seed is None else validation.count("seed", seed, 0)
        self.settings |= {"gamma": self.gamma, "seed": self.seed}
        self.rng = np.random.default_rng(self.seed)
        self.samples, self.iterations, self.converged = 0, 0, False

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        iterations: int | None = None,
        callback: Callable[[Self], bool | None] | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Learn from `total_timesteps` more samples, or for `iterations` more iterations.

        An iteration is never cut short, so the last one may pass `total_timesteps`. With both,
        the first to run out ends the call; with neither, the agent's documented default applies.
        `callback(agent)` is called as learning goes on, and stops it by returning False.
        """
        if self._cannot_learn:
            raise ModelError(self._cannot_learn)
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function of the agent, not {shown(callback)}.")
        self._begin()
        goal = self._goal(total_timesteps, iterations)
        first = Budget(self.samples, self.iterations)
        with learning_bar(type(self).__name__, progress_bar) as show:

            def go_on() -> bool:
                show(self._fraction(first, goal), self.samples)
                verdict = None if callback is None else callback(self)
                return (verdict is None or bool(verdict)) and self._within(goal)

            if self._within(goal):
                self._run(goal, go_on)
        return self

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        more = self._default_budget() if samples is None and iterations is None else Budget()
        if samples is not None:
            more = more._replace(samples=validation.count("total_timesteps", samples, 0))
        if iterations is not None:
            more = more._replace(iterations=validation.count("iterations", iterations, 0))
        return Budget(self.samples + more.samples, self.iterations + more.iterations)

    def _within(self, goal: Budget) -> bool:
        room = self.samples < goal.samples and self.iterations < goal.iterations
        return room and not self.converged

    def _fraction(self, first: Budget, goal: Budget) -> float:
        counts = zip((self.samples, self.iterations), first, goal, strict=True)
        return 1.0 if self.converged else max((now - a) / (b - a) for now, a, b in counts)

    def _begin(self) -> None:  # noqa: B027 (optional)
        """Called at the start of each `learn`."""

    @abstractmethod
    def _default_budget(self) -> Budget:
        """How much `learn()` does when it is given no budget."""

    @abstractmethod
    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        """Learn towards `goal`, calling `go_on` after each piece of work until it says no."""

    @abstractmethod
    def _act(self, observations: Array, deterministic: bool) -> Array:
        """A row of action for each row of observation."""

    @abstractmethod
    def _value(self, observations: Array) -> Floats:
        """The estimated value of each row of observation."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """The action for one observation, or actions for a batch, with SB3's signature."""
        rows, batched = spaces.to_rows(self.observation_space, observation)
        actions = self._act(rows, deterministic)
        return spaces.from_rows(self.action_space, actions if batched else actions[0]), None

    def value(self, observation: Any) -> float:
        """The agent's estimate of the discounted return from one observation."""
        rows, _ = spaces.to_rows(self.observation_space, observation)
        if len(rows) != 1:
            raise ModelError(f"value takes one observation, not a batch of {len(rows)}.")
        return float(self._value(rows)[0])

    def save(self, path: storage.PathLike) -> None:
        """Write the agent to `path`, exactly as named. The file appears whole or not at all."""
        storage.write_atomically(path, self._to_bytes())

    @classmethod
    def load(cls, path: storage.PathLike, env: Any = None, **settings: Any) -> Self:
        """Read a saved agent. It predicts without `env`, and with it goes on learning.

        `env` must be the one it was trained on. Only its spaces and feasible actions are checked,
        and samples that the agent has kept are taken to be that env's.
        Functions cannot be saved, so pass any such `settings` again to go on learning.
        """
        return cls._from_bytes(storage.read_bytes(Path(path)), path, env, settings)

    def _to_bytes(self) -> bytes:
        lost = [name for name, value in self.settings.items() if not storage.storable(value)]
        return storage.pack(
            {
                "edp_gym": edp_gym.__version__,
                "agent": type(self).__name__,
                "settings": {k: v for k, v in self.settings.items() if k not in lost},
                "unsaved_settings": getattr(self, "_unsaved_settings", lost),
                "observation_space": spaces.to_json(self.observation_space),
                "action_space": spaces.to_json(self.action_space),
                "rng": self.rng.bit_generator.state,
                "state": self._state(),
            }
        )

    @classmethod
    def _from_bytes(cls, data: bytes, source: object, env: Any, settings: dict[str, Any]) -> Self:
        saved = storage.unpack(data, source)
        try:
            kind = cls._saved_class(saved["agent"], source)
            for name in settings.keys() & set(kind._fixed_settings):
                if not np.array_equal(settings[name], saved["settings"].get(name, settings[name])):
                    raise ModelError(
                        f"What {source} has learnt rests on {name}={saved['settings'][name]}. For "
                        "another value, start a new agent."
                    )
            missing = sorted(set(saved["unsaved_settings"]) - set(settings))
            agent = kind._blank(saved) if env is None else kind(env, **saved["settings"] | settings)
            for name in ("observation_space", "action_space"):
                if spaces.to_json(getattr(agent, name)) != saved[name]:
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
    def _saved_class(cls, name: str, source: object) -> type[Self]:
        """A file names a class, but never makes us import anything but our own agents."""
        if name == cls.__name__:
            return cls
        for reference in registry.AGENTS.values():
            if reference.endswith(f":{name}"):
                kind: type[Self] = pkgutil.resolve_name(reference)
                if issubclass(kind, cls):
                    return kind
        raise ModelError(f"{source} holds a {name}, not a {cls.__name__}. Use {name}.load(...).")

    @classmethod
    def _blank(cls, saved: dict[str, Any]) -> Self:
        agent = cls.__new__(cls)
        agent.settings, agent._unsaved_settings = saved["settings"], saved["unsaved_settings"]
        agent.rng = np.random.default_rng(0)
        agent.observation_space = spaces.from_json(saved["observation_space"])
        agent.action_space = spaces.from_json(saved["action_space"])
        agent._cannot_learn = (
            f"This agent was loaded without an env. To go on, use {cls.__name__}.load(path, env)."
        )
        return agent

    _unsaved_settings: list[str]

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [name for base in cls.__mro__ for name in vars(base).get("_saved", ())]

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._saved_names()}

    def _restore(self, state: dict[str, Any]) -> None:
        for name in self._saved_names():
            setattr(self, name, state[name])

    def __repr__(self) -> str:
        counts = f"samples={self.samples}, iterations={self.iterations}"
        return f"<{type(self).__name__} gamma={self.gamma}, {counts}>"


class IterativeAgent(Agent):
    """An agent that repeats `_iterate`, which adds what it draws to `self.samples`."""

    @abstractmethod
    def _iterate(self) -> None: ...

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        going = True
        while going:
            self._iterate()
            self.iterations += 1
            going = go_on()


@functools.cache
def _signature(kind: type) -> inspect.Signature:
    return inspect.signature(kind.__init__)  # type: ignore[misc]


def setting_names(kind: type) -> tuple[list[str], bool]:
    """The settings that an agent class names, and whether it takes others too."""
    parameters = list(_signature(kind).parameters.values())[2:]
    named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def bind_settings(kind: type, arguments: tuple[Any, ...], given: dict[str, Any]) -> dict[str, Any]:
    """Every argument but the env, by name."""
    names, open_ended = setting_names(kind)
    signature = _signature(kind)
    env_name = list(signature.parameters)[1]
    for name in given:
        if name not in names and name != env_name and not open_ended:
            raise unknown(f"{kind.__name__} argument", name, names)
    bound = signature.bind(None, *arguments, **given)
    bound.apply_defaults()
    extra = {name: value for name, value in given.items() if name != env_name}
    return {name: bound.arguments[name] for name in names} | extra
