"""Plans every series of a file, and writes one table and one page for them all."""

import base64
import csv
import io
import math
from collections.abc import Iterator
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.files import writing
from edp_gym.files.writing import as_text
from edp_gym.inventory.backtest import Backtest
from edp_gym.inventory.plans import Planned, as_dict, comparison, each, make_plan, skipped_lines
from edp_gym.inventory.plot import draw_backtests
from edp_gym.inventory.policy import format_number
from edp_gym.inventory.sales.sales_file import Sales
from edp_gym.inventory.terms import InventoryState, Terms

_COLUMNS = ["count", "mean", "reorder_point", "order_up_to", "order_now"]
_COLUMNS += ["cost_per_period", "fill_rate"]
_SPARK_POINTS = 60


class Entry(NamedTuple):
    """One series' result: its `figures`, or else its `error`. The policy is too large to keep."""

    label: str
    figures: dict[str, Any]
    error: str = ""
    backtest: Backtest | None = None
    spark: str = ""


def plan_each(sales: Sales, terms: Terms, shelf: InventoryState) -> Iterator[Entry]:
    """Plan each series. One that fails is reported, and does not stop the rest."""
    for label in sales.labels:
        try:
            history = sales.history(label)
            plan = make_plan(history.values, terms, shelf, alone=False)
        except ModelError as error:
            yield Entry(label, {}, str(error))
            continue
        tested = plan.backtest if isinstance(plan.backtest, Backtest) else None
        summary = as_dict(Planned(label, history, plan))
        yield Entry(label, summary, "", tested, _sparkline(history.values))


def _sparkline(values: Floats) -> str:
    """The points of a sparkline, in a box of 100 by 20."""
    parts = min(len(values), _SPARK_POINTS)
    groups = np.arange(len(values)) * parts // len(values)
    means = np.bincount(groups, values) / np.bincount(groups)
    points = zip(np.linspace(0, 100, parts), 19 - 18 * means / means.max(), strict=True)
    return " ".join(f"{x:.0f},{y:.0f}" for x, y in points)


class Catalogue(NamedTuple):
    sales: Sales
    terms: Terms
    entries: list[Entry]

    @property
    def planned(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.error]

    @property
    def failed(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.error]

    @property
    def _backtests(self) -> list[Backtest]:
        return [entry.backtest for entry in self.entries if entry.backtest]

    def sentences(self) -> Iterator[str]:
        sales, per, tested = self.sales, each(self.sales.period), self._backtests
        yield (
            f"Planned {len(self.planned):,} of {len(self.entries):,} series of {sales.column!r}, "
            f"told apart by {' and '.join(map(repr, sales.by))}, with one demand {per}."
        )
        yield from (f"  {note}" for note in sales.notes)
        yield from skipped_lines(sales.skipped)
        total = sum(entry.figures["cost_per_period"] for entry in self.planned)
        yield f"Cost {per}, of all together: {total:,.2f} in the long run."
        if tested:
            ours, theirs = np.array(
                [(backtest.plan.cost, backtest.textbook.cost) for backtest in tested]
            ).T
            yield (
                f"Backtest of {len(tested):,} series, on the last third of each: this method cost "
                f"{ours.sum():,.2f} {per}, and mean plus safety stock {theirs.sum():,.2f}. "
                f"{comparison(ours.sum(), theirs.sum())} Series by series, this method won "
                f"{(ours < theirs - 1e-9).sum():,} and lost {(ours > theirs + 1e-9).sum():,}."
            )

    def table(self) -> str:
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        ends = ["backtest_cost", "textbook_cost", "policy", "method", "warnings", "error"]
        writer.writerow(["item", *_COLUMNS, *ends])
        for label, figures, error, tested, _ in self.entries:
            costs = (tested.plan.cost, tested.textbook.cost) if tested else (None, None)
            numbers = map(_number, [*map(figures.get, _COLUMNS), *costs])
            words = (
                figures.get("policy"),
                figures.get("method"),
                " ".join(figures.get("warnings", ())),
            )
            writer.writerow([as_text(label), *numbers, *words, as_text(error)])
        return text.getvalue()

    def picture(self) -> Figure:
        return draw_backtests(self._backtests)

    def page(self, title: str, warnings: list[str]) -> str:
        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        image = writing.render(self.picture()) if len(self._backtests) > 4 else b""
        return template.render(
            title=title,
            catalogue=self,
            warnings=warnings,
            image=base64.b64encode(image).decode(),
            format_number=format_number,
        )


def _number(value: float | None) -> str:
    return "" if value is None or not math.isfinite(value) else f"{value:.10g}"
