"""Temporally extended ε-greedy exploration (Dabney, Ostrovski and Barreto, 2021)."""

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints

_LONGEST_REPEAT = 100


class Exploration:
    """Each walker leaves the policy for a random action, and repeats that for a random time.

    Attributes:
        epsilons: each walker's chance of doing so, at each step.
        sustained: whether long repeats are as common as short ones.
    """

    def __init__(self, epsilons: Floats, sustained: bool = False) -> None:
        self.epsilons, self.sustained = epsilons, sustained
        self._actions, self._left = np.zeros((2, len(epsilons)), np.int64)

    def choose(self, greedy: Ints, masks: Bools, rng: np.random.Generator) -> tuple[Ints, Bools]:
        """The actions, and which of them explore."""
        walkers, random = np.arange(len(greedy)), (rng.random(masks.shape) + masks).argmax(axis=1)
        new = (self._left <= 0) & (rng.random(len(greedy)) < self.epsilons)
        repeats = rng.integers(1, 50, new.sum()) if self.sustained else rng.zipf(2.5, new.sum())
        self._left[new] = np.minimum(repeats, _LONGEST_REPEAT)
        self._actions = np.where(new | ~masks[walkers, self._actions], random, self._actions)
        exploring, self._left = self._left > 0, np.maximum(self._left - 1, 0)
        return np.where(exploring, self._actions, greedy), exploring

    def after_termination(self, terminated: Bools, retrying: Bools, actions: Ints) -> None:
        """Walkers that go back to their last state try these actions next. The others stop."""
        self._left[terminated] = retrying[terminated]
        self._actions[retrying] = actions
