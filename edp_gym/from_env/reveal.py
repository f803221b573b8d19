"""Adds an env's hidden state to its observation."""

import numbers
from collections.abc import Sequence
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
            name: list(own) if isinstance(own, list | tuple) else [own]
            for name, own in ranges.items()
        }
        every = [own for some in given.values() for own in some or [None]]
        if not every or not all(isinstance(r, range) and r and r.step == 1 for r in every):
            raise ModelError("Give each attribute with its range, as in Reveal(env, t=range(100)).")
        if any(self._attribute(name) is None for name in ranges):
            env.reset()  # how many entries an attribute has may show only now
        self._ranges: dict[str, Any] = {
            name: own if own[1:] else own * max(np.size(self._attribute(name)), 1)
            for name, own in given.items()
        }
        sizes, starts = zip(
            *((len(r), r.start) for own in self._ranges.values() for r in own), strict=True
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
        first, *rest = name.split(".")
        value = find(self.env, first)
        for key in rest:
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
