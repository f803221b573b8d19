"""What a plan needs of an ordering policy, and how any policy is played."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.terms import Shelf, Terms

# From stocks, and rows of what is due, to orders.
Rule: TypeAlias = Callable[[Floats, Floats], Floats]
_PATHS, _STEPS, _WARM_UP = 400, 2500, 500


class SteadyState(NamedTuple):
    """The mean cost of a period, and the share of demand that is met at once from stock."""

    cost: float
    fill_rate: float


class Ledger(NamedTuple):
    """By period and path. `gained` is by path: the rise of the stock with all that is on order."""

    buying: Floats
    closing: Floats
    met: Floats
    gained: Floats


def play(rule: Rule, terms: Terms, shelf: Shelf, demands: Floats) -> Ledger:
    """`demands` are by period and path."""
    (periods, paths), waiting, lead = demands.shape, len(shelf.due), terms.lead_time
    low, high = terms.limits if not terms.lost_sales else (0.0, None)
    orders, ready = np.empty((waiting + periods, paths)), np.empty(demands.shape)
    stock, orders[:waiting] = np.full(paths, shelf.stock), shelf.due[:, None]
    for t, demand in enumerate(demands):
        orders[waiting + t] = rule(stock, orders[t : waiting + t].T)
        ready[t] = stock if lead else stock + orders[t]
        stock = ready[t] - demand
        if low is not None or high is not None:
            stock = stock.clip(low, high)
        if lead:
            stock += orders[t]
    left = np.clip(ready - demands, low, high) if terms.has_limits else ready - demands
    gained = stock + orders[periods:].sum(axis=0) - shelf.position
    met = np.minimum(ready, demands).clip(0)
    return Ledger(terms.buying_cost(orders[waiting:]), terms.closing_cost(left), met, gained)


class OrderingPolicy(ABC):
    """Its scores are simulated, unless a subclass knows them.

    Attributes:
        method: how it was found, in a sentence.
        reorder_point, order_up_to: where it has that form, for the stock with all that is on order.
        largest_due: the largest order on its way that it knows what to do about.
    """

    method: str
    reorder_point: float | None = None
    order_up_to: float | None = None
    largest_due = np.inf

    def __init__(self, demand: Demand, terms: Terms) -> None:
        self.demand, self.terms = demand, terms

    @abstractmethod
    def __call__(self, stock: Floats, due: Floats) -> Floats: ...

    def __str__(self) -> str:
        if self.order_up_to is None or self.reorder_point is None:
            return "Never order."
        held = "stock plus orders on their way" if self.terms.lead_time > 1 else "stock"
        if self.terms.fixed_cost:
            return (
                f"When {held} is at or below {figure(self.reorder_point)}, order up to "
                f"{figure(self.order_up_to)}."
            )
        counting = f", counting {held}" if self.terms.lead_time > 1 else ""
        return f"Order up to {figure(self.order_up_to)}{counting}."

    def order(self, shelf: Shelf) -> float:
        return float(self(np.array([shelf.stock]), shelf.due[None])[0])

    def interval(self) -> tuple[float, float] | None:
        """How far the order-up-to level could move with another history of the same length."""
        return None

    def cost_curve(self, stocks: Floats, due: Floats) -> Floats | None:
        """The discounted cost from each stock, if that is known without simulating."""
        return None

    def expected_cost(self, shelf: Shelf) -> float:
        if (known := self.cost_curve(np.array([shelf.stock]), shelf.due)) is not None:
            return float(known[0])
        gamma, ledger = self.terms.gamma, self._simulated(shelf)[0]
        costs = (ledger.buying + gamma * ledger.closing).mean(axis=1)
        later = gamma**_STEPS / (1 - gamma) * costs[_WARM_UP:].mean()
        return float(
            self.terms.closing_cost(shelf.stock) + gamma ** np.arange(_STEPS) @ costs + later
        )

    def long_run(self) -> SteadyState:
        low, high = self.terms.limits
        start = float(np.clip(0.0, low, high)) if self.terms.has_limits else 0.0
        (buying, closing, met, _), demands = self._simulated(self.terms.shelf(start))
        late = slice(_WARM_UP, None)
        fill_rate = met[late].sum() / demands[late].sum()
        return SteadyState(float((buying + closing)[late].mean()), float(fill_rate))

    def _simulated(self, shelf: Shelf) -> tuple[Ledger, Floats]:
        """Each demand of the history is used equally often, so a rare large one adds no noise."""
        rng, history = np.random.default_rng(0), self.demand.history
        parts = [
            rng.permutation(np.resize(rng.permutation(history), steps * _PATHS))
            for steps in (_WARM_UP, _STEPS - _WARM_UP)
        ]
        demands = np.concatenate(parts).reshape(_STEPS, _PATHS)
        return play(self, self.terms, shelf, demands), demands


def figure(number: float) -> str:
    """Six digits, or all those of a large whole number."""
    return f"{number:,.0f}" if abs(number) >= 1e5 else f"{number + 0:,.6g}"
