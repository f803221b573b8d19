"""From one series of demands to its plan."""

import dataclasses
from typing import NamedTuple

from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.inventory import patterns
from edp_gym.inventory.backorders import with_backorders
from edp_gym.inventory.backtest import Backtest, backtest
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.limits import WithinLimits
from edp_gym.inventory.lost_sales import with_lost_sales
from edp_gym.inventory.policy import OrderingPolicy, SteadyState
from edp_gym.inventory.terms import InventoryState, Terms
from edp_gym.models.newsvendor.model import NewsvendorModel

_FEW_VALUES = 12


class Plan(NamedTuple):
    """A policy, with what it costs.

    Attributes:
        expected_cost: discounted, from `shelf`. None under average cost.
        interval: for the order-up-to level.
        limits: the user's, or else a range of levels that the policy stays well within.
        backtest: or the reason that there is none.
    """

    policy: OrderingPolicy
    shelf: InventoryState
    order_now: float
    expected_cost: float | None
    long_run: SteadyState
    interval: tuple[float, float] | None
    limits: tuple[float, float]
    backtest: Backtest | str
    warnings: list[str]


def make_plan(history: Floats, terms: Terms, shelf: InventoryState, alone: bool = True) -> Plan:
    """Plan one series. Unless it is `alone`, it gets no interval that takes resampling."""
    if not history.any():
        raise ModelError("Every demand in the history is 0, so there is nothing to plan.")
    demand, warnings = Demand(history), _warnings(history, terms)
    free = dataclasses.replace(terms, limits=(None, None))
    unlimited = with_lost_sales if terms.lost_sales else with_backorders
    limits, largest = _limits(history, terms, shelf), float(shelf.due.max(initial=0))
    policy = with_lost_sales(demand, free, largest) if terms.lost_sales else unlimited(demand, free)
    if largest > policy.max_pipeline_order and policy.order(shelf):
        warnings.append(
            "A pipeline order is larger than any that the policy places. "
            "The excess was counted as stock, so the order for now may be too high."
        )
    solve, binding = (lambda own: unlimited(own, free)), False
    if terms.has_limits:
        problem = NewsvendorModel(
            terms.order_cost, terms.holding_cost, terms.backorder_cost, *limits
        )
        if not limits[0] <= shelf.stock <= limits[1]:
            raise ModelError(
                f"The stock, {shelf.stock:g}, is outside the level limits, {limits[0]:g} to "
                f"{limits[1]:g}. Correct --stock, or widen the limits."
            )
        forgiven = terms.limits[0] is not None and not terms.critical_ratio
        terms = dataclasses.replace(terms, limits=limits)
        limited = WithinLimits(demand, terms, problem)
        if binding := forgiven or limited.differs_from(policy, shelf.stock):
            warnings.append(
                "The level limits shape the answer: backlog below the lower one is forgiven, and "
                f"stock above the upper one is lost. Without them the expected cost is "
                f"{policy.expected_cost(shelf):,.6g}, and the policy is: {policy}"
            )
            policy, solve = limited, lambda own: WithinLimits(own, terms, problem)
    return Plan(
        policy,
        shelf,
        policy.order(shelf),
        policy.expected_cost(shelf) if terms.gamma < 1 else None,
        policy.long_run(),
        policy.interval() if alone or not (terms.lead_time or binding) else None,
        limits,
        backtest(history, terms if binding else free, solve),
        warnings,
    )


def _limits(history: Floats, terms: Terms, shelf: InventoryState) -> tuple[float, float]:
    """The level limits. One that the user leaves open is set too far out to bind."""
    mean, (low, high) = float(history.mean()), terms.limits
    reach = depth = 2 * ((terms.lead_time + 1) * float(history.max()) + terms.eoq(mean))
    if terms.gamma < 1 and terms.has_limits:
        # From deeper than this, waiting for a backlog to be forgiven costs more than filling it.
        tempted = terms.order_cost / terms.underage_cost if terms.critical_ratio else float("inf")
        depth += mean * min(4 * tempted, terms.criterion.steps() * 5 / 3)
    deepest = 0.0 if terms.lost_sales else min(shelf.stock, 0) - depth
    return deepest if low is None else low, max(shelf.position, 0) + reach if high is None else high


def _warnings(history: Floats, terms: Terms) -> list[str]:
    found, independent = [], "The model assumes independent draws from one distribution"
    if direction := patterns.trend(history):
        found.append(
            f"The history has a {direction} trend. {independent}, so the plan suits the average "
            "of the past rather than the present. Use only recent periods."
        )
    if period := patterns.season(history):
        found.append(
            f"The history has a season of {period} periods. {independent}, so the plan ignores "
            "it. Plan high and low periods apart."
        )
    if len(history) < _FEW_VALUES:
        found.append(f"The history has only {len(history)} values, so the plan is rough.")
    if not terms.critical_ratio:
        found.append(
            "At these costs a sale is cheaper to lose than to make. Check that the backorder cost "
            "has the whole price of a lost unit in it."
            if terms.lost_sales
            else "At these costs a backlog is cheaper to carry for ever than to fill. Check that "
            "the backorder cost is for one unit and one period."
        )
    return found
