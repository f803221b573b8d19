"""A serial supply chain of three stages (Snyder and Shen, example 6.1)."""

from typing import Any

from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.domains import Array, Interval

MOST_STOCK, LARGEST_ORDER = 500.0, 30.0


def step(state: Any, order: Any, rng: Any) -> Any:
    store = state.store + order[0] - rng.normal(5, 1)
    depot, plant = state.depot - order[0] + order[1], state.plant - order[1] + state.in_transit
    cost = 7 * max(store, 0) + 37.12 * max(-store, 0) + 4 * depot + 2 * plant
    store = min(max(store, -MOST_STOCK), MOST_STOCK)
    return (store, min(depot, MOST_STOCK), min(plant, MOST_STOCK), order[2]), -cost


def bounds(state: Any) -> Any:
    return 0, (state.depot, state.plant, LARGEST_ORDER)


STATES = {
    "store": Interval(-MOST_STOCK, MOST_STOCK),
    "depot": Interval(0, MOST_STOCK),
    "plant": Interval(0, MOST_STOCK),
    "in_transit": Interval(0, LARGEST_ORDER),
}


class SerialSystem(ProblemEnv):
    """Order for a store from a depot, for the depot from a plant, and for the plant from outside.

    ## Spaces
    The observation is the net stock of the `store`, the stocks of the `depot` and the `plant`, and
    what is `in_transit` to the plant. The action is the three orders, each within what is there.

    ## Rewards
    Demand is normal, with mean 5 and deviation 1. A unit costs 7, 4 or 2 a period to hold, and
    37.12 on backorder. The least average cost is 47.66.

    ## Start and end
    Each stage starts with 5 units. Episodes are truncated at 200 steps.

    ## Arguments
    None.
    """

    def __init__(self, render_mode: None = None) -> None:
        require_no_rendering(render_mode)
        super().__init__(
            Problem(
                step,
                STATES,
                Array(Interval(0, LARGEST_ORDER), 3),
                start=(5, 5, 5, 5),
                action_bounds=bounds,
            )
        )
