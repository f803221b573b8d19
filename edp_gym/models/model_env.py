"""A model as a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools
from edp_gym.errors import ModelError, shown
from edp_gym.models.environments.env_model import EnvModel
from edp_gym.models.step_model import StepModel
from edp_gym.numbering import nearest_feasible
from edp_gym.registry import DEFAULT_TIME_LIMIT


class ModelEnv(gym.Env[Any, Any]):
    """Plays a model. It has the hook, ``reset(options={"state": observation})``, and masks.

    An infeasible action is never played: the feasible action nearest in number takes its place,
    and ``info["action"]`` says which that was.
    """

    def __init__(self, model: StepModel, max_episode_steps: int | None = None) -> None:
        self.model, self.max_episode_steps = model, max_episode_steps
        self.observation_space, self.action_space = model.states.space, model.actions.space
        self.state, self._age = -1, 0
        self._start_cdf = np.cumsum(model.start)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if options and "state" in options:
            self.state = self.model.states.index(options["state"])
        else:
            u = self.np_random.random() * self._start_cdf[-1]
            self.state = int(self._start_cdf.searchsorted(u, side="right"))
        self._age = 0
        return self.model.states.point(self.state), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        allowed, index = self.action_masks(), self.model.actions.index(action)
        info = {}
        if not allowed[index]:
            index = int(nearest_feasible(allowed, index))
            info["action"] = self.model.actions.point(index)
        law = self.model.law
        w = law.quantiles(self.np_random.random(law.dimension))
        self.state, reward, terminated = self.model.sample(self.state, index, w)
        self._age += 1
        truncated = self.max_episode_steps is not None and self._age >= self.max_episode_steps
        return self.model.states.point(self.state), reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Which actions are feasible in the current state."""
        if self.state < 0:
            raise gym.error.ResetNeeded("Call reset() first.")
        return np.array(self.model.feasible[self.state])


class Modelled(gym.Wrapper[Any, Any, Any, Any]):
    """A user's env, with the model that they chose for it."""

    def __init__(self, model: EnvModel) -> None:
        super().__init__(model.env)
        self.chosen_model = model


def as_env(
    model: Any,
    *,
    max_episode_steps: int | None = DEFAULT_TIME_LIMIT,
    opponent: Any = None,
    opponent_gamma: float = 0.9,
) -> gym.Env[Any, Any]:
    """A Gymnasium env for a table, a `Simulator` or a game. An env is returned as it is.

    A game's env is for player 1. `opponent` is "random" (the default), "equilibrium" at the
    discount `opponent_gamma`, a game agent, or player 2's policy as an array.
    """
    from edp_gym.games.conversion import is_game, player_env  # games are built on this module

    if max_episode_steps is not None:
        max_episode_steps = validation.count("max_episode_steps", max_episode_steps)
    if is_game(model):
        opponent = "random" if opponent is None else opponent
        return player_env(model, opponent, opponent_gamma, max_episode_steps)
    if opponent is not None:
        raise ModelError("opponent is for a game. For a shipped env, give it to gym.make.")
    if isinstance(model, gym.Env):
        return model
    if isinstance(model, EnvModel):
        return Modelled(model)
    if not isinstance(model, StepModel):
        raise ModelError(
            f"Expected a Gymnasium env, a TabularMDP or a Simulator, not {shown(model)}."
            + (" Pass gym.make(...) in place of the id." if isinstance(model, str) else "")
        )
    return ModelEnv(model, max_episode_steps)
