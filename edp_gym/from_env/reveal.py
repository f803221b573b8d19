"""Adds an env's hidden state to its observation."""

import numbers
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.aliases import Env, Ints
from edp_gym.errors import ModelError, shown
from edp_gym.from_env.wrappers import find


class Reveal(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that adds hidden state to the observation, to restore the Markov property.

    Observations become ``(observation, values)``, with the values of the named attributes. Each is
    given with the `range` of integers that it takes. The episode **terminates** once one leaves
    its range, so a clock's range sets the horizon. A name may have dots in it.

    >>> env = Reveal(gym.make("FrozenLake-v1"), _elapsed_steps=range(100))
    >>> env.reset(seed=0)[0]
    (0, array([0]))
    """

    def __init__(self, env: Env, /, **ranges: range) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=False, **ranges)
        gym.Wrapper.__init__(self, env)
        if not ranges or not all(
            isinstance(r, range) and r and r.step == 1 for r in ranges.values()
        ):
            raise ModelError("Give each attribute with its range, as in Reveal(env, t=range(100)).")
        self._ranges = ranges
        sizes, starts = zip(*((len(r), r.start) for r in ranges.values()), strict=True)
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

    def _read(self) -> tuple[Ints, str | None]:
        """The values, kept within their ranges, and the name of any that was not."""
        values, outside = [], None
        for name, allowed in self._ranges.items():
            first, *rest = name.split(".")
            value = find(self.env, first)
            for key in rest:
                value = value.get(key) if isinstance(value, dict) else getattr(value, key, None)
            if not isinstance(value, numbers.Integral | np.bool_):
                raise ModelError(f"The env's {name} is {shown(value)}. Name a whole number.")
            values.append(min(max(int(value), allowed[0]), allowed[-1]))
            outside = outside if values[-1] == value else name
        return np.array(values), outside
