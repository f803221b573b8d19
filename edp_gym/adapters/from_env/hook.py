"""The hook that puts an env in a state, and the wrappers that add it or reveal hidden state."""

import copy
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.numbered_env import NumberedEnv
from edp_gym.adapters.from_env.wrappers import find
from edp_gym.aliases import Env, Ints
from edp_gym.errors import ModelError, shown
from edp_gym.models import spaces


class ResetToState(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that lets an env be reset to any state, making it a generative model.

    It adds the hook, ``reset(options={"state": observation})``, to an env that you cannot edit.
    After an ordinary reset, ``set_state(env.unwrapped, observation)`` must put the env in the
    state that has this observation.

    >>> def set_state(lake, observation):
    ...     lake.s = observation
    >>> env = ResetToState(gym.make("FrozenLake-v1"), set_state)
    >>> env.reset(options={"state": 14})[0]
    14
    """

    def __init__(self, env: Env, set_state: Callable[[Any, Any], object]) -> None:
        if not callable(set_state):
            raise ModelError("set_state must be a function of (env.unwrapped, observation).")
        gym.utils.RecordConstructorArgs.__init__(self, set_state=set_state, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self.set_state = set_state

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if not options or "state" not in options:
            return self.env.reset(seed=seed, options=options)
        others = {key: value for key, value in options.items() if key != "state"}
        self.env.reset(seed=seed, options=others or None)
        observation = options["state"]
        copied = observation if type(observation) is int else copy.deepcopy(observation)
        self.set_state(self.unwrapped, copied)
        return observation, {}  # the reset's info, mask and all, was about another state


def echo(env: Env, observation: Any) -> tuple[Any, Any] | None:
    """The result of a reset to this observation, or None if the env has no hook for that."""
    row = spaces.key_function(env.observation_space)
    try:
        wanted = np.array(row(observation), float)
        given, info = env.reset(options={"state": observation})
        slack = ~spaces.whole_columns(env.observation_space) * (1e-7 + 1e-5 * np.abs(wanted))
        return (given, info) if (np.abs(row(given) - wanted) <= slack).all() else None
    except Exception:
        return None


class Restorer(ABC):
    """A way to put an env into any state that it has met."""

    name: str
    assumption: str  # what a certificate takes on trust
    version = 0  # grows whenever it changes how it restores a state that it already knew

    def __init__(self, numbered: NumberedEnv, generators: Generators) -> None:
        self.numbered, self.generators = numbered, generators
        # The next state and reward of pairs whose step drew nothing, if steps can be repeated.
        self.certain: dict[tuple[int, int], tuple[int, float]] | None = None

    def seed(self, seed: int) -> None:
        """Fix the randomness of all that follows."""
        self.numbered.core.reset(seed=seed)
        self.generators.reseed(seed)

    @abstractmethod
    def to(self, state: int) -> Callable[[int], object]:
        """A function of a seed, which puts the env in this state with that seed's randomness."""

    def start(self, seed: int) -> int:
        """Begin an episode as the env itself would, and learn its first state."""
        self.generators.reseed(seed)
        return self.numbered.reset(seed)

    def keep(self, state: int, action: int) -> None:  # noqa: B027 (optional)
        """Learn the state that the env has just entered, by this action from a restored state."""

    def keep_first(self) -> None:  # noqa: B027 (optional)
        """Learn the state that the env has just entered by a reset."""

    def renew(self, rng: np.random.Generator, draws: int) -> None:
        """Get ready for about this many draws. A rare first state may be met only now."""
        self.start(int(rng.integers(2**32)))

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, progress: dict[str, Any]) -> None:  # noqa: B027 (optional)
        """Restore what `progress` returned."""


class Hook(Restorer):
    name, assumption = "the hook", "the hook sets that state"

    def to(self, state: int) -> Callable[[int], object]:
        reset, point = self.numbered.core.reset, self.numbered.states.point
        reseed, observation = self.generators.reseeder(), point(state)
        immutable = type(observation) is int

        def restore(seed: int) -> object:
            reseed(seed)
            return reset(options={"state": observation if immutable else point(state)})

        return restore


class Reveal(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that adds hidden state to the observation, to restore the Markov property.

    Observations become ``(observation, values)``, with the values of the named attributes. Each is
    given with the `range` of integers that it takes. The episode **terminates** once one leaves
    its range, so a clock's range sets the horizon. A name may have dots in it. A tuple or a small
    array is given one range for all its entries, or a list with a range for each.

    >>> env = Reveal(gym.make("FrozenLake-v1"), _elapsed_steps=range(100))
    >>> env.reset(seed=0)[0]
    (0, array([0]))
    """

    def __init__(self, env: Env, /, **ranges: range | Sequence[range]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=False, **ranges)
        gym.Wrapper.__init__(self, env)
        given = {
            name: list(domain) if isinstance(domain, list | tuple) else [domain]
            for name, domain in ranges.items()
        }
        every = [domain for domains in given.values() for domain in domains or [None]]
        if not every or not all(isinstance(r, range) and r and r.step == 1 for r in every):
            raise ModelError("Give each attribute with its range, as in Reveal(env, t=range(100)).")
        if any(self._attribute(name) is None for name in ranges):
            env.reset()  # how many entries an attribute has may show only now
        self._ranges: dict[str, Any] = {
            name: domains if domains[1:] else domains * max(np.size(self._attribute(name)), 1)
            for name, domains in given.items()
        }
        sizes, starts = zip(
            *((len(r), r.start) for ranges in self._ranges.values() for r in ranges), strict=True
        )
        added = gym.spaces.MultiDiscrete(list(sizes), start=list(starts))
        self.observation_space = gym.spaces.Tuple([env.observation_space, added])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset, ignoring ``options["state"]``: the env's hook cannot set these attributes."""
        others = {key: value for key, value in (options or {}).items() if key != "state"}
        observation, info = self.env.reset(seed=seed, options=others or None)
        values, outside = self._read()
        if outside:
            raise ModelError(f"After reset, {outside} is outside its range. Widen the range.")
        return (observation, values), info

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        values, outside = self._read()
        return (observation, values), reward, terminated or bool(outside), truncated, info

    def _attribute(self, name: str) -> Any:
        first, *keys = name.split(".")
        value = find(self.env, first)
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else getattr(value, key, None)
        return value

    def _read(self) -> tuple[Ints, str | None]:
        """The values, kept within their ranges, and the name of any that was not."""
        values, outside = [], None
        for name, ranges in self._ranges.items():
            entries = whole_numbers(value := self._attribute(name))
            if entries is None or len(entries) != len(ranges):
                wanted = f"{len(ranges)} whole numbers" if ranges[1:] else "a whole number"
                raise ModelError(f"The env's {name} is {shown(value)}. Name {wanted}.")
            for entry, allowed in zip(entries, ranges, strict=True):
                values.append(min(max(entry, allowed[0]), allowed[-1]))
                outside = outside if values[-1] == entry else name
        return np.array(values), outside


def whole_numbers(value: Any) -> list[int] | None:
    """The entries of an integer, or of a tuple or array of them."""
    if isinstance(value, numbers.Integral | np.bool_):
        return [int(value)]
    if not isinstance(value, tuple | list | np.ndarray):
        return None
    entries = np.array(value, object).ravel().tolist()
    whole = all(isinstance(x, numbers.Real | np.bool_) and float(x).is_integer() for x in entries)
    return list(map(int, entries)) if whole else None
