"""An inventory problem's parameters and state: costs, lead time, stock and pipeline."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.average import Average
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.errors import ModelError

_LONGEST_LEAD = 366


class InventoryState(NamedTuple):
    """The net stock after this period's delivery, and the pipeline `due` in later periods."""

    stock: float
    due: Floats

    @property
    def position(self) -> float:
        return self.stock + float(self.due.sum())


@dataclasses.dataclass(frozen=True)
class Terms:
    """The costs, lead time and criterion of an inventory problem.

    A period runs: order, receive the order of `lead_time` periods ago, and meet demand.
    Holding and shortage are paid on the closing stock. As in the paper, that is as the next period
    opens, so they are discounted once more than the order. `limits` are the paper's truncation.
    """

    order_cost: float
    holding_cost: float
    backorder_cost: float
    criterion: Discounted | Average
    fixed_cost: float = 0.0
    lead_time: int = 0
    lost_sales: bool = False
    limits: tuple[float | None, float | None] = (None, None)

    def __post_init__(self) -> None:
        for name in ("order_cost", "holding_cost", "backorder_cost", "fixed_cost"):
            validation.number(name, getattr(self, name), 0)
        validation.at_most("lead_time", self.lead_time, _LONGEST_LEAD, minimum=0)
        beyond = self.fixed_cost or self.lead_time or self.lost_sales or self.gamma == 1
        if beyond and self.has_limits:
            raise ModelError(
                "Level limits belong to the paper's model, which is discounted and has no lead "
                "time, fixed cost or lost sales. Leave --min-level and --max-level out."
            )
        if self.fixed_cost and self.critical_ratio == 1:
            raise ModelError(
                "With a fixed cost and nothing to pay for holding, a larger order is always "
                "better. Give a holding cost above 0."
            )

    @property
    def gamma(self) -> float:
        return self.criterion.gamma

    @property
    def has_limits(self) -> bool:
        return self.limits != (None, None)

    @property
    def interest(self) -> float:
        """The cost of buying a unit one period sooner."""
        return (1 - self.gamma) * self.order_cost

    @property
    def lead_time_discount(self) -> float:
        """The discount on the first closing stock that an order can change."""
        return float(self.gamma ** (self.lead_time + 1))

    @property
    def overage_cost(self) -> float:
        """The cost of a unit too many, discounted to when it is ordered."""
        return self.lead_time_discount * self.holding_cost + self.interest

    @property
    def underage_cost(self) -> float:
        """The cost of a unit too few. A backorder is bought later, and a lost sale never."""
        saved = self.order_cost if self.lost_sales else self.interest
        return self.lead_time_discount * self.backorder_cost - saved

    @property
    def critical_ratio(self) -> float:
        """The newsvendor's optimal probability of no stockout. It is 0 if ordering never pays."""
        short = self.underage_cost
        return short / (short + self.overage_cost) if short > 0 else 0.0

    def eoq(self, mean_demand: float) -> float:
        """The economic order quantity."""
        return math.sqrt(2 * self.fixed_cost * mean_demand / (self.overage_cost or 1))

    def closing_cost(self, stock: Any) -> Any:
        return np.maximum(self.holding_cost * stock, -self.backorder_cost * stock)

    def purchase_cost(self, order: Any) -> Any:
        return self.order_cost * order + self.fixed_cost * (order > 0)

    def shelf(self, stock: float = 0.0, on_order: Sequence[float] = ()) -> InventoryState:
        """The inventory state. `on_order` is the pipeline, oldest first, or a total to spread."""
        stock = validation.number("stock", stock, 0 if self.lost_sales else -math.inf)
        orders = np.array([validation.number("on_order", order, 0) for order in on_order])
        waiting = max(self.lead_time - 1, 0)
        if len(orders) <= 1 <= waiting:
            ends = np.linspace(0, orders.sum(), waiting + 1)
            return InventoryState(stock, np.diff(np.round(ends) if orders.sum() % 1 == 0 else ends))
        if len(orders) not in (waiting, waiting + 1):
            raise ModelError(
                f"--on-order has {len(orders)} numbers, and with a lead time of {self.lead_time} "
                f"there can be {waiting} orders still to come. Give their total, or one number for "
                "each, the next to arrive first."
            )
        arrived = len(orders) - waiting
        return InventoryState(stock + float(orders[:arrived].sum()), orders[arrived:])
