"""Optimal policies under backorders, by the inventory position: net stock plus the pipeline.

From a position y after ordering, the stock closes at y − D once the lead time is over, where D is
the lead-time demand, of lead time + 1 periods. With purchases charged on demand, a period costs

    G(y) = (1 − γ)·c·y + γ·c·E[demand] + γ^(lead time + 1) · E max(h·(y − D), b·(D − y)).

Without a fixed cost it is best to order up to the least minimiser of G (Veinott, 1965). With one,
it is best to order up to some S when at or below some s (Scarf, 1960).
"""

import functools
import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.average import Average
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators.expectation import SMALL_CHAIN, Chain, Expectation, PairTable
from edp_gym.inventory.demand import Demand, DemandDistribution
from edp_gym.inventory.policy import OrderingPolicy, SteadyState, format_number
from edp_gym.inventory.terms import Terms

# The Bellman operators under backorders, where the state is the inventory position. As a `Problem`,
# each product would be compiled and would enumerate states × orders × demands. Here a backup is one
# convolution and one running maximum, and the criteria do the solving.


class InventoryPositions(Expectation):
    """The MDP on a grid of inventory positions. State k is level k; action j ≥ k orders up to j.

    The lowest level stands for all those below it too, so there an order is forced.

    Args:
        costs: by level, of a period that starts there once the order is placed.
        masses: of a period's demand, in steps between levels.
    """

    can_terminate = False

    def __init__(self, costs: Floats, fixed_cost: float, masses: Floats) -> None:
        self._costs, self._fixed_cost, self._masses = costs, fixed_cost, masses
        self._states = np.arange(len(costs))
        self.feasible = np.broadcast_to(True, (len(costs), len(costs)))  # `_upward` narrows it

    @property
    def _upward(self) -> Bools:
        return self._states >= np.maximum(self._states, 1)[:, None]

    def expected(self, values: Floats) -> Floats:
        """The expected next value, for each level after ordering."""
        lowest = values[0]
        return np.asarray(np.convolve(values - lowest, self._masses)[: len(values)] + lowest)

    def rewards(self, states: Ints, targets: Ints) -> Floats:
        return np.asarray(-self._costs[targets] - self._fixed_cost * (targets != states))

    def action_values(self, values: Floats, gamma: float) -> Floats:
        q = self.rewards(self._states[:, None], self._states) + gamma * self.expected(values)
        return np.where(self._upward, q, -np.inf)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        kept = gamma * self.expected(values) - self._costs
        kept[0] = -np.inf
        best = np.maximum.accumulate(kept[::-1])[::-1]
        targets = np.minimum.accumulate(np.where(kept == best, self._states, len(kept))[::-1])[::-1]
        ordered = best - self._fixed_cost
        return np.maximum(kept, ordered), np.where(ordered > kept, targets, self._states)

    def moves(self, targets: Ints) -> Any:
        demands = np.flatnonzero(self._masses)
        following = (targets[:, None] - demands).clip(0).ravel()
        pointers = len(demands) * np.arange(len(targets) + 1)
        weights = np.tile(self._masses[demands], len(targets))
        return sparse.csr_array((weights, following, pointers), (len(targets), len(self._states)))

    def enumerated(self, allowed: Bools) -> PairTable:
        states, targets = np.nonzero(allowed := allowed & self._upward)
        return PairTable.of(allowed, self.rewards(states, targets), self.moves(targets))

    def chain(self, policy: Ints) -> Chain:
        return _PositionChain(self, policy, int(np.count_nonzero(self._masses)))


class _PositionChain(Chain):
    def __init__(self, positions: InventoryPositions, policy: Ints, demands: int) -> None:
        self._positions, self._policy, self.entries = positions, policy, len(policy) * demands
        self._rewards = positions.rewards(np.arange(len(policy)), policy)

    def backup(self, values: Floats, gamma: float) -> Floats:
        return self._rewards + gamma * self._positions.expected(values)[self._policy]

    def moves(self) -> Any:
        return self._moves

    @functools.cached_property
    def _moves(self) -> Any:
        moves = self._positions.moves(self._policy)
        moves.sum_duplicates()
        return moves if len(self._policy) > SMALL_CHAIN else moves.toarray()


# The range of the grid's size, and the cap on levels × distinct demands, which is a sweep's work.
# Larger values give finer (s, S) and a slower search.
_LEVELS, _FEWEST_LEVELS, _ENTRIES = 4000, 250, 60_000
_PRECISION = 1e-8


def with_backorders(demand: Demand, terms: Terms) -> OrderingPolicy:
    if not terms.critical_ratio:
        return NeverOrder(demand, terms)
    level = demand.quantile(terms.lead_time + 1, terms.critical_ratio)
    if not terms.fixed_cost:
        return OrderUpTo(demand, terms, level - (demand.resolution == 1), level, 0.0)
    # A first guess at the least cost of a period, which is at most a fixed cost above G's least.
    cycling = terms.eoq(demand.mean) * terms.overage_cost * math.sqrt(terms.critical_ratio)
    least = float(_period_costs(demand, terms, np.array([level]))[0])
    cost_bound = least + min(
        terms.fixed_cost, 1.2 * cycling + terms.overage_cost * demand.resolution
    )
    # The best policy visits no level where G is above its cost (Zheng and Federgruen, 1991).
    while (
        best := _search(demand, terms, level, *_search_range(demand, terms, level, cost_bound))
    ).cost > cost_bound:
        cost_bound = best.cost + 0.01 * (best.cost - least)
    # Under discounting that range can be far wider than the policy's own.
    while best.step > 1.5 * demand.resolution:
        low, high = best.low - best.step, best.high + 3 * best.step + (best.high - best.low) / 10
        if _step(demand, high - low) > 0.7 * best.step:
            return OrderUpTo(
                demand, terms, _refined_reorder_point(demand, terms, best), best.high, best.step
            )
        best = _search(demand, terms, level, low, high)
    return OrderUpTo(demand, terms, best.low, best.high, best.step)


class _SearchResult(NamedTuple):
    """An (s, S) policy as `low` and `high`, the grid's step, and the cost per period."""

    low: float
    high: float
    step: float
    cost: float


def _search(demand: Demand, terms: Terms, level: float, low: float, high: float) -> _SearchResult:
    levels = _lattice(level, low, high, step := _step(demand, high - low))
    costs, fixed_cost = _period_costs(demand, terms, levels), terms.fixed_cost
    extra = costs - costs.min()
    best = terms.criterion.optimise(
        InventoryPositions(extra, fixed_cost, demand.masses(step, len(levels))),
        _tolerance(terms.criterion, min(fixed_cost, extra[-1])),
        _deterministic_values(extra * step / demand.mean, fixed_cost),
    )
    first_kept = np.argmax(best.policy == np.arange(len(levels)))
    cost = costs.min() - terms.criterion.per_step(best.scores[0])
    return _SearchResult(levels[first_kept - 1], levels[best.policy[0]], step, cost)


def _refined_reorder_point(demand: Demand, terms: Terms, best: _SearchResult) -> float:
    """The reorder point within one grid step: the last level where G exceeds the policy's cost."""
    levels = np.arange(best.low, best.low + best.step, demand.step(best.step, 1000))
    return float(levels[_period_costs(demand, terms, levels) > best.cost].max(initial=best.low))


def _deterministic_values(costs: Floats, fixed_cost: float) -> Floats:
    """Relative values under deterministic demand, with these `costs` for passing each level."""
    cheapest = np.sort(costs)
    mean = ((fixed_cost + np.cumsum(cheapest)) / np.arange(1, len(costs) + 1)).min()
    kept = np.maximum.accumulate(costs <= mean)
    return np.asarray(np.cumsum((mean - costs) * kept))


def _tolerance(criterion: Any, size: float) -> float:
    return _PRECISION * (size or 1) / float(criterion.per_step(1.0))


def _closing_costs(distribution: DemandDistribution, terms: Terms, levels: Floats) -> Floats:
    spread = terms.holding_cost + terms.backorder_cost
    return np.asarray(
        spread * distribution.expected_leftover(levels)
        + terms.backorder_cost * (distribution.mean - levels)
    )


def _period_costs(demand: Demand, terms: Terms, levels: Floats) -> Floats:
    """G(y), the expected one-period cost at each inventory position y after ordering."""
    closing = _closing_costs(demand.total_over(terms.lead_time + 1, levels.max()), terms, levels)
    purchases = terms.interest * levels + terms.gamma * terms.order_cost * demand.mean
    return purchases + terms.lead_time_discount * closing


def _search_range(
    demand: Demand, terms: Terms, level: float, cost_bound: float
) -> tuple[float, float]:
    """The levels just past where G exceeds `cost_bound`, on either side of `level`."""
    mean = (terms.lead_time + 1) * demand.mean
    room = cost_bound - terms.interest * mean - terms.gamma * terms.order_cost * demand.mean
    low, high = mean - room / terms.underage_cost, mean + room / terms.overage_cost  # asymptotes
    for _ in range(6):
        grid = np.union1d(np.linspace(low, high, 1000), level)
        inside = np.flatnonzero(
            (_period_costs(demand, terms, grid) <= cost_bound) | (grid == level)
        )
        low, high = grid[np.clip([inside[0] - 1, inside[-1] + 1], 0, len(grid) - 1)]
        if len(inside) > 20 or high - low <= demand.resolution:
            break
    return low, high


def _step(demand: Demand, span: float) -> float:
    """The grid step: the demand's resolution, or coarser if that makes too much work."""
    most, step = _LEVELS, demand.step(span, _LEVELS)
    while most > _FEWEST_LEVELS:
        if span / step * np.count_nonzero(demand.masses(step, most)) <= _ENTRIES:
            break
        step = demand.step(span, most := most // 2)
    return step


def _lattice(anchor: float, low: float, high: float, step: float) -> Floats:
    below, above = math.ceil((anchor - low) / step - 1e-9), math.ceil((high - anchor) / step)
    return anchor + step * np.arange(-max(below, 1), max(above, 0) + 1)


class _BackorderPolicy(OrderingPolicy):
    def cost_curve(self, stocks: Floats, pipeline: Floats) -> Floats:
        """The discounted cost from each stock. No policy affects the costs within the lead time."""
        terms, arrived = self.terms, stocks + np.append(0, np.cumsum(pipeline))[:, None]
        total = terms.closing_cost(stocks) + self._from_position(arrived[-1])
        for t, levels in enumerate(arrived[: terms.lead_time], start=1):
            total += terms.gamma**t * _closing_costs(
                self.demand.total_over(t, levels.max()), terms, levels
            )
        return np.asarray(total)

    @abstractmethod
    def _from_position(self, positions: Floats) -> Floats: ...

    def _total(
        self, criterion: Criterion, levels: Floats, costs: Floats, fixed_cost: float
    ) -> Floats:
        """The expected cost from each level, if `costs` is paid at the level after each order."""
        targets = np.searchsorted(levels, self._targets(levels) - 1e-6 * (levels[1] - levels[0]))
        table = InventoryPositions(
            costs, fixed_cost, self.demand.masses(levels[1] - levels[0], len(levels))
        )
        size = float(np.abs(costs).max()) + fixed_cost
        return -criterion.evaluate(table, targets, _tolerance(criterion, size)).scores

    def _targets(self, levels: Floats) -> Floats:
        return levels


class OrderUpTo(_BackorderPolicy):
    """A base-stock or (s, S) policy. `step` is that of the search grid, or 0 if there was none."""

    reorder_point: float
    order_up_to: float

    def __init__(self, demand: Demand, terms: Terms, low: float, high: float, step: float) -> None:
        super().__init__(demand, terms)
        self.reorder_point, self.order_up_to = (
            round(float(level), 6) if demand.resolution else float(level) for level in (low, high)
        )
        self._step, self._trigger = step, low + 1e-6 * step if step else high
        self.method = "Solved exactly for the observed demands."
        if step > 1.5 * demand.resolution:
            self.method = (
                f"Solved exactly for the observed demands, in steps of {format_number(step)}."
            )

    def __call__(self, stock: Floats, pipeline: Floats) -> Floats:
        position = stock + pipeline.sum(axis=1) if pipeline.size else stock
        return np.where(position <= self._trigger, self.order_up_to - position, 0.0)

    def orders_along(self, position: float, demands: Floats) -> Floats:
        orders, trigger = [], float(self._trigger)
        for demand in demands.tolist():
            orders.append(self.order_up_to - position if position <= trigger else 0.0)
            position += orders[-1] - demand
        return np.array(orders)

    def _targets(self, levels: Floats) -> Floats:
        return np.where(levels <= self._trigger, self.order_up_to, levels)

    def _levels(self, top: float) -> Floats:
        step = self._step
        if top > self.order_up_to or not step:
            coarser = _step(self.demand, max(top, self.order_up_to) - self._trigger)
            step = step * math.ceil(coarser / step - 1e-9) if step else coarser
        return _lattice(self.order_up_to, self._trigger - 1e-6 * self._step, top, step)

    def interval(self) -> tuple[float, float] | None:
        periods, share = self.terms.lead_time + 1, self.terms.critical_ratio
        return None if self.terms.fixed_cost else self.demand.interval(periods, share)

    def long_run(self) -> SteadyState:
        demand, terms, levels = self.demand, self.terms, self._levels(self.order_up_to)
        before, after = (demand.total_over(terms.lead_time + k, levels[-1]) for k in (0, 1))
        costs, met = (
            _closing_costs(after, terms, levels),
            before.expected_leftover(levels) - after.expected_leftover(levels),
        )
        if terms.fixed_cost:
            costs = self._total(Average(), levels, costs, terms.fixed_cost)
            met = self._total(Average(), levels, met, 0.0)
        cost = terms.order_cost * demand.mean + max(float(costs[-1]), 0)
        return SteadyState(cost, min(float(met[-1]) / demand.mean, 1.0))

    def _from_position(self, positions: Floats) -> Floats:
        terms, levels = self.terms, self._levels(positions.max())
        costs = _period_costs(self.demand, terms, levels)
        values = self._total(terms.criterion, levels, costs, terms.fixed_cost)
        ahead = np.where(
            positions <= self._trigger, values[0], np.interp(positions, levels, values)
        )
        return np.asarray(ahead - terms.order_cost * positions)


class NeverOrder(_BackorderPolicy):
    method = "No order can pay for itself."

    def __call__(self, stock: Floats, pipeline: Floats) -> Floats:
        return np.zeros(len(stock))

    def long_run(self) -> SteadyState:
        return SteadyState(math.inf if self.terms.backorder_cost else 0.0, 0.0)

    def _from_position(self, positions: Floats) -> Floats:
        """The cost if all demand were backordered, corrected for as long as the stock lasts."""
        terms, demand, top = self.terms, self.demand, max(positions.max(), 0)
        distribution, levels = (
            demand.total_over(terms.lead_time + 1, top),
            _lattice(0, 0, top, _step(demand, top)),
        )
        left = np.interp(
            positions,
            levels,
            self._total(terms.criterion, levels, distribution.expected_leftover(levels), 0),
        )
        owed = (distribution.mean - positions + terms.gamma * demand.mean / (1 - terms.gamma)) / (
            1 - terms.gamma
        )
        spread = terms.holding_cost + terms.backorder_cost
        return np.asarray(terms.lead_time_discount * (terms.backorder_cost * owed + spread * left))
