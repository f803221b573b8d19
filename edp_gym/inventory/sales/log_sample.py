"""Tells a log's quantities from its prices and its numbers of receipts, tills and customers."""

import re
from typing import Any

import numpy as np

from edp_gym.files.sheets import cell_at
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.layout import SAMPLE, Layout

_FEWEST_REPEATS = 20  # for one column to determine another by more than chance


class LogSample:
    """A file's first dated rows, which are order lines or a panel if their dates repeat."""

    def __init__(self, layout: Layout) -> None:
        self._layout, records = layout, list(filter(layout.is_dated, layout.body[:SAMPLE]))
        self._columns = [
            [cells.label(cell_at(row, k)) for row in records] for k in range(layout.width)
        ]
        days = {cells.without_clock(row.cells[layout.key]) for row in records}
        self.repeats_dates = 1.2 * len(days) < len(records)

    def describes_sale(self, col: int) -> bool:
        """Whether a numeric column is surely no quantity."""
        heading, own = self._layout.heading(col), self._columns[col]
        filled = [label for label in own if not cells.is_missing(label)]
        named = headings.names_quantity(heading) or headings.mentions_quantity(heading)
        if named or headings.names_sales(heading) or any(map(cells.has_unit, filled[:20])):
            return False
        cents = any(re.search(r"[$€£¥]|[.,](?!00?$)\d\d?$", label) for label in filled)
        if headings.names_price(heading) or (cents and headings.names_money(heading)):
            return True
        # A price goes with the product, and a till or a customer with the receipt.
        keys = (other for other in self._columns if other is not own and _identifies(other))
        if len(set(filled)) > 1 and any(_determines(key, own) for key in keys):
            return True
        return not headings.names_demand(heading) and _are_serial(filled)

    def is_panel(self, numeric: list[int]) -> bool:
        """Whether the other columns label series that have one row on most dates."""
        layout = self._layout
        others = [k for k in range(layout.width) if k != layout.key and k not in numeric]
        pairs = [
            (cells.without_clock(row.cells[layout.key]), tuple(cell_at(row, k) for k in others))
            for row in filter(layout.is_dated, layout.body)
        ]
        dates, labels = (len(set(column)) for column in zip(*pairs, strict=True))
        return len(set(pairs)) == len(pairs) >= 0.9 * dates * labels


def _determines(key: list[Any], other: list[Any]) -> bool:
    pairs = set(zip(key, other, strict=True))
    return len(pairs) == len(set(key)) <= len(key) - _FEWEST_REPEATS


def _identifies(labels: list[str]) -> bool:
    """Whether a column names things. A line's total does not, though it may fix the quantity."""
    return not any(map(cells.is_quantity, labels)) or _are_serial(labels)


def _are_serial(labels: list[str]) -> bool:
    """Whether numbers run on, as those of receipts do, or are long and recur, as those of cards."""
    if len(set(labels)) < 6 or not all(x.isdecimal() and len(x) < 30 for x in labels):
        return False
    steps, width = np.diff(np.array(labels, float)), len(labels[0])
    running = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.95 and np.mean(steps != 0) > 0.1
    recurring = width > 5 and len(set(labels)) < 0.8 * len(labels)
    return bool(running or (recurring and all(len(label) == width for label in labels)))
