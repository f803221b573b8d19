"""The newsvendor problem as a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, shown
from edp_gym.models.newsvendor.model import NewsvendorModel
from edp_gym.models.noise import NoiseDistribution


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
