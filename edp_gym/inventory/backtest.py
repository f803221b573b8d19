"""Plans on the earlier part of a history, and replays the rest beside the textbook's rule."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.inventory.backorders import OrderUpTo
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.policy import OrderingPolicy, play
from edp_gym.inventory.terms import Terms

_FEWEST, _MOST_REPLAYED = 4, 2000


class Replay(NamedTuple):
    """`cost` is the mean of `costs`, with stock gained valued at what it costs to order."""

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
    """The last third is replayed. If there can be no backtest, the reason."""
    split = len(history) - min(len(history) // 3, _MOST_REPLAYED)
    earlier, later = history[:split], history[split:]
    if len(later) < (needed := _FEWEST + terms.lead_time):
        return f"it needs at least {3 * needed} periods"
    if not earlier.any():
        return "the earlier part of the history has no demand"
    rival = textbook(demand := Demand(earlier), terms)
    # Both start as the textbook would leave things: a mean demand due in each period.
    batch, whole = terms.batch(demand.mean), round if demand.grain == 1 else float
    due = [whole(demand.mean)] * max(terms.lead_time - 1, 0)
    stock = max(rival.order_up_to - whole(batch / 2) - sum(due), 0)
    shelf = terms.shelf(float(np.clip(stock, *terms.limits)) if terms.has_limits else stock, due)
    # Limits forgive a backlog and lose stock, so between them neither has a clear worth.
    worth = (terms.order_cost + terms.fixed_cost / max(batch, demand.mean)) * (not terms.has_limits)

    def replay(policy: OrderingPolicy) -> Replay:
        buying, closing, met, gained = play(policy, terms, shelf, later[:, None])
        costs = (buying + closing)[:, 0]
        cost = (costs.sum() - worth * gained[0]) / len(later)
        return Replay(
            str(policy), float(cost), float(met.sum() / later.sum()) if later.any() else 1.0, costs
        )

    return Backtest(split, replay(solve(demand)), replay(rival))


def textbook(demand: Demand, terms: Terms) -> OrderUpTo:
    """Mean demand over the lead time and one period, plus z standard deviations of it.

    z is the normal quantile of the newsvendor's service level. With a fixed cost, that is the
    reorder point for the level that one cycle needs, and orders are an economic quantity above it.
    """
    periods, batch = terms.lead_time + 1, terms.batch(demand.mean)
    cycle = max(batch / demand.mean, 1)  # there is a risk of running short once in each
    short, over = max(terms.shortage_cost, 0), cycle * terms.carrying_cost
    share = float(np.clip(short / (short + over or 1), 1e-6, 1 - 1e-6))
    safety = (
        statistics.NormalDist().inv_cdf(share) * demand.history.std(ddof=1) * math.sqrt(periods)
    )
    low = max(periods * demand.mean + safety, 0)
    if not terms.fixed_cost:
        level = round(low) if demand.grain == 1 else low
        return OrderUpTo(demand, terms, level, level, 0.0)
    high = low + max(batch - demand.mean / 2, 0)
    low, high = (round(low), round(high)) if demand.grain == 1 else (low, high)
    return OrderUpTo(demand, terms, low, high, demand.grain or 1e-9 * demand.mean)
