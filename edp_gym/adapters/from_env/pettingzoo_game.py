"""A user's PettingZoo env as Gymnasium envs: over joint actions, and for the first player."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.aliases import Bools, NDArray, Space
from edp_gym.errors import BrokenEnvError, ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible

TURN = "opponent_moves"  # the key that a turn-based env's observations gain


class JointEnv(gym.Env[Any, Any]):
    """An env over joint actions, checked to be zero-sum.

    The state of a `ParallelEnv` is its first player's observation. That of an `AECEnv` is a dict of
    the mover's observation, and of whose turn it is.
    """

    np_random: Any = None  # so that the generator which gets stratified is the user's

    def __init__(self, game: Any) -> None:
        self.parallel, self.players = game, list(game.possible_agents)
        self.take_turns = hasattr(game, "agent_iter")
        if self.take_turns:
            self.inner = game.unwrapped  # so that its generators are found under many wrappers
        if len(self.players) != 2:
            raise ModelError(f"A game needs exactly two players, and this env has {self.players}.")
        moves = [game.action_space(player) for player in self.players]
        if not all(map(spaces.is_discrete, moves)):
            raise ModelError(f"A game needs finite actions, not {moves[0]} and {moves[1]}.")
        self.choices = [Numbering(space) for space in moves]
        self.observation_space = game.observation_space(self.players[0])
        self.action_space = gym.spaces.Discrete(self.choices[0].size * self.choices[1].size)
        if self.take_turns:
            self._take_turns(moves, game.observation_space(self.players[1]))

    def _take_turns(self, moves: list[Space], seen: Space) -> None:
        for first, second in (moves, (self.observation_space, seen)):
            if first != second:
                raise ModelError(
                    f"Players who take turns need the same spaces, not {shown(first)} and "
                    f"{shown(second)}. Give both the larger, with an action_mask, or write a Game."
                )
        parts = seen.spaces if isinstance(seen, gym.spaces.Dict) else {"observation": seen}
        self.observation_space = gym.spaces.Dict({**parts, TURN: gym.spaces.Discrete(2)})
        self.action_space = moves[0]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if not self.take_turns:
            return self._observe(*self.parallel.reset(seed=seed, options=options))
        self.parallel.reset(seed=seed)
        return self._observe_mover()

    def step(self, action: Any) -> Any:
        game = self.parallel
        if self.take_turns:
            game.step(moves := action)
            rewards, ended, cut = game.rewards, game.terminations, game.truncations
        else:
            both = zip(self.choices, divmod(int(action), self.choices[1].size), strict=True)
            moves = dict(zip(self.players, (side.point(k) for side, k in both), strict=True))
            observations, rewards, ended, cut, infos = game.step(moves)
        first, second = (rewards[player] for player in self.players)
        if not math.isclose(first, -second, rel_tol=1e-6, abs_tol=1e-12):
            raise BrokenEnvError(
                f"The game is not zero-sum: the actions {moves} paid {first} and {second}. Minimax "
                "methods need each reward to be minus the other's."
            )
        terminated, truncated = (any(flags[p] for p in self.players) for flags in (ended, cut))
        seen = self._observe_mover() if self.take_turns else self._observe(observations, infos)
        if not (terminated or truncated or seen[1]["action_mask"].any()):
            raise BrokenEnvError(
                f"{seen[1]['stuck']} has no feasible action after the actions {moves}. Allow one, "
                "such as a pass, or end the game there."
            )
        return seen[0], first, terminated, truncated, {"action_mask": seen[1]["action_mask"]}

    def _observe(self, observations: dict[Any, Any], infos: dict[Any, Any]) -> tuple[Any, Any]:
        masks = [
            _mask(side.size, observations.get(player), infos.get(player))
            for player, side in zip(self.players, self.choices, strict=True)
        ]
        info = {"action_mask": np.outer(*masks).ravel(), "stuck": self.players[int(masks[0].any())]}
        return observations.get(self.players[0]), info

    def _observe_mover(self) -> tuple[Any, Any]:
        mover = self.parallel.agent_selection
        seen = self.parallel.observe(mover)
        mask = _mask(self.choices[0].size, seen, self.parallel.infos.get(mover))
        return with_turn(seen, self.players.index(mover)), {"action_mask": mask, "stuck": mover}


def _mask(size: int, *places: Any) -> Bools:
    given = [x["action_mask"] for x in places if isinstance(x, dict) and "action_mask" in x]
    return np.asarray(given[0], bool) if given else np.ones(size, bool)


def has_turn(space: Space) -> bool:
    return isinstance(space, gym.spaces.Dict) and TURN in space.spaces


def with_turn(observation: Any, player: int) -> Any:
    """The state in which this player has an `AECEnv`'s observation."""
    parts = observation if isinstance(observation, Mapping) else {"observation": observation}
    return {TURN: player, **parts}


def without_turn(state: Mapping[str, Any]) -> Any:
    parts = {key: part for key, part in state.items() if key != TURN}
    return parts["observation"] if list(parts) == ["observation"] else parts


def turns_in(space: Space, rows: NDArray) -> Bools:
    return np.asarray(spaces.from_rows(space, rows)[TURN] == 1)


def alike_to_the_opponent(joint: JointEnv) -> list[tuple[Any, Any]]:
    """Pairs of a `ParallelEnv`'s states in which, in random play, the opponent saw the same."""
    game, rng, (first, second) = joint.parallel, np.random.default_rng(0), joint.players
    keys = [spaces.key_function(game.observation_space(player)) for player in joint.players]
    met, over = dict[Any, dict[Any, Any]](), True
    for seed in range(1000):
        if over:
            observations, infos = game.reset(seed=seed)
        state = keys[0](observations[first])
        met.setdefault(keys[1](observations[second]), {})[state] = None
        moves = {
            player: side.point(
                int(
                    rng.choice(
                        np.flatnonzero(_mask(side.size, observations[player], infos[player]))
                    )
                )
            )
            for player, side in zip(joint.players, joint.choices, strict=True)
        }
        observations, _, ended, cut, infos = game.step(moves)
        over = any([*ended.values(), *cut.values()])
    return [(state, other) for state, *others in met.values() for other in others]


class AgainstRandom(gym.Env[Any, Any]):
    """The first player's side of a `JointEnv`, as a `FixedOpponent` who plays at random."""

    def __init__(self, joint: JointEnv) -> None:
        self.joint, self.observation_space = joint, joint.observation_space
        self.action_space = joint.choices[0].space

    @property
    def game(self) -> Any:
        return self.joint.parallel

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        inner = None if seed is None else int(self.np_random.integers(2**32))
        observation, info = self.joint.reset(seed=inner, options=options)
        return observation, self._note(observation, info)

    def step(self, action: Any) -> Any:
        move = nearest_feasible(self._both.any(axis=1), self.joint.choices[0].index(action))
        replies = np.flatnonzero(self._both[move])
        edges = np.arange(1, len(replies)) / len(replies)  # so that the draw can be enumerated
        reply = replies[np.searchsorted(edges, self.np_random.random(), side="right")]
        if self.joint.take_turns:
            action = self.joint.choices[0].point(int(move + reply))
        else:
            action = move * self._both.shape[1] + reply
        observation, *outcome, info = self.joint.step(action)
        return observation, *outcome, self._note(observation, info)

    def _note(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        mask, size = info["action_mask"], self.joint.choices[0].size
        if self.joint.take_turns:
            waiting = np.arange(size) == 0
            mask = np.outer(waiting, mask) if observation[TURN] else np.outer(mask, waiting)
        self._both: Any = mask.reshape(size, -1)
        return {"action_mask": self._both.any(axis=1)}
