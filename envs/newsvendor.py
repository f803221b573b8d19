"""The paper's truncated newsvendor."""

from typing import Any

from edp_gym.adapters.to_env.model_env import NewsvendorEnv, require_no_rendering
from edp_gym.inventory.distributions import as_distribution
from edp_gym.models.newsvendor import NewsvendorModel


class Newsvendor(NewsvendorEnv):
    """Order a continuous amount before each period's demand. Unmet demand is backlogged.

    ## Spaces
    The observation is the inventory level x, from `min_level` to `max_level`. The action is the
    order q, from 0 to their difference. The next level is x + q − demand, clipped to the limits.

    ## Rewards
    Minus `order_cost`·q + max(`holding_cost`·x, −`backorder_cost`·x).

    ## Start and end
    The level starts at 0, or at the limit nearest to it. Episodes never terminate, and are
    truncated at 200 steps.

    ## Arguments
    - `order_cost`, `holding_cost`, `backorder_cost`: each for one unit.
    - `min_level`, `max_level`: backlog below the first is forgiven, and stock above the second
      is lost.
    - `demand`: a SciPy distribution, a string such as "gamma(4, scale=2.5)", observed
      demands, or a file for `read_demand`. By default uniform on [0, 20].
    """

    def __init__(
        self,
        order_cost: float = 1.0,
        holding_cost: float = 0.5,
        backorder_cost: float = 4.0,
        min_level: float = -40.0,
        max_level: float = 60.0,
        demand: Any = "uniform(0, 20)",
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        problem = NewsvendorModel(order_cost, holding_cost, backorder_cost, min_level, max_level)
        super().__init__(problem, as_distribution(demand))
