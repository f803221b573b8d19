"""Builds the calendar of a sales file, from dates that may have faults or from a counter."""

from calendar import day_name

import numpy as np

from edp_gym.aliases import Ints
from edp_gym.errors import ModelError
from edp_gym.files.sheets import cell_at
from edp_gym.inventory.sales import cells
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.periods import Calendar, calendar_of
from edp_gym.inventory.sales.rows import Records, Skipped, format_skipped
from edp_gym.inventory.sales.series import format_labels
from edp_gym.inventory.sales.timing import Timing

_MOST_BAD = 0.1  # of the rows, for their dates to be dropped


class Timeline:
    """The time axis of a sales file. Rows with no usable date are added to `records.faults`.

    Attributes:
        time_codes: by row, equal for rows of one date or label.
        dropped: by the record's number, those whose bad dates the user asked to drop.
        remedy: for bad dates, if there are any.
    """

    def __init__(
        self, timing: Timing, records: Records, reading: ReadOptions, path: object
    ) -> None:
        self._timing, self._records, self._reading, self._path = timing, records, reading, path
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.dropped: dict[int, Skipped] = {}
        self.remedy = ""
        self._days = days = self._usable_days(timing)
        self.time_codes = (
            timing.time_codes if days is None else np.unique(days, return_inverse=True)[1]
        )

    @property
    def has_dates(self) -> bool:
        return self._days is not None

    def calendar(self, series: list[Ints]) -> Calendar | None:
        """The calendar, or None to take rows in file order. `series` has the rows of each."""
        timing, days = self._timing, self._days
        if days is None:
            return self._counted(timing, series)
        # Rows that are in no series say nothing of when the shop was open.
        rows = np.concatenate(series)
        series_days = np.full(len(days), days[rows[0]])
        series_days[rows] = days[rows]
        return self._dated(timing, series_days)

    def _usable_days(self, timing: Timing) -> Ints | None:
        """Each row's day, or None to keep the file's order where dates are unreliable."""
        if not timing.dates:
            return None
        days, rows = timing.dates.days, self._records.rows
        steps, own_order = np.diff(days), not (self._reading.period or self._reading.missing)
        daily = max(np.mean(steps == 1), np.mean(steps == -1)) > 0.3 if len(steps) > 9 else False
        scattered = daily and steps.min() < 0 < steps.max() and np.ptp(days) > 1.5 * len(days)
        if scattered and own_order and len(np.unique(days)) == len(days):
            self.warnings.append(
                "The dates jump about, as if some had day and month swapped, so the rows were "
                "taken in the file's order. To sort them as written, give missing= (--missing)."
            )
            return None
        if not (lost := np.isnan(days)).any():
            return days.astype(np.int64)
        unread = [
            Skipped.of(rows[k], "no readable date near the others") for k in np.flatnonzero(lost)
        ]
        repeats = len(np.unique(days[~lost])) < (~lost).sum()
        blank = [
            k
            for k in np.flatnonzero(lost)
            if any(cell_at(rows[k], col) == "" for col in timing.cols)
        ]
        continuing = {k for k in blank if k > lost.argmin()}
        lines = dict(zip(np.flatnonzero(lost).tolist(), unread, strict=True))
        bad = {k: line for k, line in lines.items() if k not in continuing}
        drops = self._drops(bad)
        if not (repeats or drops) and len(blank) < 0.3 * len(days) and own_order:
            self.warnings.append(
                f"Rows were taken in the file's order, given {format_skipped(unread)}.{self.remedy}"
            )
            return None
        (self.dropped if drops else self._records.faults).update(bad)
        if taken := [line for k, line in lines.items() if k in continuing]:
            undated = f"{len(taken):,} rows with none, from line {taken[0].line}"
            which = format_skipped(taken) if len(taken) <= 3 else undated
            self.warnings.append(f"The date of the row above was used for {which}.")
        above = np.maximum.accumulate(np.where(lost, lost.argmin(), np.arange(len(days))))
        return np.asarray(days[above].astype(np.int64))

    def _drops(self, bad: dict[int, Skipped]) -> bool:
        """Whether rows with bad dates are dropped. Many mean that the dates are misread."""
        written = list(dict.fromkeys(cells.label(self._timing.written[k]) for k in bad))
        if not bad or len(bad) > max(_MOST_BAD * len(self._records.rows), 3):
            return False
        if self._reading.drop_bad_dates:
            self.notes.append(f"Dropped the {len(bad):,} rows dated {format_labels(written)}.")
        self.remedy = (
            f" To leave out the rows dated {format_labels(written)}, give drop_bad_dates=True "
            "(--drop-bad-dates)."
        )
        return self._reading.drop_bad_dates

    def _dated(self, timing: Timing, days: Ints) -> Calendar:
        calendar = calendar_of(days, self._reading.period, str(self._path))
        first, last = (np.datetime64(int(day), "D") for day in (days.min(), days.max()))
        order = f", read {timing.dates.order}," if timing.dates and timing.dates.order else ""
        self.notes.append(f"The dates in {timing.name}{order} run from {first} to {last}.")
        if calendar.closed:
            weekdays = np.unique(days).astype("datetime64[D]").tolist()
            opened = sum(day_name[day.weekday()] in calendar.closed for day in weekdays)
            self.notes.append(
                f"No row falls on a {' or a '.join(calendar.closed)}, so those days are closed."
                if not opened
                else f"A {' or a '.join(calendar.closed)} is closed, except the {opened} with rows."
            )
        if calendar.period == "month" and calendar.lengths.max() in (2, 4):
            self.warnings.append(
                "Weeks were summed by their dates, so the months differ in length."
            )
        return calendar

    def _counted(self, timing: Timing, series: list[Ints]) -> Calendar | None:
        """The calendar from a period counter, unless it restarts, as weeks do each year."""
        if self._reading.period:
            raise ModelError(
                f"{self._path} has no full dates, so its rows cannot be summed into "
                f"{self._reading.period}s. Give the dates years, or leave period= (--period) out."
            )
        if (counter := timing.counter) is not None:
            steps = np.concatenate([np.diff(counter[rows]) for rows in series])
            runs = np.unique(counter, return_counts=True)[1][1:-1]
            lines = len(set(runs)) > 2 and ((steps >= 0).all() or (steps <= 0).all())
            once = all(len(set(counter[rows])) == len(rows) for rows in series)
            shuffled = once and len(steps) > 9 and np.mean(np.abs(steps) == 1) < 0.3
            if (steps > 0).all() or (steps < 0).all() or lines or shuffled:
                slots = (counter - counter.min()).astype(np.int64)
                numbers = np.arange(int(counter.min()), int(counter.max()) + 1)
                return Calendar.of_slots("period", slots, numbers)
        time_codes = timing.time_codes if timing.name else None
        if time_codes is not None and any(not np.diff(time_codes[k]).all() for k in series):
            self.warnings.append(
                f"Rows in a run share their {timing.name}, which gives no run of full dates, so "
                "each row counts as a period. To have them summed, date each as in 2024-01-31."
            )
        return None
