"""A plan as a dict for programs, and as sentences for people."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from edp_gym.inventory.backtest import Backtest
from edp_gym.inventory.plans import Plan
from edp_gym.inventory.policy import format_number
from edp_gym.inventory.sales.sales_file import History, Sales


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
    found: dict[str, Any] = {"planned_on": tested.planned_on, "replayed": tested.replayed}
    for prefix, replay in (("", tested.plan), ("textbook_", tested.textbook)):
        own = {"policy": replay.rule, "cost": replay.cost, "fill_rate": replay.fill_rate}
        found |= {prefix + name: value for name, value in own.items()}
    return found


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
