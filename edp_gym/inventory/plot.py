"""The picture of a plan."""

import numpy as np
from matplotlib.figure import Figure

from edp_gym.aliases import Floats
from edp_gym.inventory.planning import Plan


def draw_plan(plan: Plan, history: Floats, title: str) -> Figure:
    """Demand over time, and the cost-to-go and the order against stock."""
    problem, cost_to_go, rule = plan.solution
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    demand, cost, order = figure.subplots(1, 3)
    demand.plot(np.arange(1, len(history) + 1), history, linewidth=0.9)
    demand.set(xlabel="period", ylabel="demand", ylim=(0, None))
    low, high = problem.min_level, problem.max_level
    if len(rule.targets) == 1:  # nothing happens deep in backlog
        low = max(low, min(plan.stock, 0) - history.max())
    levels = np.linspace(low, high, 1000)
    cost.plot(levels, cost_to_go(levels))
    cost.plot(plan.stock, plan.expected_cost, "o", color="C3", label="today")
    cost.set(xlabel="stock", ylabel="expected discounted cost")
    order.plot(levels, rule(levels))
    order.plot(plan.stock, plan.order_now, "o", color="C3", label="today")
    order.set(xlabel="stock", ylabel="order")
    if plan.interval:
        demand.axhline(rule.targets[0], color="C2", label="order-up-to level")
        demand.axhspan(*plan.interval, color="C2", alpha=0.2, linewidth=0, label="95% interval")
        demand.legend(loc="lower left", fontsize="small")
    for axes in (cost, order):
        axes.legend()
    return figure
