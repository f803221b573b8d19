"""Policies under lost sales, from a `Problem` whose state is the stock and the pipeline."""

import functools
import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from edp_gym.agents import FittedEVI
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.average import Average
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.sampled import first_above
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.policy import OrderingPolicy, SteadyState, format_number
from edp_gym.inventory.terms import InventoryState, Terms
from edp_gym.models.problems.model import ProblemModel
from edp_gym.models.problems.problem import Problem

# The transitions that can be enumerated in seconds, and the orders that a network can tell apart.
_MOST_TRANSITIONS, _FITTED_ORDERS = 3e7, 40
# Lots as shares of the demand's spread. They add about 0.01% and 2% to its variance.
_FINEST, _COARSEST = 1 / 40, 1 / 3
_MOST_BANDS, _SIMULATED_EXCESS = 6, 300


class Lots(NamedTuple):
    """A lot `size`, and caps in lots on an order, the inventory position and a pipeline order."""

    size: float
    order: int
    position: int
    pipeline: int


def with_lost_sales(demand: Demand, terms: Terms, largest_order: float = 0.0) -> OrderingPolicy:
    """Solve exactly in the smallest lots that fit, or by `FittedEVI` if those are too coarse.

    `largest_order` is the largest in today's pipeline, which the states cover if they can.
    """
    # Without a fixed cost, no best policy orders past these (Morton, 1971).
    ratio = terms.backorder_cost / (terms.backorder_cost + terms.holding_cost or 1)
    order, position = (demand.quantile(periods, ratio) for periods in (1, terms.lead_time + 1))
    # No unit is worth holding for longer than its sale would pay for.
    lasting = demand.mean * max(terms.underage_cost, 0) / (terms.overage_cost or 1)
    for batches in (1.5, 3, 6):
        top = max(position + batches * min(terms.eoq(demand.mean), lasting), demand.mean)
        caps = top if terms.fixed_cost else order, top
        spread = max(np.minimum(demand.history, top).std(), 0.02 * position, 0.02 * demand.mean)
        sizes = [demand.step(top, int(most)) for most in np.geomspace(4000, 4, 60)]
        sizes = [size for size in sizes if size == demand.resolution or size >= _FINEST * spread]
        fine = [
            _lots(size, *caps)
            for size in sizes
            if size <= max(_COARSEST * spread, demand.resolution)
        ]
        if not (lots := next((unit for unit in fine if _fits(demand, terms, unit)), None)):
            return FittedLostSales(
                demand, terms, _lots(demand.step(caps[0], _FITTED_ORDERS), *caps)
            )
        needed = round(largest_order / lots.size)
        wider = lots._replace(pipeline=int(np.clip(needed, lots.pipeline, lots.position)))
        policy = ExactLostSales(demand, terms, wider if _fits(demand, terms, wider) else lots)
        if not (terms.fixed_cost and policy.reaches_cap):
            break
    return policy


def _lots(size: float, order: float, position: float) -> Lots:
    most, in_all = (max(math.ceil(cap / size - 1e-9), 1) for cap in (order, position))
    return Lots(size, most, in_all, most)


def _fits(demand: Demand, terms: Terms, lots: Lots) -> bool:
    waiting = max(terms.lead_time - 1, 0)
    states = (lots.position + 1) * (lots.pipeline + 1) ** waiting
    if states * (lots.order + 1) > _MOST_TRANSITIONS:
        return False
    ways = np.ones(lots.position + 1)  # of making up each position, from the stock and the orders
    for most in [lots.pipeline] * waiting + [lots.order]:
        ways = np.convolve(ways, np.ones(most + 1))[: lots.position + 1]
    demands = np.count_nonzero(demand.masses(lots.size, lots.position + 1))
    return bool((ways.sum() + states) * demands <= _MOST_TRANSITIONS)


def problem_of(demand: Demand, terms: Terms, lots: Lots, **start: Any) -> Problem:
    """The lost-sales MDP. Demand beyond the largest position is always lost, so is left out."""
    masses = demand.masses(lots.size, (largest := lots.position) + 1)
    demands, cdf = np.flatnonzero(masses), np.cumsum(masses[masses > 0])
    fixed, price, at_once = terms.fixed_cost, lots.size * terms.order_cost, terms.lead_time == 0
    holding, penalty = (
        lots.size * terms.gamma * np.array([terms.holding_cost, terms.backorder_cost])
    )

    def step(state: Any, order: int, rng: Any) -> Any:
        wanted = demands[first_above(cdf, 0, len(cdf), rng.random())]
        spare = state.stock + at_once * order - wanted
        cost = fixed * (order > 0) + price * order + max(holding * spare, -penalty * spare)
        pipeline = (*state.pipeline, (1 - at_once) * order)
        return (min(max(spare, 0) + pipeline[0], largest), pipeline[1:]), -cost

    def feasible(state: Any, order: int) -> bool:
        return order == 0 or state.stock + sum(state.pipeline) + order <= largest

    orders = range(lots.order + 1)
    states = {
        "stock": range(largest + 1),
        "pipeline": [range(lots.pipeline + 1)] * max(terms.lead_time - 1, 0),
    }
    return Problem(step, states, orders, feasible=feasible, **start)


class _LostSalesPolicy(OrderingPolicy):
    def __init__(self, demand: Demand, terms: Terms, lots: Lots) -> None:
        super().__init__(demand, terms)
        self._lots = lots
        self.max_pipeline_order = (
            lots.size * (lots.pipeline + 0.5) if lots.pipeline < lots.position else math.inf
        )
        self._in_lots = f", in lots of {format_number(lots.size)}" * (
            lots.size != demand.resolution
        )

    def __call__(self, stock: Floats, pipeline: Floats) -> Floats:
        """The orders to place. The part of a pipeline order above the cap counts as stock."""
        size, _, position, largest = self._lots
        if self.order_up_to is not None and self.reorder_point is not None:
            held = stock + pipeline.sum(axis=1)
            wanted = held <= (self.reorder_point if self.terms.fixed_cost else self.order_up_to)
            return np.asarray(np.where(wanted, self.order_up_to - held, 0))
        lots = np.minimum(np.round(pipeline / size), largest)
        held = np.round((stock + pipeline.sum(axis=1)) / size) - lots.sum(axis=1)
        states = np.column_stack([held.clip(0, position), lots]).astype(np.int64)
        return np.asarray(size * self._orders(states))

    @abstractmethod
    def _orders(self, states: Ints) -> Any: ...

    def expected_cost(self, shelf: InventoryState) -> float:
        """The discounted cost. Stock that would outlast a simulation falls at the mean rate."""
        terms, mean = self.terms, self.demand.mean
        idle = int((shelf.stock - self._lots.size * self._lots.position) / mean) - _SIMULATED_EXCESS
        if idle <= 0:
            return super().expected_cost(shelf)
        times = np.arange(min(idle, terms.criterion.steps() * 4))
        holding = terms.holding_cost * terms.gamma**times @ (shelf.position - mean * times)
        later = super().expected_cost(terms.shelf(shelf.position - mean * idle))
        return float(holding + terms.gamma**idle * later)

    def __str__(self) -> str:
        stocks: Floats = np.arange(self._lots.position + 1, dtype=float) * self._lots.size
        orders = self(stocks, np.zeros((len(stocks), max(self.terms.lead_time - 1, 0))))
        if self.order_up_to is not None or not orders.any():
            return super().__str__()
        last = np.flatnonzero(orders)[-1]
        shown = np.unique(np.linspace(0, last, _MOST_BANDS).round().astype(int)).tolist()
        examples = ", ".join(
            f"{format_number(orders[k])} at {format_number(stocks[k])}" for k in shown
        )
        depends = "The order depends on the stock"
        if self.terms.lead_time > 1:
            depends += " and on when each order is due. With none due, it is"
        else:
            depends += ". It is"
        return (
            f"{depends} {examples.replace(' at ', ' at a stock of ', 1)}, and nothing above that."
        )


class ExactLostSales(_LostSalesPolicy):
    def __init__(self, demand: Demand, terms: Terms, lots: Lots) -> None:
        super().__init__(demand, terms, lots)
        model = ProblemModel(problem_of(demand, terms, lots), one_off=True)
        table = model.expectation()
        size = terms.purchase_cost(demand.mean) + terms.closing_cost(-demand.mean) or 1
        policy = terms.criterion.optimise(table, 1e-9 * size / terms.criterion.per_step(1.0)).policy
        self._states, self._moves = model.states, table.enumerated_chain(policy).moves
        self._policy, self._rows = policy, model.states.rows(np.arange(model.n_states))
        self.method = f"Solved exactly over {model.n_states:,} states{self._in_lots}."
        self.method += " Its costs are simulated." * bool(self._in_lots)
        positions = self._rows.sum(axis=1)
        reached = (positions + policy)[policy > 0]
        self.reaches_cap = bool((reached == lots.position).any())
        if len(set(reached)) == 1 and (positions[policy > 0].max() < positions[policy == 0].min()):
            self.reorder_point = float(lots.size * positions[policy > 0].max())
            self.order_up_to = float(lots.size * reached[0])
            if not terms.fixed_cost:
                self.reorder_point = self.order_up_to - (demand.resolution == 1)

    def _orders(self, states: Ints) -> Any:
        return self._policy[self._states.indices(states)]

    @functools.cached_property
    def _by_state(self) -> tuple[Floats, Floats, Floats]:
        """By state: the purchase cost, the holding and shortage cost, and the demand met."""
        terms, size, distribution = self.terms, self._lots.size, self.demand.total_over(1, math.inf)
        ready = size * (self._rows[:, 0] + self._policy * (terms.lead_time == 0))
        met = ready - (left := distribution.expected_leftover(ready))
        closing = terms.holding_cost * left + terms.backorder_cost * (distribution.mean - met)
        return terms.purchase_cost(size * self._policy), closing, met

    def _total(self, criterion: Criterion, amounts: Floats) -> Floats:
        chain = MatrixExpectation.from_sparse(
            self._moves, amounts, np.ones((len(amounts), 1), bool)
        )
        return criterion.evaluate(chain, 0 * self._policy, 1e-9 * (amounts.max() or 1)).scores

    def long_run(self) -> SteadyState:
        if self._in_lots:
            return super().long_run()
        purchases, closing, met = self._by_state
        cost, sold = (
            float(self._total(Average(), rewards)[0]) for rewards in (purchases + closing, met)
        )
        return SteadyState(cost, float(np.clip(sold / self.demand.mean, 0, 1)))

    def cost_curve(self, stocks: Floats, pipeline: Floats) -> Floats | None:
        size, _, position, largest = self._lots
        rows = np.column_stack([stocks, np.tile(pipeline, (len(stocks), 1))]) / size
        covered = np.allclose(rows, rows := rows.round()) and (rows[:, 1:] <= largest).all()
        if self._in_lots or not covered or rows.sum(axis=1).max() > position:
            return None
        terms, (purchases, closing, _) = self.terms, self._by_state
        values = self._total(terms.criterion, purchases + terms.gamma * closing)
        return np.asarray(
            terms.closing_cost(stocks) + values[self._states.indices(rows.astype(int))]
        )


class FittedLostSales(_LostSalesPolicy):
    def __init__(self, demand: Demand, terms: Terms, lots: Lots) -> None:
        super().__init__(demand, terms, lots)
        empty = 0, (0,) * max(terms.lead_time - 1, 0)
        criterion = terms.criterion
        problem = problem_of(demand, terms, lots, start=empty)
        self._agent = FittedEVI(problem, gamma=criterion.gamma, seed=0, **criterion.keywords)
        self._agent.learn(progress_bar=True)
        self.method = (
            f"Fitted by FittedEVI{self._in_lots}, since the states are too many to enumerate. It "
            "may fall short of the best policy, and its costs are simulated."
        )

    def _orders(self, states: Ints) -> Any:
        return self._agent.actions_at(states.astype(float))[:, 0]
