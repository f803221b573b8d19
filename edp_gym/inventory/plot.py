"""Plots of one plan, and of the backtests of many."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edp_gym.aliases import Floats, NDArray
from edp_gym.inventory.backtest import Backtest
from edp_gym.inventory.plans import Plan


def draw_plan(plan: Plan, starts: NDArray | None, title: str) -> Figure:
    """Demand over time, the order and the cost-to-go against stock, and the backtest."""
    policy, history, stocks = plan.policy, plan.policy.demand.history, _stocks(plan)
    costs = policy.cost_curve(stocks, plan.shelf.due) if plan.expected_cost is not None else None
    tested = plan.backtest if isinstance(plan.backtest, Backtest) else None
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    figure.suptitle(title, parse_math=False)
    below = ["order", *["cost"] * (costs is not None), *["backtest"] * bool(tested)]
    panels = figure.subplot_mosaic([["demand"] * len(below), below])  # type: ignore[list-item]
    _draw_demand(
        panels["demand"], plan, np.arange(1, len(history) + 1) if starts is None else starts
    )
    orders = policy(stocks, np.tile(plan.shelf.due, (len(stocks), 1)))
    curves = {"order": (orders, plan.order_now), "cost": (costs, plan.expected_cost)}
    for name, label in {"order": "order", "cost": "expected discounted cost"}.items():
        if name in panels:
            panels[name].plot(stocks, np.asarray(curves[name][0]))
            panels[name].plot(
                plan.shelf.stock, np.asarray(curves[name][1]), "o", color="C3", label="today"
            )
            panels[name].set(xlabel="stock", ylabel=label)
            panels[name].legend()
    if tested:
        for name, replay in (("this method", tested.plan), ("textbook rule", tested.textbook)):
            panels["backtest"].plot(np.append(0, np.cumsum(replay.costs)), label=name)
        panels["backtest"].set(xlabel="periods replayed", ylabel="cost so far in the backtest")
        panels["backtest"].legend()
    for name in below:
        panels[name].locator_params(nbins=5)
    return figure


def _stocks(plan: Plan) -> Floats:
    """The stock levels to plot. Deep backlogs and stocks far above the level are left out."""
    policy, (low, high), stock = plan.policy, plan.limits, plan.shelf.stock
    if not policy.terms.has_limits or policy.order_up_to is not None:
        terms, mean = policy.terms, policy.demand.mean
        level = policy.order_up_to or (terms.lead_time + 2) * mean + terms.eoq(mean)
        first = min(policy.reorder_point or 0, 0) - float(plan.shelf.due.sum())
        low, high = max(low, min(stock, first) - level / 2), min(high, max(stock, 1.5 * level))
    return np.linspace(low, high, 1000)


def _draw_demand(axes: Axes, plan: Plan, times: NDArray) -> None:
    policy = plan.policy
    axes.plot(times, policy.demand.history, linewidth=0.9)
    if policy.order_up_to is not None and not (policy.terms.lead_time or policy.terms.fixed_cost):
        axes.axhline(policy.order_up_to, color="C2", label="order-up-to level")
        if plan.interval:
            axes.axhspan(*plan.interval, color="C2", alpha=0.2, linewidth=0, label="95% interval")
    if isinstance(plan.backtest, Backtest):
        replayed = times[plan.backtest.planned_on], times[-1]
        axes.axvspan(*replayed, color="0.5", alpha=0.12, linewidth=0, label="replayed")
    axes.set(xlabel="period" if times.dtype.kind == "i" else "", ylabel="demand", ylim=(0, None))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


def draw_backtests(backtests: Sequence[Backtest]) -> Figure:
    """Each series' cost against the textbook rule's."""
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    costs = np.array(
        [(backtest.textbook.cost, backtest.plan.cost) for backtest in backtests]
    ).reshape(-1, 2)
    theirs, ours = costs[costs[:, 0] > 0].T
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(theirs, 100 * (ours / theirs - 1), "o", markersize=4, alpha=0.6)
    axes.set(xlabel="the textbook rule's cost per period", ylabel="this method's, % above that")
    if len(theirs) and theirs.max() > 100 * theirs.min():
        axes.set_xscale("log")
    return figure
