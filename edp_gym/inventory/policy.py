"""The interface of an ordering policy, and its simulation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.terms import InventoryState, Terms

# From stocks, and their pipelines as rows, to orders.
Rule: TypeAlias = Callable[[Floats, Floats], Floats]
# More paths and steps lower the Monte Carlo error, and take longer.
_PATHS, _STEPS, _WARM_UP = 400, 2500, 500


class SteadyState(NamedTuple):
    """The mean cost of a period, and the share of demand that is met at once from stock."""

    cost: float
    fill_rate: float


class SamplePaths(NamedTuple):
    """Simulated costs and sales by period and path. `gained` is each path's rise in position."""

    purchases: Floats
    closing: Floats
    met: Floats
    gained: Floats


def simulate(rule: Rule, terms: Terms, shelf: InventoryState, demands: Floats) -> SamplePaths:
    """Simulate `rule` on `demands`, which are by period and path."""
    (periods, paths), waiting, lead = demands.shape, len(shelf.due), terms.lead_time
    low, high = terms.limits if not terms.lost_sales else (0.0, None)
    orders, ready = np.empty((waiting + periods, paths)), np.empty(demands.shape)
    stock, orders[:waiting] = np.full(paths, shelf.stock), shelf.due[:, None]
    clipped, placed = low is not None or high is not None, None
    if paths == 1 and not clipped and isinstance(rule, OrderingPolicy):
        placed = rule.orders_along(shelf.position, demands[:, 0])
    if placed is not None:
        orders[waiting:, 0] = placed
        after = stock + np.cumsum(orders[:periods] - demands, axis=0)
        ready, stock = after + demands - bool(lead) * orders[:periods], after[-1]
    else:
        for t, demand in enumerate(demands):
            orders[waiting + t] = rule(stock, orders[t : waiting + t].T)
            ready[t] = stock if lead else stock + orders[t]
            stock = (ready[t] - demand).clip(low, high) if clipped else ready[t] - demand
            if lead:
                stock += orders[t]
    left = np.clip(ready - demands, low, high) if terms.has_limits else ready - demands
    gained = stock + orders[periods:].sum(axis=0) - shelf.position
    met = np.minimum(ready, demands).clip(0)
    return SamplePaths(terms.purchase_cost(orders[waiting:]), terms.closing_cost(left), met, gained)


class OrderingPolicy(ABC):
    """An ordering policy. Its costs are simulated, unless a subclass computes them exactly.

    Attributes:
        method: how it was found, in a sentence.
        reorder_point, order_up_to: where it has that form, in terms of the inventory position.
        max_pipeline_order: the largest pipeline order that its states cover.
    """

    method: str
    reorder_point: float | None = None
    order_up_to: float | None = None
    max_pipeline_order = np.inf

    def __init__(self, demand: Demand, terms: Terms) -> None:
        self.demand, self.terms = demand, terms

    @abstractmethod
    def __call__(self, stock: Floats, pipeline: Floats) -> Floats: ...

    def __str__(self) -> str:
        if self.order_up_to is None or self.reorder_point is None:
            return "Never order."
        held = "the inventory position" if self.terms.lead_time > 1 else "stock"
        if self.terms.fixed_cost:
            return (
                f"When {held} is at or below {format_number(self.reorder_point)}, order up to "
                f"{format_number(self.order_up_to)}."
            )
        counting = ", in inventory position" if self.terms.lead_time > 1 else ""
        return f"Order up to {format_number(self.order_up_to)}{counting}."

    def order(self, shelf: InventoryState) -> float:
        return float(self(np.array([shelf.stock]), shelf.due[None])[0])

    def orders_along(self, position: float, demands: Floats) -> Floats | None:
        """The orders on one path with backorders, if the inventory position alone decides them."""
        return None

    def interval(self) -> tuple[float, float] | None:
        """A bootstrap confidence interval for the order-up-to level, if there is one."""
        return None

    def cost_curve(self, stocks: Floats, pipeline: Floats) -> Floats | None:
        """The discounted cost from each stock, if that is known without simulating."""
        return None

    def expected_cost(self, shelf: InventoryState) -> float:
        if (known := self.cost_curve(np.array([shelf.stock]), shelf.due)) is not None:
            return float(known[0])
        gamma, simulated = self.terms.gamma, self._simulated(shelf)[0]
        costs = (simulated.purchases + gamma * simulated.closing).mean(axis=1)
        later = gamma**_STEPS / (1 - gamma) * costs[_WARM_UP:].mean()
        return float(
            self.terms.closing_cost(shelf.stock) + gamma ** np.arange(_STEPS) @ costs + later
        )

    def long_run(self) -> SteadyState:
        low, high = self.terms.limits
        start = float(np.clip(0.0, low, high)) if self.terms.has_limits else 0.0
        (purchases, closing, met, _), demands = self._simulated(self.terms.shelf(start))
        late = slice(_WARM_UP, None)
        fill_rate = met[late].sum() / demands[late].sum()
        return SteadyState(float((purchases + closing)[late].mean()), float(fill_rate))

    def _simulated(self, shelf: InventoryState) -> tuple[SamplePaths, Floats]:
        """Simulate with stratified demands: each is used equally often, to cut the variance."""
        rng, history = np.random.default_rng(0), self.demand.history
        parts = [
            rng.permutation(np.resize(rng.permutation(history), steps * _PATHS))
            for steps in (_WARM_UP, _STEPS - _WARM_UP)
        ]
        demands = np.concatenate(parts).reshape(_STEPS, _PATHS)
        return simulate(self, self.terms, shelf, demands), demands


def format_number(number: float) -> str:
    """A number to six digits, or all those of a large whole number."""
    return f"{number:,.0f}" if abs(number) >= 1e5 else f"{number + 0:,.6g}"
