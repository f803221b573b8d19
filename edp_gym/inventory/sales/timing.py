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
        places: every column that is about time, and so tells no series apart.
        name: of those that were used.
        moments: by row, equal for rows of one date or label. None if rows have neither.
        dates, counter: by row, where the labels are such.
    """

    places: list[int]
    name: str = ""
    moments: Ints | None = None
    dates: Dates | None = None
    counter: Floats | None = None


def find_timing(
    layout: Layout, rows: list[Row], demand: int, order: str | None, period: str | None
) -> Timing:
    places = [k for k in range(layout.width) if k != demand and _is_about_time(layout, rows, k)]
    columns = {place: [cell_at(row, place) for row in rows] for place in places}
    varied = [place for place in places if len(set(columns[place])) > 1]

    def named(used: Sequence[int]) -> str:
        return " and ".join(repr(layout.name(place)) for place in used)

    if not varied:
        same = [place for place in places if cells.is_date(columns[place][0])]
        return Timing(places, named(same), np.zeros(len(rows), np.int64) if places else None)
    parts = {
        part: found[0]
        for part, matches in headings.CALENDAR_PARTS.items()
        if (found := [place for place in places if matches(layout.heading(place))])
    }
    own = [place for place in varied if not headings.names_other_date(layout.heading(place))]
    dated = {
        place: dates
        for place in own or varied
        if (dates := read_dates(columns[place], order, period, named([place])))
    }
    moments = together(*(codes(columns[place]) for place in own or varied))
    if dated:
        counts = {place: len(np.unique(dates.days)) for place, dates in dated.items()}
        place = next(k for k, count in counts.items() if 1.5 * count > max(counts.values()))
        labelled = [
            codes(columns[k])
            for k in own
            if k not in dated and headings.names_period(layout.heading(k))
        ]
        days = codes(dated[place].days)
        # A month beside a column of its days or weeks does not date its rows.
        if together(days, *labelled).max() < 1.5 * counts[place] or not is_coarse(dated[place]):
            return Timing(places, named([place]), days, dated[place])
    elif {"year", "month"} <= set(parts) and set(varied) <= set(parts.values()):
        joined = zip(*(columns[place] for place in parts.values()), strict=True)
        used = named(list(parts.values()))
        dates = read_dates(["-".join(map(cells.label, row)) for row in joined], None, period, used)
        if dates and not is_fiscal(dates):
            return Timing(places, used, codes(dates.days), dates)
    counter = _counter(columns[varied[0]]) if len(varied) == 1 else None
    return Timing(places, named(varied), moments, None, counter)


def _is_about_time(layout: Layout, rows: list[Row], place: int) -> bool:
    heading, sample = layout.heading(place), [cell_at(row, place) for row in rows[:SAMPLE]]
    if headings.names_period(heading):
        return True
    if headings.names_product(heading) or headings.names_place(heading):
        return False
    filled = [cell for cell in sample if cell != ""]
    if 2 * len(times := list(filter(cells.names_a_time, filled))) > len(filled):
        return len(set(times)) > 2 or not str(times[0]).isalpha()  # OUT is October in Portuguese
    # Numbers under another heading may as well be those of stores or orders.
    unnamed = not heading or str(heading).lower() in ("when", "time")
    return unnamed and place == layout.key and cells.counts_time(filled) and not _row_names(layout)


def _row_names(layout: Layout) -> bool:
    return bool(layout.header) and not layout.heading(layout.key)


def _counter(column: list[Any]) -> Floats | None:
    """Whole numbers of periods. Longer ones, such as 202413, jump at each new year."""
    rows, distinct = pd.factorize(np.array(column, object))
    numbers = np.array([numerals.parse(cell, ".") for cell in distinct], float)
    return numbers[rows] if ((numbers % 1 == 0) & (np.abs(numbers) < 1e5)).all() else None


def codes(column: Any) -> Ints:
    """Equal cells get equal numbers, from 0."""
    values = np.array(column, object) if isinstance(column, list) else column
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def together(first: Ints, *others: Ints) -> Ints:
    """The codes of several columns as one."""
    for other in others:
        first = codes(first * (other.max() + 1) + other)
    return first
