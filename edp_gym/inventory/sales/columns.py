"""Chooses the column of a sales file that holds the demand."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.errors import ModelError, unknown
from edp_gym.files.sheets import cell_at, plain_name
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.layout import COUNTING, SAMPLE, Layout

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
        heading, column = self._layout.heading(col), self._columns[col]
        filled = [label for label in column if not cells.is_missing(label)]
        named = headings.names_quantity(heading) or headings.mentions_quantity(heading)
        if named or headings.names_sales(heading) or any(map(cells.has_unit, filled[:20])):
            return False
        cents = any(re.search(r"[$€£¥]|[.,](?!00?$)\d\d?$", label) for label in filled)
        if headings.names_price(heading) or (cents and headings.names_money(heading)):
            return True
        # A price goes with the product, and a till or a customer with the receipt.
        keys = (other for other in self._columns if other is not column and _identifies(other))
        if len(set(filled)) > 1 and any(_determines(key, column) for key in keys):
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


def named_column(layout: Layout, asked: str, path: object) -> int:
    """The index of the column that the user named, by its heading or its number from 1."""
    names = {col: layout.name(col) for col in range(layout.width)}
    matches = [k for k, name in names.items() if name == asked.strip()]
    matches = matches or [k for k, name in names.items() if plain_name(name) == plain_name(asked)]
    matches = matches or [
        k for k, name in names.items() if headings.field_name(name) == plain_name(asked)
    ]
    if len(matches) > 1:
        raise ModelError(f"{path} has several columns {asked!r}. Give its number, from 1.")
    if not matches and not (asked.isdecimal() and int(asked) - 1 in names):
        error = unknown(f"column in {path}:", asked, names.values())
        raise ModelError(f"{error} Or give its number, from 1 to {len(names)}.")
    return matches[0] if matches else int(asked) - 1


def demand_column(layout: Layout, path: object) -> int:
    if layout.wide:
        return layout.width - 1
    numeric = _numeric(layout)
    candidates = [
        col
        for col, filled in numeric.items()
        if not headings.names_calendar(heading := layout.heading(col))
        and not headings.names_code(heading)
        and (headings.names_demand(heading) or not cells.is_time_index(filled, len(numeric) == 1))
    ]
    log = LogSample(layout)
    if log.repeats_dates:
        possible = [col for col in candidates if not log.describes_sale(col)]
        if not (possible or (candidates and log.is_panel(candidates))):
            raise ModelError(f"{path} has no column of quantities. {COUNTING}")
        candidates = possible or candidates
    # Beside a count, sales with cents are likely to be its revenue.
    counts = [
        k
        for k in candidates
        if _counts(numeric[k]) and not headings.names_location(layout.heading(k))
    ]
    named_sales = any(headings.names_sales(layout.heading(k)) for k in counts)
    preferences: list[Callable[[int], bool]] = [
        lambda k: not (headings.names_price(layout.heading(k)) or _has_currency(numeric[k])),
        lambda k: headings.names_quantity(layout.heading(k)),
        lambda k: headings.mentions_quantity(layout.heading(k)) and not named_sales,
        lambda k: headings.names_sales(layout.heading(k)) and (k in counts or not counts),
        lambda k: any(cells.has_unit(cell) for cell in numeric[k][:20]),
        lambda k: not _labels_rows(layout, k),
    ]
    best = candidates
    for prefers in preferences:
        best = (list(filter(prefers, best)) or best) if len(best) > 1 else best
    if len(best) == 1:
        return best[0]
    names = ", ".join(repr(layout.name(col)) for col in candidates or numeric)
    if candidates:
        fault = f"has several numeric columns: {names}"
    elif numeric:
        fault = f"has no demand column: the numbers in {names} look like row numbers or dates"
    else:
        fault = "has no column that is mostly numbers"
    counting = f" {COUNTING}" if log.repeats_dates else ""
    raise ModelError(f"{path} {fault}. Choose the demand's with column= (--column).{counting}")


def _has_currency(filled: list[Any]) -> bool:
    return any(re.search("[$€£¥]", str(cell)) for cell in filled[:20])


def _counts(filled: list[Any]) -> bool:
    """Whether a column holds whole numbers, and more than a flag."""
    labels = set(map(cells.label, filled))
    return len(labels) > 2 and not any(re.search(r"[.,]\d\d?$", label) for label in labels)


def _numeric(layout: Layout) -> dict[int, list[Any]]:
    """The first filled cells of each column that is mostly numbers, or is named for demand."""
    records, numeric = list(filter(layout.is_record, layout.body[:SAMPLE])), {}
    for col in range(len(layout.header.cells) if layout.header else layout.width):
        filled = [cell for row in records if not cells.is_missing(cell := cell_at(row, col))]
        named = headings.names_demand(layout.heading(col))
        if named or 2 * sum(map(cells.is_quantity, filled)) >= len(filled) > 0:
            numeric[col] = filled
    return numeric


def _labels_rows(layout: Layout, col: int) -> bool:
    """Whether a numeric column holds ids, as of stores: nearly every date has each once."""
    pairs = [
        (row.cells[layout.key], cell_at(row, col)) for row in filter(layout.is_record, layout.body)
    ]
    dates, labels = (len(set(column)) for column in zip(*pairs, strict=True))
    if headings.names_product(layout.heading(col)) and labels < len(pairs):
        return True
    return dates < len(set(pairs)) == len(pairs) >= 0.7 * dates * labels
