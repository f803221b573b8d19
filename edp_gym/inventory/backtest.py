"""Backtests: fits on the earlier part of a history, and replays the rest against a baseline."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.inventory.backorders import OrderUpTo
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.policy import OrderingPolicy, simulate
from edp_gym.inventory.terms import Terms

_FEWEST_REPLAYED, _MOST_REPLAYED = 4, 2000


class Replay(NamedTuple):
    """A policy's backtest. `cost` is the mean of `costs`, net of the gained stock's value."""

    rule: str
    cost: float
    fill_rate: float
    costs: Floats


class Backtest(NamedTuple):
    planned_on: int
    plan: Replay
    textbook: Replay

    @property
    def replayed(self) -> int:
        return len(self.plan.costs)


def backtest(
    history: Floats, terms: Terms, solve: Callable[[Demand], OrderingPolicy]
) -> Backtest | str:
    """Replay the last third of the history, or return the reason why there can be no backtest."""
    split = len(history) - min(len(history) // 3, _MOST_REPLAYED)
    earlier, later = history[:split], history[split:]
    if len(later) < (needed := _FEWEST_REPLAYED + terms.lead_time):
        return f"it needs at least {3 * needed} periods"
    if not earlier.any():
        return "the earlier part of the history has no demand"
    baseline = textbook(demand := Demand(earlier), terms)
    # Both start in the baseline's steady state: each pipeline order is one mean demand.
    eoq, whole = terms.eoq(demand.mean), round if demand.resolution == 1 else float
    pipeline = [whole(demand.mean)] * max(terms.lead_time - 1, 0)
    stock = max(baseline.order_up_to - whole(eoq / 2) - sum(pipeline), 0)
    shelf = terms.shelf(
        float(np.clip(stock, *terms.limits)) if terms.has_limits else stock, pipeline
    )
    # Limits forgive a backlog and lose stock, so between them neither has a clear salvage value.
    salvage = (terms.order_cost + terms.fixed_cost / max(eoq, demand.mean)) * (not terms.has_limits)

    def replay(policy: OrderingPolicy) -> Replay:
        purchases, closing, met, gained = simulate(policy, terms, shelf, later[:, None])
        costs = (purchases + closing)[:, 0]
        cost = (costs.sum() - salvage * gained[0]) / len(later)
        return Replay(
            str(policy), float(cost), float(met.sum() / later.sum()) if later.any() else 1.0, costs
        )

    return Backtest(split, replay(solve(demand)), replay(baseline))


def textbook(demand: Demand, terms: Terms) -> OrderUpTo:
    """The baseline policy: mean lead-time demand plus z standard deviations of safety stock.

    z is the normal quantile of the newsvendor's critical ratio. With a fixed cost, that gives the
    reorder point for one order cycle, and the order-up-to level is about one EOQ above it.
    """
    periods, eoq = terms.lead_time + 1, terms.eoq(demand.mean)
    cycle = max(eoq / demand.mean, 1)  # there is a risk of running short once in each
    underage, overage = max(terms.underage_cost, 0), cycle * terms.overage_cost
    ratio = float(np.clip(underage / (underage + overage or 1), 1e-6, 1 - 1e-6))
    safety = (
        statistics.NormalDist().inv_cdf(ratio) * demand.history.std(ddof=1) * math.sqrt(periods)
    )
    low = max(periods * demand.mean + safety, 0)
    if not terms.fixed_cost:
        level = round(low) if demand.resolution == 1 else low
        return OrderUpTo(demand, terms, level, level, 0.0)
    high = low + max(eoq - demand.mean / 2, 0)
    low, high = (round(low), round(high)) if demand.resolution == 1 else (low, high)
    return OrderUpTo(demand, terms, low, high, demand.resolution or 1e-9 * demand.mean)
