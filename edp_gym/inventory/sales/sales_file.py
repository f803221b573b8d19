"""A sales file as a whole: its series, and the history of each."""

import contextlib
import gc
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edp_gym import storage
from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.errors import ModelError, excerpt
from edp_gym.files import numerals
from edp_gym.files.sheets import SheetFile, cell_at
from edp_gym.inventory.sales import cells, headings, series
from edp_gym.inventory.sales.columns import demand_column, named_column
from edp_gym.inventory.sales.layout import COUNTING, SAMPLE, Layout, find_layout, with_ones
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.periods import Periods, Summed
from edp_gym.inventory.sales.rows import Records, Skipped, format_skipped
from edp_gym.inventory.sales.timeline import Timeline
from edp_gym.inventory.sales.timing import find_timing


class History(NamedTuple):
    """One series, oldest first. `notes` say what was done, and `warnings` what was guessed."""

    values: Floats
    starts: NDArray | None
    skipped: list[Skipped]
    notes: list[str]
    warnings: list[str]


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would go through a long file's rows again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Sales:
    """A parsed sales file, split into series.

    Attributes:
        column: the demand's heading.
        by, labels: the headings of the columns that tell the series apart, and each one's label.
        period: None if the file does not say.
        skipped, notes, doubts: the skipped rows, notes and warnings about the file as a whole.
    """

    def __init__(self, path: storage.PathLike, reading: ReadOptions, item: object = None) -> None:
        self.path, self._reading, self._item = path, reading, item
        with _without_collection():
            self._group_records(self._read_records())

    def _read_records(self) -> Layout:
        path, reading = self.path, self._reading
        asked = None if reading.column is None else str(reading.column)
        source = SheetFile(path, reading.encoding, reading.sheet)
        layout = find_layout(source, asked, reading.decimal, reading.count_rows)
        wanted = asked is not None and not layout.wide
        if reading.count_rows:
            col, layout = layout.width, with_ones(layout)
        else:
            col = named_column(layout, str(asked), path) if wanted else demand_column(layout, path)
        mark = reading.decimal or numerals.decimal_mark(
            ((row.line, cells.without_unit(cell_at(row, col))[0]) for row in layout.body),
            path,
            usual="." if layout.delimiter == "," else None,
            others=(cell for row in layout.body[:SAMPLE] for cell in row.cells),
        )
        self._records = records = Records(layout, col, mark)
        self._col, self.skipped = col, sorted(records.skipped)
        self.column = "rows" if reading.count_rows else layout.name(col)
        if not records.faults and np.isnan(records.amounts).all():
            raise ModelError(f"{path} has no demands in {self.column!r}. Check the column.")
        self.notes = [f"Read {records.dashes:,} dashes as zeros."] if records.dashes else []
        if source.guessed:
            self.notes.append(
                f"The encoding was guessed to be {source.guessed}. If labels look wrong, give "
                "encoding= (--encoding)."
            )
        self.doubts = (
            [f"In {path}, skipped {format_skipped(records.suspect)}."] if records.suspect else []
        )
        if not wanted and headings.names_price(layout.heading(col)):
            self.doubts.append(f"{self.column!r} was taken for the demand, and may be money.")
        return layout

    def _group_records(self, layout: Layout) -> None:
        """Group the records into series and periods."""
        path, reading, records, col = self.path, self._reading, self._records, self._col
        timing = find_timing(layout, records.rows, col, reading.date_order, reading.period)
        self._timeline = timeline = Timeline(timing, records, reading, path)
        free = [k for k in range(layout.width) if k != col and k not in timing.cols]
        names = [] if str(reading.by).lower() == "none" else str(reading.by).split(",")
        chosen = None if reading.by is None else [named_column(layout, k, path) for k in names]
        split = series.split(
            layout, records, free, timing.cols, timeline.time_codes, chosen, self._item
        )
        self.by, self.labels, self._names = split.by, list(split.rows), split.names
        if near := series.near_misses(self.labels):
            self.doubts.append(
                f"{series.format_labels(near)} are separate series. Respell any that are one."
            )
        amounts, is_log = self._leave_out(split.rows, timeline)
        heading, said = layout.heading(col), reading.count_rows or reading.column is not None
        known = headings.names_demand(heading) or headings.mentions_quantity(heading)
        if is_log and heading and not (said or known or layout.wide):
            self.doubts.append(
                f"{self.column!r} was taken for the quantity, by no known heading. {COUNTING} "
                "If it is right, confirm it with column= (--column)."
            )
        calendar = timeline.calendar([rows for rows in self._rows.values() if len(rows)])
        if reading.count_rows and not calendar:
            raise ModelError(f"{path} has no dates to count its rows by. Add a column of dates.")
        quantity = "the number of rows" if reading.count_rows else repr(self.column)
        self.notes[:0] = [
            f"Date: {timing.name or 'none'}. Quantity: {quantity}. "
            f"Series: {' and '.join(map(repr, self.by)) or 'one, of all rows'}."
        ]
        self.notes += timeline.notes
        self.doubts += split.doubts + timeline.warnings
        self.period = calendar and calendar.period
        self._periods = calendar and Periods(calendar, amounts, reading.missing, is_log)

    def _leave_out(self, rows: dict[str, Ints], timeline: Timeline) -> tuple[Floats, bool]:
        """Keep the rows that count. Returns their amounts, and whether they are order lines.

        An order line of quantity 0 is no sale, and says nothing of days without one.
        """
        amounts, times = self._records.amounts.copy(), timeline.time_codes
        sold = amounts != 0
        dates = (
            0 if times is None else sum(len(set(times[k[sold[k]]].tolist())) for k in rows.values())
        )
        is_log = self._reading.count_rows or 0 < 1.1 * dates < sold.sum()
        kept = sold if is_log and timeline.has_dates else np.ones(len(amounts), bool)
        kept[list(timeline.dropped)] = False
        kept[list(self._records.faults)] = True
        self.skipped = sorted([*self.skipped, *timeline.dropped.values()])
        self._rows = {label: members[kept[members]] for label, members in rows.items()}
        if not kept.any():
            raise ModelError(f"{self.path} has no sale with a good date. Correct its dates.")
        amounts[~kept] = np.nan
        return np.maximum(amounts, 0) if self._reading.returns == "drop" else amounts, bool(is_log)

    def label_of(self, item: object) -> str:
        """The label that `item` names, or with no `item`, that of the only series."""
        if item is None and len(self.labels) > 1:
            raise ModelError(
                f"{self.path} holds {len(self.labels):,} series, told apart by "
                f"{' and '.join(map(repr, self.by))}: {series.format_labels(self.labels)}. "
                "Choose one with item= (--item), or add them all up with by='none' (--by none)."
            )
        return self.labels[0] if item is None else series.pick(self._names, item, self.path)

    def history(self, label: str) -> History:
        """One series' demand history. Only faults in its own rows raise an error."""
        records, rows, reading = self._records, self._rows[label], self._reading
        self._refuse_faults(rows)
        amounts = records.amounts[rows]
        blanks = [Skipped.of(records.rows[k], "no demand given") for k in rows[np.isnan(amounts)]]
        if len(blanks) == len(rows):
            raise ModelError(f"{self.path} has no demands for {label!r}.")
        blanks = [] if self._periods and reading.missing == "zero" else blanks
        dropped = rows[(amounts < 0) & (reading.returns == "drop")]
        if self._periods:
            summed = self._periods.sum(rows)
        else:
            kept = amounts[amounts >= (0 if reading.returns == "drop" else -np.inf)]
            summed = Summed(kept, np.zeros(0), [], [])
        if not len(summed.values):
            raise ModelError(f"{self.path} has only returns. Check the column.")
        warnings = [f"In {self.path}, skipped {format_skipped(blanks)}."] if blanks else []
        if (short := summed.values < -1e-9).any():
            warnings.append(
                f"Returns exceed sales in {short.sum():,} of the periods, by "
                f"{-summed.values[short].sum():,.6g} in all. Those periods count as zero demand."
            )
        skipped = blanks + [Skipped.of(records.rows[k], "a return") for k in dropped]
        starts = summed.starts if len(summed.starts) else None
        return History(
            np.maximum(summed.values, 0), starts, skipped, summed.notes, warnings + summed.warnings
        )

    def _refuse_faults(self, rows: Ints) -> None:
        records, indices = self._records, rows.tolist()
        faults = [records.faults[k] for k in indices if k in records.faults]
        remedy = self._timeline.remedy if faults else ""

        def blame(k: int, fault: str) -> None:
            row = records.rows[k]
            faults.append(Skipped(row.line, f"{excerpt(str(row.cells[self._col]))!r} {fault}"))

        units = Counter(map(records.units.__getitem__, rows[records.amounts[rows] > 0].tolist()))
        if len(units) > 1:
            usual = units.most_common(1)[0][0]
            for k in indices:
                if records.units[k] != usual and records.amounts[k] > 0:
                    blame(k, f"is not {f'in {usual!r}' if usual else 'a plain count'}, as most are")
        if self._reading.returns is None:
            for k in rows[records.amounts[rows] < 0]:
                blame(k, "is negative")
                remedy = (
                    " If negatives are returns, say what to do with returns= (--returns net|drop)."
                )
        if faults:
            raise ModelError(
                f"{self.path}, {format_skipped(sorted(faults))}. Correct each such line, or "
                f"empty its cell.{remedy}"
            )
