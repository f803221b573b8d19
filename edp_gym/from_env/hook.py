"""The hook, ``reset(options={"state": observation})``, and ways to give it to an env."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.aliases import Env
from edp_gym.errors import ModelError
from edp_gym.from_env.generators import Generators
from edp_gym.from_env.numbered_env import NumberedEnv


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
        own = observation if type(observation) is int else copy.deepcopy(observation)
        self.set_state(self.unwrapped, own)
        return observation, {}  # the reset's info, mask and all, was about another state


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
