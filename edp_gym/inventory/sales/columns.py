"""Chooses the column of a sales file that holds the demand."""

import re
from collections.abc import Callable
from typing import Any

from edp_gym.errors import ModelError, unknown
from edp_gym.files.sheets import cell_at, plain_name
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.layout import COUNTING, SAMPLE, Layout
from edp_gym.inventory.sales.log_sample import LogSample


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
    log = LogSample(layout)
    if log.repeats_dates:
        possible = [col for col in found if not log.describes_sale(col)]
        if not (possible or (found and log.is_panel(found))):
            raise ModelError(f"{path} has no column of quantities. {COUNTING}")
        found = possible or found
    # Beside a count, sales with cents are likely to be its revenue.
    counts = [
        k for k in found if _counts(numeric[k]) and not headings.names_location(layout.heading(k))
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
