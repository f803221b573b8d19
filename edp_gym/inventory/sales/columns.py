"""Chooses the column of a sales file that holds the demand."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.errors import ModelError, unknown
from edp_gym.files.sheets import Row, cell_at, plain_name
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.layout import COUNTING, SAMPLE, Layout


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
    found = [
        col
        for col, filled in numeric.items()
        if not headings.names_calendar(heading := layout.heading(col))
        and not headings.names_code(heading)
        and (headings.names_demand(heading) or not cells.is_time_index(filled, len(numeric) == 1))
    ]
    records = list(filter(layout.is_dated, layout.body[:SAMPLE]))
    days = {cells.without_clock(row.cells[layout.key]) for row in records}
    if is_log := 1.2 * len(days) < len(records):
        found = [col for col in found if not _describes_sale(layout, records, col, numeric[col])]
        if not found:
            raise ModelError(f"{path} has no column of quantities. {COUNTING}")
    # Beside a count, sales with cents are likely to be its revenue.
    counts = [
        k for k in found if _counts(numeric[k]) and not headings.names_location(layout.heading(k))
    ]
    preferences: list[Callable[[int], bool]] = [
        lambda k: not (headings.names_price(layout.heading(k)) or _has_currency(numeric[k])),
        lambda k: headings.names_quantity(layout.heading(k)),
        lambda k: headings.names_sales(layout.heading(k)) and (k in counts or not counts),
        lambda k: any(cells.has_unit(cell) for cell in numeric[k][:20]),
        lambda k: not _labels_rows(layout, k),
    ]
    best = found
    for prefers in preferences:
        best = (list(filter(prefers, best)) or best) if len(best) > 1 else best
    if len(best) == 1:
        return best[0]
    names = ", ".join(repr(layout.name(col)) for col in found or numeric)
    if found:
        fault = f"has several numeric columns: {names}"
    elif numeric:
        fault = f"has no demand column: the numbers in {names} look like row numbers or dates"
    else:
        fault = "has no column that is mostly numbers"
    counting = f" {COUNTING}" if is_log else ""
    raise ModelError(f"{path} {fault}. Choose the demand's with column= (--column).{counting}")


def _describes_sale(layout: Layout, records: list[Row], col: int, filled: list[Any]) -> bool:
    """Whether a log's numbers are prices, or those of receipts or customers, and no quantities."""
    heading, labels = layout.heading(col), list(map(cells.label, filled))
    if headings.names_quantity(heading) or any(map(cells.has_unit, filled[:20])):
        return False
    if _has_currency(filled) or any(re.search(r"[.,](?!00?$)\d\d?$", x) for x in labels):
        # A price is the same for each sale of a product.
        priced = (
            {(cell_at(row, k), cell_at(row, col)) for row in records}
            for k in range(layout.width)
            if k != col
        )
        fixed = any(len(own) == len(dict(own)) < len(records) / 3 for own in priced)
        if fixed or headings.names_money(heading):
            return True
    if headings.names_demand(heading) or not all(x.isdecimal() and len(x) < 30 for x in labels):
        return headings.names_price(heading)
    steps = np.diff(np.array(labels, float))
    running = len(set(labels)) > max(5, len(labels) / 10) and (
        np.mean(steps >= 0) > 0.95 or np.mean(steps <= 0) > 0.95
    )
    coded = len(set(map(len, labels))) == 1 and (len(labels[0]) > 5 or labels[0][:2] == "00")
    named = headings.names_price(heading) or headings.names_buyer(heading)
    return bool(running or coded or named)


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
