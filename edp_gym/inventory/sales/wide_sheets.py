"""Unpivots a wide table, with a column for each period, into one with a row for each value."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from edp_gym.files import numerals
from edp_gym.files.sheets import Row, cell_at, plain_name
from edp_gym.inventory.sales import cells
from edp_gym.inventory.sales.headings import names_product

_NUMBERED = re.compile(r"(w|wk|week|kw|d|day|m|month|period|t)[ _.-]?(\d+)", re.IGNORECASE)
_FEWEST, _TITLES = 3, 12


class LongTable(NamedTuple):
    """A table in long format. The last two columns are the period and the value."""

    titles: list[Row]
    header: Row
    body: list[Row]


def unpivot(rows: list[Row], column: str | None) -> LongTable | None:
    """The table in long format. None if it is not wide, or `column` names one of its columns."""
    for at, header in enumerate(rows[:_TITLES]):
        kind, cols = _periods(header.cells)
        body = [row for row in rows[at + 1 : at + 21] if cols and len(row.cells) > cols[0]]
        if len(cols) >= _FEWEST and body and _holds_values(body, cols, kind):
            break
        if sum(map(cells.is_number, header.cells)) >= _FEWEST:
            return None
    else:
        return None
    if column and (column.isdecimal() or plain_name(column) in map(plain_name, header.cells)):
        return None
    named = {col: header.cells[col] for col in cols}
    if kind == "period":
        named = {col: re.sub(r"\D", "", cells.label(cell)) for col, cell in named.items()}
    after = range(cols[-1] + 1, len(header.cells))
    words = [k for k in after if not any(cells.is_number(cell_at(row, k)) for row in body)]
    long, labels = (
        [],
        [*range(cols[0]), *words] or [k for k in after if names_product(header.cells[k])],
    )
    for row in rows[at + 1 :]:
        own = [cell_at(row, col) for col in labels] or [f"line {row.line}"]
        whole = len(row.cells) > cols[0] and row.cells != header.cells and not row.is_ruler
        if whole and not re.match("# |//", str(row.cells[0])) and not any(map(cells.is_total, own)):
            long += [Row(row.line, [*own, when, cell_at(row, k)]) for k, when in named.items()]
        else:
            long.append(Row(row.line, [" ".join(map(str, row.cells[:3]))]))
    names = [header.cells[col] or "label" for col in labels] or ["series"]
    return LongTable(rows[:at], Row(header.line, [*names, kind, "demand"]), long)


def _kind(cell: Any) -> str | None:
    if cells.is_total(cell):
        return None
    if cells.is_date(cell):
        return "date"
    if cells.month(str(cell)):
        return "month"
    return "period" if _NUMBERED.fullmatch(str(cell)) else None


def _periods(heads: list[Any]) -> tuple[str, list[int]]:
    """The kind of period that most headings name, and the indices of their columns."""
    kinds = list(map(_kind, heads))
    if any(kinds):
        kind = Counter(filter(None, kinds)).most_common(1)[0][0]
        return kind, [col for col, own in enumerate(kinds) if own == kind]
    cols = [col for col, cell in enumerate(heads) if cells.is_number(cell)]
    numbers = np.array([numerals.parse(heads[col], ".") for col in cols], float)
    if len(cols) < _FEWEST or not cols[0] or not cells.is_time_index([heads[k] for k in cols]):
        return "", []
    if numbers.min() > 3e4 or (numbers % 1).any():
        return "date", cols
    counted = (np.diff(numbers) == 1).mean() > 0.9
    return "year" if numbers.min() >= 1900 else "period", cols if counted else []


def _holds_values(body: list[Row], cols: list[int], kind: str) -> bool:
    """Whether these columns hold the values. With dates down the side, M1 and M2 are products."""
    below = [cell for row in body for k in cols if not cells.is_missing(cell := cell_at(row, k))]
    if 2 * sum(map(cells.is_quantity, below)) <= len(below):
        return False
    labels = body[0].cells[: cols[0]]
    return kind == "date" or (bool(labels) and not any(map(cells.is_date, labels)))
