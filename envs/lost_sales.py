"""Lost sales with a lead time, after Zipkin (2008)."""

from typing import Any

from edp_gym import validation
from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.models.problems.problem import Problem
from edp_gym.runtime.rng.distributions import POISSON, Distribution, quantile


def lost_sales(lead_time: int, penalty: float, mean_demand: float) -> Problem:
    # No optimal policy orders past these (Morton, 1971).
    fractile = penalty / (penalty + 1)
    largest_order = int(quantile(Distribution(POISSON, mean_demand, 0), fractile))
    largest_position = int(
        quantile(Distribution(POISSON, mean_demand * (lead_time + 1), 0), fractile)
    )

    def step(state: Any, order: int, rng: Any) -> Any:
        demand = rng.poisson(mean_demand)
        left, lost = max(state.stock - demand, 0), max(demand - state.stock, 0)
        due = (*state.pipeline, order)
        return (min(left + due[0], largest_position), due[1:]), -(left + penalty * lost)

    def feasible(state: Any, order: int) -> bool:
        return order == 0 or state.stock + sum(state.pipeline) + order <= largest_position

    orders = range(largest_order + 1)
    states = {"stock": range(largest_position + 1), "pipeline": [orders] * (lead_time - 1)}
    return Problem(step, states, orders, start=(0, (0,) * (lead_time - 1)), feasible=feasible)


class LostSales(ProblemEnv):
    """Order a product whose unmet demand is lost. An order is in stock `lead_time` periods later.

    ## Spaces
    The observation is the `stock` after this period's delivery, and then the `pipeline` of
    `lead_time` − 1 orders, the next to arrive first. The action is the order.

    ## Rewards
    Demand is Poisson. A period costs 1 for each unit left, and `penalty` for each unit lost.

    ## Start and end
    The stock and the pipeline start empty. Episodes are truncated at 200 steps.

    ## Arguments
    `lead_time`, `penalty` and `mean_demand`.
    """

    def __init__(
        self,
        lead_time: int = 2,
        penalty: float = 4.0,
        mean_demand: float = 5.0,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        super().__init__(
            lost_sales(
                validation.at_most("lead_time", lead_time, 100),
                validation.positive("penalty", penalty),
                validation.positive("mean_demand", mean_demand),
            )
        )
