"""Classifies the rows of a sales file: records, or titles, totals and notes to skip."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym.errors import excerpt
from edp_gym.files.sheets import Row, cell_at
from edp_gym.inventory.sales import cells
from edp_gym.inventory.sales.layout import SAMPLE, Layout


class Skipped(NamedTuple):
    line: int
    reason: str

    @classmethod
    def of(cls, row: Row, reason: str) -> "Skipped":
        text = " | ".join(str(cell) for cell in row.cells if cell != "")
        return cls(row.line, f"{reason} ({excerpt(text)!r})")


def format_skipped(rows: Sequence[Skipped]) -> str:
    more = f"; and {len(rows) - 20:,} more" if len(rows) > 20 else ""
    return "; ".join(f"line {line}: {reason}" for line, reason in rows[:20]) + more


class Records:
    """The rows that hold a period or an order line.

    Attributes:
        rows, amounts, units: by record. An amount is NaN if its cell is empty or at fault.
        sections: by record, the title of its table, where tables are stacked.
        faults: by the record's number.
        skipped: the other rows. Those that may have been periods are `suspect` too.
        dashes: how many stood for zero.
    """

    def __init__(self, layout: Layout, col: int, mark: str) -> None:
        self._layout, self._col, self._mark = layout, col, mark
        self.rows: list[Row] = []
        self.units: list[str] = []
        self.sections: list[str] = []
        self._section = str(layout.titles[-1].cells[0]) if layout.titles else "line 1"
        self._titled = False
        self.faults: dict[int, Skipped] = {}
        self.skipped: list[Skipped] = []
        self.suspect: list[Skipped] = []
        self._amounts: list[float] = []
        self._total = self._subtotal = 0.0
        sample = layout.body[:SAMPLE]
        usual = int(np.median([len(row.cells) for row in sample] or 0))
        self._width = max(len(layout.header.cells) if layout.header else usual, col + 1)
        counts = Counter(
            cell for row in sample for cell in row.cells[:col] if cells.is_summary(cell)
        )
        self._names = {
            k for k, n in counts.items() if n > 2 and re.match("(?i)(max|min)\\W+\\w", k)
        }
        # A label on most rows, such as a product called "Total", marks no summary.
        self._summaries = 2 * sum(map(self._is_labelled_summary, sample)) <= len(sample)
        self._classify()
        self.amounts = np.array(self._amounts) + 0.0
        dashes = [k for k in np.flatnonzero(np.isnan(self.amounts)).tolist() if self._is_dash(k)]
        self.dashes = 0 if (self.amounts == 0).any() else len(dashes)
        self.amounts[dashes[: self.dashes]] = 0

    def column(self, col: int) -> list[Any]:
        return [row_cells[col] if col < len(row_cells) else "" for _, row_cells in self.rows]

    def _is_dash(self, record: int) -> bool:
        return record not in self.faults and cells.is_dash(cell_at(self.rows[record], self._col))

    def _classify(self) -> None:
        layout = self._layout
        for row in layout.titles:
            self._skip(row, "above the table")
        if layout.header and cells.is_number(layout.heading(self._col)):
            self._skip(layout.header, "taken for the header", suspect=True)
        last = self._last_period()
        labels = set(itertools.chain.from_iterable(r.cells[: self._col + 1] for r in layout.body))
        unusual = {cell for cell in labels if cells.is_summary(cell) or cells.is_total(cell)}
        unusual |= {cell for cell in labels if Row(0, [cell]).is_comment}
        end, needed = last.line if last else 0, max(self._col, layout.key, 1)
        for row in layout.body:
            row_cells = row.cells
            # Most rows are plainly records, which is far quicker to see than to rule out the rest.
            if row.line < end and len(row_cells) > needed and unusual.isdisjoint(row_cells):
                number, unit = cells.quantity(row_cells[self._col], self._mark)
                if (
                    number is not None
                    and cells.shape(row_cells[layout.key]) == "date" == layout.key_shape
                ):
                    self._keep(row, number, unit)
                    continue
            self._read(row, last)
        lines = {row.line for row in [*layout.titles, *layout.body, layout.header] if row}
        self.skipped += [
            Skipped(n, "blank") for n in range(min(lines), max(lines)) if n not in lines
        ]

    def _last_period(self) -> Row | None:
        """The last row with a number, or the last of the periods that directly follow it."""
        tail: list[Row] = []
        for row in filter(self._is_period, reversed(self._layout.body)):
            tail.append(row)
            if self._number(row) is not None:
                break
        last = None
        for row in reversed(tail):
            dated = self._layout.is_dated(row) and len(row.cells) > 1
            if last is None or row.line <= last.line + 1 or dated:
                last = row
        return last

    def _number(self, row: Row) -> float | None:
        return cells.quantity(cell_at(row, self._col), self._mark)[0]

    def _is_labelled_summary(self, row: Row) -> bool:
        """Whether a row is labelled a summary. In a record, Max Supplies is only a customer."""
        layout, labels = self._layout, row.cells[: self._col + 1]
        if layout.key == self._col or not layout.is_record(row):
            return any(cells.is_summary(cell) and cell not in self._names for cell in labels)
        return any(map(cells.is_total, labels)) or cells.is_summary(row.cells[layout.key])

    def _is_summary(self, row: Row) -> bool:
        return self._summaries and self._is_labelled_summary(row)

    def _is_period(self, row: Row) -> bool:
        if self._is_summary(row) or not (self._layout.is_record(row) or self._continues(row)):
            return False
        return self._number(row) is not None or len(row.cells) > 1 or self._layout.is_dated(row)

    def _continues(self, row: Row) -> bool:
        """Whether a row has labels of its own, and takes its date from the row above."""
        return cell_at(row, self._layout.key) == "" and sum(cell != "" for cell in row.cells) > 1

    def _read(self, row: Row, last: Row | None) -> None:
        layout, cell = self._layout, cell_at(row, self._col)
        number, unit = cells.quantity(cell, self._mark)
        if self._is_summary(row):
            self._skip(row, "a total or other summary")
        elif layout.header and row.cells == layout.header.cells:
            self._skip(row, "the header again")
            self._section = self._section if self._titled else f"line {row.line}"
        elif number is None and len(row.cells) > 1 and row.is_ruler:
            self._skip(row, "a line")
        elif layout.is_note(row) and not cells.is_missing(cell):
            self._skip(row, "a note")
        elif number and self._is_sum(row, number, row is last):
            self._skip(row, "the sum of the rows above", suspect=row is last)
        elif last is None or row.line > last.line:
            numeric = (
                number is not None
                or str(cell)[:1].isdigit()
                or (cell and cells.is_missing_or_error(cell))
            )
            self._skip(row, "below the table", suspect=bool(numeric))
        elif len(row.cells) == 1 <= self._col and not layout.is_record(row):
            self._skip(row, "no demand given", suspect=True)
            if not layout.wide:
                self._section, self._titled = str(row.cells[0]), True
        else:
            self._keep(row, number, unit)
            return
        if number is not None:
            self._subtotal = 0.0

    def _keep(self, row: Row, number: float | None, unit: str) -> None:
        fault, cell = None, cell_at(row, self._col)
        if len(row.cells) > self._width and any(map(cells.is_number, row.cells[self._width :])):
            fault = "has more cells than the header (put quotes round numbers with a separator)"
        elif number is None and not cells.is_missing(cell):
            fault = f"{excerpt(str(cell))!r} is not a number"
        if fault:
            self.faults[len(self.rows)] = Skipped(row.line, fault)
        self.rows.append(row)
        self.units.append(unit)
        self.sections.append(self._section)
        self._titled = False
        self._amounts.append(math.nan if fault or number is None else number)
        self._total, self._subtotal = self._total + (number or 0), self._subtotal + (number or 0)

    def _is_sum(self, row: Row, number: float, is_last: bool) -> bool:
        """Whether a row is an unlabelled total. Without dates, only the last row can be."""
        if not (math.isclose(number, self._total) or math.isclose(number, self._subtotal)):
            return False
        layout = self._layout
        if cells.shape(cell_at(row, layout.key)) != layout.key_shape:
            return len(self.rows) > 1 and not (layout.wide or self._continues(row))
        return is_last and layout.key == self._col and sum(x > 0 for x in self._amounts) >= 5

    def _skip(self, row: Row, reason: str, suspect: bool = False) -> None:
        dated = any(cells.is_date(cell) and not cells.is_summary(cell) for cell in row.cells)
        self.skipped.append(Skipped.of(row, reason))
        if suspect or (dated and self._number(row) is not None and "sum of" not in reason):
            self.suspect.append(self.skipped[-1])
