"""A sales file as a whole: its series, and the history of each."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np

from edp_gym import storage, validation
from edp_gym.aliases import Array, Floats, Ints
from edp_gym.errors import ModelError, excerpt
from edp_gym.files import cells, numerals, series
from edp_gym.files.calendars import PERIODS, Calendar, calendar_of
from edp_gym.files.dates import ORDERS
from edp_gym.files.periods import MISSING, Periods, Summed
from edp_gym.files.sales_columns import demand_column, named_column
from edp_gym.files.sales_layout import SAMPLE, find_layout
from edp_gym.files.sales_rows import Records, Skipped, listed
from edp_gym.files.sheets import Source, cell_at
from edp_gym.files.timing import Timing, find_timing

RETURNS = ("net", "drop")


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read a file, as far as the user has said. `read_demand` explains each field."""

    column: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    period: str | None = None
    missing: str | None = None
    returns: str | None = None
    by: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        numerals.checked_mark(self.decimal)
        choices = {"period": PERIODS, "missing": MISSING, "returns": RETURNS, "date_order": ORDERS}
        for name, allowed in choices.items():
            if (given := getattr(self, name)) is not None:
                validation.one_of(name, given, tuple(allowed))


class History(NamedTuple):
    """One series, oldest first. `notes` say what was done, and `doubts` what was guessed."""

    values: Floats
    starts: Array | None
    skipped: list[Skipped]
    notes: list[str]
    doubts: list[str]


class Sales:
    """Attributes:
    column: the demand's heading.
    by, labels: the headings of the columns that tell the series apart, and each one's label.
    period: None if the file does not say.
    skipped, notes, doubts: those that are about no one series.
    """

    def __init__(self, path: storage.PathLike, reading: Reading) -> None:
        self.path, self._reading = path, reading
        asked = None if reading.column is None else str(reading.column)
        layout = find_layout(Source(path, reading.encoding, reading.sheet), asked, reading.decimal)
        wanted = asked is not None and not layout.wide
        place = named_column(layout, str(asked), path) if wanted else demand_column(layout, path)
        mark = reading.decimal or numerals.decimal_mark(
            ((row.line, cells.without_unit(cell_at(row, place))[0]) for row in layout.body),
            path,
            usual="." if layout.delimiter == "," else None,
            others=(cell for row in layout.body[:SAMPLE] for cell in row.cells),
        )
        self._records = records = Records(layout, place, mark)
        self._place, self.column, self.skipped = place, layout.name(place), sorted(records.skipped)
        if not records.faults and np.isnan(records.amounts).all():
            raise ModelError(f"{path} has no demands in {self.column!r}. Check the column.")
        self.notes = [f"Read {records.dashes:,} dashes as zeros."] if records.dashes else []
        self.doubts = (
            [f"In {path}, skipped {listed(records.doubtful)}."] if records.doubtful else []
        )

        timing = find_timing(layout, records.rows, place, reading.date_order, reading.period)
        days = self._days(timing)
        free = [k for k in range(layout.width) if k != place and k not in timing.places]
        if reading.by is not None:
            names = [] if reading.by.lower() == "none" else reading.by.split(",")
            free = [named_column(layout, name, path) for name in names]
        moments = timing.moments if days is None else np.unique(days, return_inverse=True)[1]
        found = series.split(layout, records.rows, free, moments, reading.by is not None)
        self._rows, self.by = found.rows, [layout.name(k) for k in found.places]
        self.labels, self._names = list(found.rows), found.names
        if near := series.near_misses(self.labels):
            self.doubts.append(
                f"{series.some(near)} are separate series. Respell any that are one."
            )
        if found.pooled:
            self.doubts.append(
                f"Rows that differ in {series.some([layout.name(k) for k in found.pooled])} were "
                "added up. If those are separate series, name the columns with by= (--by)."
            )
        calendar = self._dated(timing, days) if days is not None else self._counted(timing)
        self.period = calendar and calendar.period
        amounts = np.maximum(records.amounts, 0 if reading.returns == "drop" else -np.inf)
        self._periods = calendar and Periods(calendar, amounts, reading.missing)

    def _days(self, timing: Timing) -> Ints | None:
        """By row. Where some cannot be read, a file with one row for each date keeps its order."""
        if not timing.dates:
            return None
        days, rows = timing.dates.days, self._records.rows
        if not (lost := np.isnan(days)).any():
            return days.astype(np.int64)
        unread = [Skipped.of(rows[k], "no readable date") for k in np.flatnonzero(lost)]
        repeats = len(np.unique(days[~lost])) < (~lost).sum()
        if (
            not repeats
            and lost.mean() < 0.3
            and not (self._reading.period or self._reading.missing)
        ):
            self.doubts.append(f"Rows were taken in the file's order, given {listed(unread)}.")
            return None
        for k, fault in zip(np.flatnonzero(lost), unread, strict=True):
            if k < lost.argmin() or all(cell_at(rows[k], place) != "" for place in timing.places):
                self._records.faults[int(k)] = fault
        if taken := [
            row
            for k, row in zip(np.flatnonzero(lost), unread, strict=True)
            if k not in self._records.faults
        ]:
            self.doubts.append(f"The date of the row above was used for {listed(taken)}.")
        above = np.maximum.accumulate(np.where(lost, lost.argmin(), np.arange(len(days))))
        return np.asarray(days[above].astype(np.int64))

    def _dated(self, timing: Timing, days: Ints) -> Calendar:
        calendar = calendar_of(days, self._reading.period, str(self.path))
        first, last = (np.datetime64(int(day), "D") for day in (days.min(), days.max()))
        order = f", read {timing.dates.order}," if timing.dates and timing.dates.order else ""
        self.notes.append(f"The dates in {timing.name}{order} run from {first} to {last}.")
        if calendar.closed:
            # Among few dates, a weekday may be absent by chance.
            dates, slots = len(np.unique(days)), len(calendar.periods)
            (self.doubts if dates < min(30, 0.8 * slots) else self.notes).append(
                f"No row falls on a {' or a '.join(calendar.closed)}, so those days are closed."
            )
        if calendar.period == "month" and calendar.lengths.max() in (2, 4):
            self.doubts.append("Weeks were summed by their dates, so the months differ in length.")
        return calendar

    def _counted(self, timing: Timing) -> Calendar | None:
        """A counter that only rises, or only falls, in each series numbers the periods."""
        if self._reading.period:
            raise ModelError(
                f"{self.path} has no full dates, so its rows cannot be summed into "
                f"{self._reading.period}s. Give the dates years, or leave period= (--period) out."
            )
        if (counter := timing.counter) is not None:
            steps = np.concatenate([np.diff(counter[rows]) for rows in self._rows.values()])
            if (steps > 0).all() or (steps < 0).all():
                slots = (counter - counter.min()).astype(np.int64)
                numbers = np.arange(int(counter.min()), int(counter.max()) + 1)
                return Calendar.of_slots("period", slots, numbers)
        moments = timing.moments if timing.name else None
        if moments is not None and any(not np.diff(moments[k]).all() for k in self._rows.values()):
            self.doubts.append(
                f"Rows in a run share their {timing.name}, which holds no full dates, so each row "
                "counts as a period. To have them summed, give each a date with its year."
            )
        return None

    def label_of(self, item: object) -> str:
        """With no `item`, that of the only series."""
        if item is None and len(self.labels) > 1:
            raise ModelError(
                f"{self.path} holds {len(self.labels):,} series, told apart by "
                f"{' and '.join(map(repr, self.by))}: {series.some(self.labels)}. Choose one with "
                "item= (--item), or add them all up with by='none' (--by none)."
            )
        return self.labels[0] if item is None else series.pick(self._names, item, self.path)

    def history(self, label: str) -> History:
        """Raises the faults of this series alone."""
        records, rows, reading = self._records, self._rows[label], self._reading
        self._refuse_faults(rows)
        amounts = records.amounts[rows]
        blanks = [Skipped.of(records.rows[k], "no demand given") for k in rows[np.isnan(amounts)]]
        if len(blanks) == len(rows):
            raise ModelError(f"{self.path} has no demands for {label!r}.")
        blanks = [] if self._periods and reading.missing == "zero" else blanks
        dropped = rows[(amounts < 0) & (reading.returns == "drop")]
        if self._periods:
            found = self._periods.sum(rows)
        else:
            kept = amounts[amounts >= (0 if reading.returns == "drop" else -np.inf)]
            found = Summed(kept, np.zeros(0), [], [])
        doubts = [f"In {self.path}, skipped {listed(blanks)}."] if blanks else []
        if (short := found.values < -1e-9).any():
            doubts.append(
                f"Returns exceed sales in {short.sum():,} of the periods, by "
                f"{-found.values[short].sum():,.6g} in all. Those periods count as zero demand."
            )
        skipped = blanks + [Skipped.of(records.rows[k], "a return") for k in dropped]
        starts = found.starts if len(found.starts) else None
        return History(
            np.maximum(found.values, 0), starts, skipped, found.notes, doubts + found.doubts
        )

    def _refuse_faults(self, rows: Ints) -> None:
        records, own = self._records, rows.tolist()
        faults, cure = [records.faults[k] for k in own if k in records.faults], ""

        def blame(k: int, fault: str) -> None:
            row = records.rows[k]
            faults.append(Skipped(row.line, f"{excerpt(str(row.cells[self._place]))!r} {fault}"))

        units = Counter(records.units[k] for k in own if records.amounts[k] > 0)
        if len(units) > 1:
            usual = units.most_common(1)[0][0]
            for k in own:
                if records.units[k] != usual and records.amounts[k] > 0:
                    blame(k, f"is not {f'in {usual!r}' if usual else 'a plain count'}, as most are")
        if self._reading.returns is None:
            for k in rows[records.amounts[rows] < 0]:
                blame(k, "is negative")
                cure = (
                    " If negatives are returns, say what to do with returns= (--returns net|drop)."
                )
        if faults:
            raise ModelError(
                f"{self.path}, {listed(sorted(faults))}. Correct each such line, or empty its "
                f"cell.{cure}"
            )
