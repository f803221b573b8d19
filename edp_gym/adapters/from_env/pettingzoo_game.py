"""A user's PettingZoo `ParallelEnv` as Gymnasium envs: over joint actions, and for player 1."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.errors import ModelError
from edp_gym.models import spaces
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible


class JointEnv(gym.Env[Any, Any]):
    """An env over joint actions, checked to be zero-sum. Player 1's observation is the state."""

    np_random: Any = None  # so that the generator which gets stratified is the user's

    def __init__(self, parallel: Any) -> None:
        self.parallel, self.players = parallel, list(parallel.possible_agents)
        if len(self.players) != 2:
            raise ModelError(f"A game needs exactly two players, and this env has {self.players}.")
        moves = [parallel.action_space(player) for player in self.players]
        if not all(map(spaces.is_discrete, moves)):
            raise ModelError(f"A game needs finite actions, not {moves[0]} and {moves[1]}.")
        self.choices = [Numbering(space) for space in moves]
        self.observation_space = parallel.observation_space(self.players[0])
        self.action_space = gym.spaces.Discrete(self.choices[0].size * self.choices[1].size)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._observe(*self.parallel.reset(seed=seed, options=options))

    def step(self, action: Any) -> Any:
        indices = divmod(int(action), self.choices[1].size)
        moves = {p: c.point(k) for p, c, k in zip(self.players, self.choices, indices, strict=True)}
        observations, rewards, ended, cut, infos = self.parallel.step(moves)
        first, second = (rewards[player] for player in self.players)
        if not math.isclose(first, -second, rel_tol=1e-6, abs_tol=1e-12):
            raise ModelError(
                f"The game is not zero-sum: the actions {moves} paid {first} and {second}. Minimax "
                "methods need each reward to be minus the other's."
            )
        terminated, truncated = (any(flags[p] for p in self.players) for flags in (ended, cut))
        observation, info = self._observe(observations, infos)
        return observation, first, terminated, truncated, info

    def _observe(self, observations: dict[Any, Any], infos: dict[Any, Any]) -> tuple[Any, Any]:
        masks = []
        for player, choices in zip(self.players, self.choices, strict=True):
            places = observations.get(player), infos.get(player)
            given = [x["action_mask"] for x in places if isinstance(x, dict) and "action_mask" in x]
            masks.append(np.asarray(given[0], bool) if given else np.ones(choices.size, bool))
        return observations.get(self.players[0]), {"action_mask": np.outer(*masks).ravel()}


class AgainstRandom(gym.Env[Any, Any]):
    """Player 1's side of a `JointEnv`. Player 2 picks among its feasible actions at random."""

    def __init__(self, joint: JointEnv) -> None:
        self.joint, self.observation_space = joint, joint.observation_space
        self.action_space = joint.choices[0].space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        inner = None if seed is None else int(self.np_random.integers(2**32))
        observation, info = self.joint.reset(seed=inner, options=options)
        return observation, self._note(info)

    def step(self, action: Any) -> Any:
        move = nearest_feasible(self._both.any(axis=1), self.joint.choices[0].index(action))
        replies = np.flatnonzero(self._both[move])
        reply = replies[int(self.np_random.random() * len(replies))]
        *outcome, info = self.joint.step(move * self._both.shape[1] + reply)
        return *outcome, self._note(info)

    def _note(self, info: dict[str, Any]) -> dict[str, Any]:
        self._both: Any = info["action_mask"].reshape(self.joint.choices[0].size, -1)
        return {"action_mask": self._both.any(axis=1)}
