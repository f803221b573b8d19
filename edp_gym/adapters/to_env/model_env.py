"""A finite model, a game against a fixed opponent, or the newsvendor as a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats
from edp_gym.errors import ModelError, shown
from edp_gym.models.game_model import FixedOpponent, GameModel
from edp_gym.models.newsvendor import NewsvendorModel
from edp_gym.models.noise import NoiseDistribution
from edp_gym.models.spaces.numbering import nearest_feasible
from edp_gym.models.step_model import StepModel


class ModelEnv(gym.Env[Any, Any]):
    """Simulates a model, with action masks and the hook ``reset(options={"state": observation})``.

    An infeasible action is never played: the feasible action nearest in number takes its place,
    and ``info["action"]`` says which that was.
    """

    def __init__(self, model: StepModel, max_episode_steps: int | None = None) -> None:
        self.model, self.max_episode_steps = model, max_episode_steps
        self.observation_space, self.action_space = model.states.space, model.actions.space
        self.state, self._elapsed_steps = -1, 0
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
        self._elapsed_steps = 0
        return self.model.states.point(self.state), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        allowed, index = self.action_masks(), self.model.actions.index(action)
        info = {}
        if not allowed[index]:
            index = int(nearest_feasible(allowed, index))
            info["action"] = self.model.actions.point(index)
        distribution = self.model.distribution
        w = distribution.quantiles(self.np_random.random(distribution.dimension))
        self.state, reward, terminated = self.model.sample(self.state, index, w)
        self._elapsed_steps += 1
        truncated = (
            self.max_episode_steps is not None and self._elapsed_steps >= self.max_episode_steps
        )
        return self.model.states.point(self.state), reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Which actions are feasible in the current state."""
        if self.state < 0:
            raise gym.error.ResetNeeded("Call reset() first.")
        return np.array(self.model.feasible[self.state])


def require_no_rendering(render_mode: str | None) -> None:
    """Refuse any render mode but None, which Gymnasium's tools pass to every env."""
    if render_mode is not None:
        raise ModelError(f"This env does not render, so leave render_mode={render_mode!r} out.")


class GameEnv(ModelEnv):
    """A game as an env for player 1. `strategy` holds player 2's probabilities, (S, B)."""

    def __init__(
        self, game: GameModel, strategy: Floats, max_episode_steps: int | None = None
    ) -> None:
        self.game = game
        super().__init__(FixedOpponent(game, strategy), max_episode_steps)


class NewsvendorEnv(gym.Env[Any, Any]):
    """Simulates a `NewsvendorModel`. Orders are clipped to range, as ``info["action"]`` shows."""

    def __init__(self, model: NewsvendorModel, demand: Any) -> None:
        self.model, self.demand = model, NoiseDistribution([demand])
        self.observation_space = gym.spaces.Box(model.min_level, model.max_level, (1,), np.float64)
        self.action_space = gym.spaces.Box(0, np.float32(model.max_order).item(), (1,), np.float32)
        self.first_level = self.level = min(max(0.0, model.min_level), model.max_level)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        level = _single("The state", (options or {}).get("state", self.first_level))
        self.level = float(self.model.checked_levels(level))
        return np.array([self.level]), {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        model, asked = self.model, _single("The order", action)
        order = min(max(asked, 0.0), model.max_order)
        cost = float(model.cost(self.level, order))
        demand = float(self.demand.quantiles(self.np_random.random(1))[0])
        self.level = min(max(self.level + order - demand, model.min_level), model.max_level)
        info = {} if order == asked else {"action": np.array([order], np.float32)}
        return np.array([self.level]), -cost, False, False, info


def _single(name: str, value: Any) -> float:
    numbers = validation.finite_array(name, value)
    if numbers.size != 1:
        raise ModelError(f"{name} must be one number, not {shown(value)}.")
    return float(numbers.item())
