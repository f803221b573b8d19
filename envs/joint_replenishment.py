"""Twelve items that share a fixed cost of ordering (Ata, van Eekelen and Zhong)."""

from typing import Any

import numpy as np

from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.domains import Array

GAMMA = float(np.exp(-0.05 / 52))
MEANS = np.array([40, 35, 40, 40, 40, 20, 20, 20, 28, 20, 20, 20]) / 52
UNIT_COSTS = np.array([0.1, 0.1, 0.2, 0.2, 0.4, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8])
# The negative binomial's parameters, for a variance of 52·(mean/2)².
SUCCESS = MEANS / (13 * MEANS**2)
SHAPES = MEANS * SUCCESS / (1 - SUCCESS)
LIMIT = 200


def step(stock: Any, order: Any, rng: Any) -> Any:
    left = np.maximum(stock + order - rng.negative_binomial(SHAPES, SUCCESS), -LIMIT)
    holding = (2 * np.maximum(left, 0) + 50 * np.maximum(-left, 0)).sum() / 52
    return left, -(200 * order.any() + UNIT_COSTS @ order + holding)


def bounds(stock: Any) -> Any:
    return 0, LIMIT - stock


class JointReplenishment(ProblemEnv):
    """Each week, order any of twelve items. They arrive at once, and unmet demand waits.

    ## Spaces
    The observation is each item's net `stock`, and the action is its `order`, of up to 120.

    ## Rewards
    An order costs 200, and 0.1 to 0.8 a unit. A unit costs 2 a year to hold, and 50 on backorder.
    With a discount of `GAMMA` a week, the lowest published cost is 20,728.

    ## Start and end
    The stock starts empty. Episodes are truncated at 200 steps.

    ## Arguments
    None.
    """

    def __init__(self, render_mode: None = None) -> None:
        require_no_rendering(render_mode)
        super().__init__(
            Problem(
                step,
                Array(range(-LIMIT, LIMIT + 1), 12),
                Array(range(121), 12),
                start=np.zeros(12, int),
                action_bounds=bounds,
            )
        )
