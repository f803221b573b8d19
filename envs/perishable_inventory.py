"""Perishable inventory, after De Moor, Gijsbrechts and Boute (2022)."""

from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete
from scipy import stats

from edp_gym import validation
from edp_gym.adapters.to_env.model_env import ModelEnv, require_no_rendering
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.inventory.distributions import as_distribution
from edp_gym.models.model import require_room
from edp_gym.models.simulator import Simulator, UserStep


class PerishableInventory(ModelEnv):
    """Order a product that expires after `life` periods.

    A period runs: order; meet demand from stock; discard what is left of the oldest age; pay
    holding on the rest; age the stock; receive the order placed `lead_time` − 1 periods ago.

    ## Spaces
    The observation is the pipeline (`lead_time` − 1 orders, newest first), then the
    stock by age (`life` numbers, freshest first). The action is the order, 0 to `max_order`.

    ## Rewards
    Minus the period's costs of ordering, lost sales, waste and holding.

    ## Start and end
    The inventory starts empty. Episodes never terminate, and are truncated at 200 steps.

    ## Arguments
    - `life`, `lead_time`, `max_order`: there are (max_order + 1)^(life + lead_time − 1) states.
    - `issue`: "lifo" sells the newest units first, and "fifo" the oldest.
    - `order_cost`, `lost_sale_cost`, `waste_cost`, `holding_cost`: each for one unit.
    - `demand`: a SciPy distribution, a string such as "poisson(4)", observed demands, or a
      file. It is rounded to whole units. By default gamma with mean 4 and standard deviation 2.
    """

    def __init__(
        self,
        life: int = 2,
        lead_time: int = 1,
        issue: str = "lifo",
        order_cost: float = 3.0,
        lost_sale_cost: float = 5.0,
        waste_cost: float = 7.0,
        holding_cost: float = 1.0,
        demand: Any = None,
        max_order: int = 10,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        life, max_order = validation.count("life", life), validation.count("max_order", max_order)
        digits = life + validation.count("lead_time", lead_time) - 1
        base = max_order + 1
        require_room(min(base ** min(digits, 64), 10**30), base)
        fifo = validation.one_of("issue", issue, ("lifo", "fifo")) == "fifo"
        costs = (
            validation.number("order_cost", order_cost, low=0),
            validation.number("lost_sale_cost", lost_sale_cost, low=0),
            validation.number("waste_cost", waste_cost, low=0),
            validation.number("holding_cost", holding_cost, low=0),
        )
        units = _in_whole_units(stats.gamma(4) if demand is None else as_distribution(demand))
        most = max_order, units.support()[1], max_order, max_order * (life - 1)
        model = Simulator(
            _step_function(life, digits, base, fifo, costs),
            n_states=base**digits,
            n_actions=base,
            noise=units,
            reward_range=(-float(np.dot(costs, most)), 0.0),
            start=0,
            observation_space=MultiDiscrete([base] * digits),
        )
        super().__init__(model)


def _step_function(
    life: int, digits: int, base: int, fifo: bool, costs: tuple[float, float, float, float]
) -> UserStep:
    """Build the step function. A state's digits in base `base` end with the oldest stock."""
    order_cost, lost_sale_cost, waste_cost, holding_cost = costs
    newest, shelf = base ** (digits - 1), base**life

    def step(state: int, order: int, w: Floats) -> tuple[int, float, bool]:
        demand = int(w[0])
        stock, remainder = 0, state
        for _ in range(life):
            stock, remainder = stock + remainder % base, remainder // base
        # Walk from the oldest age. FIFO leaves all but the first `demand` units of that walk,
        # and LIFO leaves the first `stock − demand`.
        quota = demand if fifo else max(stock - demand, 0)
        next_state, waste, remainder, place = state // shelf * (shelf // base), 0, state, 1
        for age in range(life):
            units, remainder = remainder % base, remainder // base
            counted = min(units, quota)
            quota -= counted
            left = units - counted if fifo else counted
            if age == 0:
                waste = left
            else:
                next_state, place = next_state + left * place, place * base
        lost, held = max(demand - stock, 0), max(stock - demand, 0) - waste
        cost = lost_sale_cost * lost + waste_cost * waste + holding_cost * held
        return next_state + order * newest, -(cost + order_cost * order), False

    return step


def _in_whole_units(demand: Any) -> Any:
    """The demand distribution rounded to whole units, with a tail of 10⁻¹² put on the largest."""
    if hasattr(demand, "cdf"):
        edges = np.arange(100_000) + 0.5
        highest = (getattr(demand, "ppf", None) or demand.icdf)(1 - 1e-12)
        edges = edges[: int(min(highest, len(edges))) + 1]
        if not demand.cdf(edges[-1] + 1) > 1 - 1e-9:
            raise ModelError("demand must have valid parameters and stay below 100,000 units.")
        masses = np.diff(demand.cdf(edges), prepend=0, append=1)
        units = np.arange(len(masses))
    else:
        units, masses = np.unique(np.floor(demand + 0.5), return_counts=True)
    return stats.rv_discrete(values=(units[masses > 0], masses[masses > 0] / masses.sum()))
