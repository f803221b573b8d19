"""A model as a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.aliases import Bools
from edp_gym.errors import ModelError
from edp_gym.models.step_model import StepModel
from edp_gym.spaces.numbering import nearest_feasible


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
