"""From one series of demands to its plan, as a dict for programs and as sentences for people."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.inventory import demand as patterns
from edp_gym.inventory.backorders import with_backorders
from edp_gym.inventory.backtest import Backtest, backtest
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.limits import WithinLimits
from edp_gym.inventory.lost_sales import with_lost_sales
from edp_gym.inventory.policy import OrderingPolicy, SteadyState, format_number
from edp_gym.inventory.sales.sales_file import History, Sales
from edp_gym.inventory.terms import InventoryState, Terms
from edp_gym.models.newsvendor import NewsvendorModel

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
    solve, binding = (lambda history: unlimited(history, free)), False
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
            policy, solve = limited, lambda history: WithinLimits(history, terms, problem)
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
    warnings, independent = [], "The model assumes independent draws from one distribution"
    if direction := patterns.trend(history):
        warnings.append(
            f"The history has a {direction} trend. {independent}, so the plan suits the average "
            "of the past rather than the present. Use only recent periods."
        )
    if period := patterns.season(history):
        warnings.append(
            f"The history has a season of {period} periods. {independent}, so the plan ignores "
            "it. Plan high and low periods apart."
        )
    if len(history) < _FEW_VALUES:
        warnings.append(f"The history has only {len(history)} values, so the plan is rough.")
    if not terms.critical_ratio:
        warnings.append(
            "At these costs a sale is cheaper to lose than to make. Check that the backorder cost "
            "has the whole price of a lost unit in it."
            if terms.lost_sales
            else "At these costs a backlog is cheaper to carry for ever than to fill. Check that "
            "the backorder cost is for one unit and one period."
        )
    return warnings


class Planned(NamedTuple):
    """One series of a file, with its plan."""

    label: str
    history: History
    plan: Plan

    @property
    def warnings(self) -> list[str]:
        return self.history.warnings + self.plan.warnings


def as_dict(planned: Planned) -> dict[str, Any]:
    label, history, plan = planned
    policy, tested = plan.policy, plan.backtest
    return {
        "item": label or None,
        "count": len(history.values),
        "mean": policy.demand.mean,
        "skipped": [row._asdict() for row in history.skipped],
        "policy": str(policy),
        "method": policy.method,
        "reorder_point": policy.reorder_point,
        "order_up_to": policy.order_up_to,
        "order_up_to_interval": plan.interval,
        "stock": plan.shelf.stock,
        "on_order": plan.shelf.due.tolist(),
        "order_now": plan.order_now,
        "expected_cost": plan.expected_cost,
        "cost_per_period": plan.long_run.cost,
        "fill_rate": plan.long_run.fill_rate,
        "backtest": _backtest_figures(tested) if isinstance(tested, Backtest) else None,
        "notes": history.notes,
        "warnings": planned.warnings,
        "min_level": plan.limits[0],
        "max_level": plan.limits[1],
    }


def _backtest_figures(tested: Backtest) -> dict[str, Any]:
    figures: dict[str, Any] = {"planned_on": tested.planned_on, "replayed": tested.replayed}
    for prefix, replay in (("", tested.plan), ("textbook_", tested.textbook)):
        replayed = {"policy": replay.rule, "cost": replay.cost, "fill_rate": replay.fill_rate}
        figures |= {prefix + name: value for name, value in replayed.items()}
    return figures


def each(period: str | None) -> str:
    return f"per {period or 'period'}"


def summary_lines(sales: Sales, planned: Planned) -> Iterator[str]:
    label, history, plan = planned
    policy, shelf, per = plan.policy, plan.shelf, each(sales.period)
    series = f" for {label!r}" if label else ""
    unit = f"one {per}" if sales.period else "one per row"
    yield (
        f"Read {len(history.values):,} demands from {sales.column!r}{series}, {unit}, with mean "
        f"{policy.demand.mean:,.7g}."
    )
    yield from (f"  {note}" for note in sales.notes + history.notes)
    yield from skipped_lines(sorted(sales.skipped + history.skipped))
    yield f"\nPolicy: {policy}\n  {policy.method}"
    if plan.interval:
        low, high = map(format_number, plan.interval)
        yield f"  From this much history, its 95% bootstrap interval is {low} to {high}."
    due = f" and {format_number(shelf.due.sum())} on order" if shelf.due.any() else ""
    order, stock = format_number(plan.order_now), format_number(shelf.stock)
    yield f"Order now: {order}, with a stock of {stock}{due}."
    cost = (
        f"{_money(plan.long_run.cost)} in the long run"
        if plan.long_run.cost < 1e300
        else "it grows"
    )
    yield f"Cost {per}: {cost}."
    yield f"Fill rate: {plan.long_run.fill_rate:.1%} of demand is met at once from stock."
    if plan.expected_cost is not None:
        yield (
            f"Expected cost: {_money(plan.expected_cost)} over all periods, discounted by "
            f"{policy.terms.gamma:g} each."
        )
    if policy.terms.has_limits:
        yield f"Level limits: {format_number(plan.limits[0])} to {format_number(plan.limits[1])}."
    yield from _backtest_words(plan.backtest, per)


def skipped_lines(skipped: list[Any]) -> Iterator[str]:
    yield from (f"  Skipped line {row.line}: {row.reason}." for row in skipped[:20])
    if len(skipped) > 20:
        yield f"  Skipped {len(skipped) - 20:,} more, which --json lists."


def _backtest_words(tested: Backtest | str, per: str) -> Iterator[str]:
    if isinstance(tested, str):
        yield f"\nThere is no backtest, since {tested}.\n"
        return
    yield (
        f"\nBacktest: planned on the first {tested.planned_on:,} periods, and replayed on the last "
        f"{tested.replayed:,}."
    )
    for name, replay in (("This method", tested.plan), ("Mean plus safety stock", tested.textbook)):
        rule = f" {replay.rule}" if len(replay.rule) < 90 else ""
        yield f"  {name}: {_money(replay.cost)} {per}, with {replay.fill_rate:.1%} filled.{rule}"
    yield f"  {comparison(tested.plan.cost, tested.textbook.cost)}\n"


def comparison(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= 5e-4 * (higher := max(ours, theirs)):
        return "They cost the same."
    winner = "This method" if ours < theirs else "The textbook rule"
    return f"{winner} was {abs(ours - theirs) / higher:.1%} cheaper."


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if abs(amount) >= 1 else f"{amount:.3g}"
