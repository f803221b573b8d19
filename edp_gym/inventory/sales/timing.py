"""Finds when each row of a sales file happened: by a date, by its parts, or by a counter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edp_gym.aliases import Floats, Ints
from edp_gym.files import numerals
from edp_gym.files.sheets import Row, cell_at
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.dates import Dates, is_coarse, is_fiscal, read_dates
from edp_gym.inventory.sales.layout import SAMPLE, Layout


class Timing(NamedTuple):
    """When the rows happened.

    Attributes:
        cols: every column that is about time, and so tells no series apart.
        name: the headings of those that were used.
        time_codes: by row, equal for rows of one date or label. None if rows have neither.
        dates, counter: by row, where the labels are such.
        written: by row, the date as the file has it.
    """

    cols: list[int]
    name: str = ""
    time_codes: Ints | None = None
    dates: Dates | None = None
    counter: Floats | None = None
    written: Sequence[Any] = ()


def find_timing(
    layout: Layout, rows: list[Row], demand: int, order: str | None, period: str | None
) -> Timing:
    cols = [k for k in range(layout.width) if k != demand and _is_about_time(layout, rows, k)]
    columns = {col: [cell_at(row, col) for row in rows] for col in cols}
    varied = [col for col in cols if len(set(columns[col])) > 1]

    def named(used: Sequence[int]) -> str:
        return " and ".join(repr(layout.name(col)) for col in used)

    if not varied:
        same = [col for col in cols if cells.is_date(columns[col][0])]
        return Timing(cols, named(same), np.zeros(len(rows), np.int64) if cols else None)
    parts = {
        part: matching[0]
        for part, matches in headings.CALENDAR_PARTS.items()
        if (matching := [col for col in cols if matches(layout.heading(col))])
    }
    date_columns = [col for col in varied if not headings.names_other_date(layout.heading(col))]
    dated = {
        col: dates
        for col in date_columns or varied
        if (dates := read_dates(columns[col], order, period, named([col])))
    }
    time_codes = combine_codes(*(codes(columns[col]) for col in date_columns or varied))
    if dated:
        counts = {col: len(np.unique(dates.days)) for col, dates in dated.items()}
        col = next(k for k, count in counts.items() if 1.5 * count > max(counts.values()))
        labelled = [
            codes(columns[k])
            for k in date_columns
            if k not in dated and headings.names_period(layout.heading(k))
        ]
        days = codes(dated[col].days)
        # A month beside a column of its days or weeks does not date its rows.
        if combine_codes(days, *labelled).max() < 1.5 * counts[col] or not is_coarse(dated[col]):
            return Timing(cols, named([col]), days, dated[col], written=columns[col])
    elif {"year", "month"} <= set(parts) and (
        set(varied) <= set(parts.values())
        or ("day" in parts and all(map(cells.is_number, columns[parts["day"]])))
    ):
        joined = zip(*(columns[col] for col in parts.values()), strict=True)
        used = named(list(parts.values()))
        written = ["-".join(map(cells.label, row)) for row in joined]
        dates = read_dates(written, None, period, used)
        if dates and not is_fiscal(dates):
            return Timing(cols, used, codes(dates.days), dates, written=written)
    counter = _counter(columns[varied[0]]) if len(varied) == 1 else None
    return Timing(cols, named(varied), time_codes, None, counter)


def _is_about_time(layout: Layout, rows: list[Row], col: int) -> bool:
    heading, sample = layout.heading(col), [cell_at(row, col) for row in rows[:SAMPLE]]
    if headings.names_period(heading):
        return True
    if headings.names_product(heading) or headings.names_location(heading):
        return False
    filled = [cell for cell in sample if cell != ""]
    if 2 * len(times := list(filter(cells.names_a_time, filled))) > len(filled):
        return len(set(times)) > 2 or not str(times[0]).isalpha()  # OUT is October in Portuguese
    # Numbers under another heading may as well be those of stores or orders.
    unnamed = not heading or str(heading).lower() in ("when", "time")
    return unnamed and col == layout.key and cells.is_time_index(filled) and not _row_names(layout)


def _row_names(layout: Layout) -> bool:
    return bool(layout.header) and not layout.heading(layout.key)


def _counter(column: list[Any]) -> Floats | None:
    """A column as period numbers, or None. Long ones, such as 202413, jump at each new year."""
    rows, distinct = pd.factorize(np.array(column, object))
    numbers = np.array([numerals.parse(cell, ".") for cell in distinct], float)
    return numbers[rows] if ((numbers % 1 == 0) & (np.abs(numbers) < 1e5)).all() else None


def codes(column: Any) -> Ints:
    """Factorise a column: equal cells get equal codes, from 0."""
    values = np.array(column, object) if isinstance(column, list) else column
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def combine_codes(first: Ints, *others: Ints) -> Ints:
    """The codes of several columns as one."""
    for other in others:
        first = codes(first * (other.max() + 1) + other)
    return first
