"""An env whose reward weighs the numbers in its `info`."""

import math
from typing import Any

import gymnasium as gym

from edp_gym.aliases import Env
from edp_gym.models.problems.outcomes import metric
from edp_gym.models.simulation.metrics import Objective, key_and_index, not_a_metric
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError


class MetricReward(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env, objective: Objective) -> None:
        super().__init__(env)
        self._objective = objective

    def step(self, action: Any) -> Any:
        observation, env_reward, terminated, truncated, info = outcome = self.env.step(action)
        reward: Any = env_reward if self._objective.reward else 0.0
        for name, weight in self._objective.metrics.items():
            key, index = key_and_index(name)
            try:
                value = metric(outcome, key, index, 0.0)
            except NotDiscreteError:
                raise
            except (TypeError, ValueError):
                value = math.nan
            if not math.isfinite(value):
                raise not_a_metric(name, info[key], "in the env's info")
            reward = reward + weight * value
        return observation, reward, terminated, truncated, info
