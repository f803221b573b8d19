"""A game as a PettingZoo env."""

from typing import Any, ClassVar

import numpy as np
from pettingzoo import ParallelEnv

from edp_gym.aliases import Env
from edp_gym.models.game_model import GameModel
from edp_gym.models.spaces.numbering import nearest_feasible


class ParallelGame(ParallelEnv):  # type: ignore[misc]
    """A game in PettingZoo's parallel API, with the reset hook and action masks in `info`."""

    metadata: ClassVar[dict[str, Any]] = {"name": "edp_game_v0", "render_modes": []}
    render_mode = None

    def __init__(self, game: GameModel, joint_env: Env) -> None:
        self.game, self._env = game, joint_env
        self.possible_agents, self.agents = ["player_1", "player_2"], list[str]()
        choices = game.actions, game.opponent_actions
        self._choices = dict(zip(self.possible_agents, choices, strict=True))

    def observation_space(self, agent: str) -> Any:
        return self.game.states.space

    def action_space(self, agent: str) -> Any:
        return self._choices[agent].space

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.agents = list(self.possible_agents)
        return self._observe(self._env.reset(seed=seed, options=options)[0])

    def step(self, actions: dict[str, Any]) -> Any:
        action, reply = (
            int(nearest_feasible(mask, self._choices[agent].index(actions[agent])))
            for agent, mask in self._masks.items()
        )
        joint = int(self.game.players.joined(self._state, action, reply))
        state, reward, terminated, truncated, _ = self._env.step(
            self.game.joint.actions.point(joint)
        )
        observations, infos = self._observe(state)
        players, self.agents = self.possible_agents, [] if terminated or truncated else self.agents
        rewards = dict(zip(players, (reward, -float(reward)), strict=True))
        return (
            observations,
            rewards,
            dict.fromkeys(players, terminated),
            dict.fromkeys(players, truncated),
            infos,
        )

    def state(self) -> Any:
        return self.game.states.point(self._state)

    def _observe(self, observation: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        self._state = self.game.states.index(observation)
        players, joint = self.game.players.at(np.array([self._state])), self.game.joint.feasible
        self._masks = {
            agent: players.feasible(k, joint[[self._state]])[0]
            for k, agent in enumerate(self.possible_agents)
        }
        infos = {agent: {"action_mask": m.astype(np.int8)} for agent, m in self._masks.items()}
        return {agent: self._as_array() for agent in self.possible_agents}, infos

    def _as_array(self) -> Any:
        state = self.state()
        return state if isinstance(state, dict) else np.asarray(state)[()]
