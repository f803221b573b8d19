"""The periods that a file's dates mark out, and each series' rows summed into them."""

import calendar
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.errors import ModelError

PERIODS = {"day": 1, "week": 7, "month": 28}  # with the fewest days of each
_SIGNIFICANCE = 0.01
_MONTHS = {1: "month", 3: "quarter", 12: "year"}


class Spacing(NamedTuple):
    """The dates' frequency: its name, the fewest days in a period, and each date's index from 0."""

    period: str
    days: int
    slots: Ints


class Calendar(NamedTuple):
    """Maps rows to periods. *Slots* are the file's own periods, without closed weekdays.

    Attributes:
        slots: by row.
        periods: by slot, the number of the period that it is summed into.
        starts, lengths: by period, its first date or its number, and the slots in a whole one.
        closed: the names of the weekdays that are slots only when they have a row.
    """

    period: str
    slots: Ints
    periods: Ints
    starts: NDArray
    lengths: Ints
    closed: tuple[str, ...] = ()

    @classmethod
    def of_slots(cls, period: str, slots: Ints, starts: NDArray) -> "Calendar":
        return cls(period, slots, np.arange(len(starts)), starts, np.ones(len(starts), np.int64))


def spacing(days: Ints) -> Spacing:
    """Infer the frequency of sorted, distinct days since 1970."""
    gaps, dates = np.diff(days), days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    if len(gaps) and (steps := np.diff(months).astype(np.int64)).all():
        aligned = min(np.ptp(dates - months), np.ptp(dates - (months + 1))).astype(int) <= 3
        if gaps.min() >= 25 and (aligned or (np.median(steps) == 1 and (gaps != 28).any())):
            step = int(np.gcd.reduce(steps))
            index = (months - months[0]).astype(np.int64) // step
            return Spacing(_MONTHS.get(step, f"{step} months"), 28 * step, index)
    if len(gaps) > 3 and (gaps != 28).any() and (gaps >= 25).all() and (gaps <= 36).all():
        return Spacing("month", 28, np.arange(len(days)))  # as in a 4-4-5 calendar
    if (
        len(gaps) > 3
        and (np.abs(gaps - 15.5) < 3).all()
        and len(set(dates - months)) <= 5
        and gaps.mean() > 15
    ):
        return Spacing("half-month", 13, np.arange(len(days)))
    # A holiday or a new year may move a week's date.
    weekly = len(gaps) > 3 and np.median(gaps) == 7 and np.mean(np.abs(gaps - 7) <= 2) >= 0.9
    if weekly or (len(gaps) and np.mean(gaps % 7 == 0) >= (0.7 if np.median(gaps) == 7 else 1)):
        weeks = np.maximum(np.round(gaps / 7), 1).astype(np.int64)
        step = int(np.gcd.reduce(weeks))
        index = np.append(0, np.cumsum(weeks // step))
        return Spacing("week" if step == 1 else f"{step} weeks", 7 * step, index)
    return Spacing("day", 1, days - days[0])


def calendar_of(days: Ints, period: str | None, where: str) -> Calendar:
    """The calendar for each row's day. With no `period`, the dates' own frequency is used."""
    distinct, rows = np.unique(days, return_inverse=True)
    step, dates = spacing(distinct), distinct.astype("datetime64[D]")
    if period not in (None, step.period) and PERIODS[str(period)] <= step.days:
        raise ModelError(
            f"The dates in {where} give one value for each {step.period}, which cannot be split "
            f"into {period}s. Leave period= (--period) out."
        )
    open_days = _open_weekdays(distinct)
    if step.period == "day":
        span = np.arange(distinct[0], distinct[-1] + 1)
        kept = np.union1d(span[open_days[_weekdays(span)]], distinct)
        index, starts = kept.searchsorted(distinct), kept.astype(dates.dtype)
        closed = tuple(calendar.day_name[k] for k in np.flatnonzero(~open_days).tolist())
    else:
        index, closed = step.slots, ()
        starts = np.interp(np.arange(index[-1] + 1), index, distinct).round().astype(dates.dtype)
    if period in (None, step.period):
        shown = starts.astype("datetime64[M]") if step.period in _MONTHS.values() else starts
        return Calendar.of_slots(step.period, index[rows], shown)._replace(closed=closed)
    periods, edges = _longer(starts, str(period))
    lengths = _lengths(edges.astype(dates.dtype), step, open_days)
    return Calendar(str(period), index[rows], periods, edges[:-1], lengths, closed)


def _open_weekdays(days: Ints) -> Bools:
    """By weekday, whether the shop opens. A closed one has too few rows for chance."""
    traded = np.bincount(_weekdays(days), minlength=7)
    spanned = np.bincount(_weekdays(np.arange(days[0], days[-1] + 1)), minlength=7)
    shares = traded / np.maximum(spanned, 1)
    usual = shares > shares.max() / 4
    rate = (traded[usual].sum() + 1) / (spanned[usual].sum() + 2)
    return np.asarray(usual | (special.bdtr(traded, spanned, rate) >= _SIGNIFICANCE))


def _weekdays(days: Ints) -> Ints:
    """The weekday of each day since 1970. Monday is 0."""
    return (days + 3) % 7


def _longer(dates: NDArray, period: str) -> tuple[Ints, NDArray]:
    """Each date's week or month, and where those start and the last one ends."""
    if period == "month":
        firsts, step = dates.astype("datetime64[M]"), 1
    else:
        firsts, step = dates - _weekdays(dates.astype(np.int64)), 7
    periods = (firsts - firsts[0]).astype(np.int64) // step
    return periods, firsts[0] + step * np.arange(periods[-1] + 2)


def _lengths(edges: NDArray, date_spacing: Spacing, open_days: Bools) -> Ints:
    if date_spacing.period == "day":
        return np.asarray(np.busday_count(edges[:-1], edges[1:], open_days))
    return np.diff(edges).astype(np.int64) // date_spacing.days


MISSING = ("zero", "skip")
# A period with this share of its days is whole. With more rows absent, they are not closed days.
_WHOLE = 0.9


class Summed(NamedTuple):
    values: Floats
    starts: NDArray
    notes: list[str]
    warnings: list[str]


class Periods:
    """Sums rows into periods.

    Args:
        amounts: by row, and NaN if empty or left out.
        is_log: whether the rows are order lines.
    """

    def __init__(
        self, calendar: Calendar, amounts: Floats, missing: str | None, is_log: bool
    ) -> None:
        self._calendar, self._missing, self._amounts = calendar, missing, amounts
        self._is_log, traded = is_log, self._with_rows(calendar.slots[~np.isnan(amounts)])
        # By slot, whether the shop was open, so that no row means no demand.
        self._open = traded | (missing == "zero" if missing else self._omits_zeros(traded))

    def _omits_zeros(self, traded: Bools) -> bool:
        """Whether dates on which nothing sold seem to be open days, rather than closed ones."""
        if self._is_log or (self._amounts == 0).sum() > max(1, (~traded).sum() / 10):
            return self._is_log
        slow = (self._amounts[self._amounts != 0] <= 2).any()  # and so may well sell nothing
        dated = self._with_rows(self._calendar.slots)
        return bool(dated.mean() < (_WHOLE if slow else 2 / 3))

    def _with_rows(self, slots: Ints) -> Bools:
        return np.bincount(slots, minlength=len(self._calendar.periods)) > 0

    def sum(self, rows: Ints) -> Summed:
        period, slots, periods, starts, lengths, _ = self._calendar
        slots, amounts, size = slots[rows], self._amounts[rows], len(starts)
        dated, given = self._with_rows(slots), ~np.isnan(amounts)
        zeros = self._open
        first, last, slack = _span(dated, reaching=bool(zeros[~dated].any()))
        covered = np.bincount(periods[first : last + 1], minlength=size)
        whole = (covered > 0) & (covered + slack >= _WHOLE * lengths)

        def any_in(chosen: Ints | Bools) -> Bools:
            return np.bincount(periods[chosen], minlength=size) > 0

        known, gaps = any_in(slots[given]), whole & ~any_in(dated)
        zero = any_in(zeros & (~dated | (self._missing == "zero"))) & whole & ~known
        kept, notes, warnings = (whole & known) | zero, [], []
        if not kept.any():
            raise ModelError(f"The dates cover no whole {period}. Choose a shorter period.")
        if len(rows) > kept.sum() and given.sum() > known.sum():
            notes.append(f"Summed {given.sum():,} rows into {known.sum():,} {_plural(period)}.")
        copies = len(np.unique(slots + 1j * amounts)) == dated.sum() and len(set(amounts)) > 3
        repeats = len(rows) - dated.sum()
        if 0 < repeats < (1 if copies else 0.1 * (not self._is_log)) * len(rows):
            twice = starts[periods[np.bincount(slots).argmax()]]
            warnings.append(
                f"{repeats:,} of the rows repeat a date, as in {twice}, and were added up. Remove "
                "any that were entered twice."
            )
        if (cut := known & ~whole).any():
            warnings.append(
                f"Left out the {period} of {' and that of '.join(map(str, starts[cut]))}, which "
                "the dates cover only in part."
            )
        counted = np.bincount(periods[self._with_rows(slots[given]) | zeros], minlength=size)
        if (thin := kept & (counted < 0.7 * lengths) & known).any():
            warnings.append(
                f"{thin.sum():,} of the {_plural(period)}, such as that of {starts[thin][0]}, lack "
                "many of their days, and count as whole ones."
            )
        if gaps.any():
            (notes if self._missing else warnings).append(self._gaps(gaps, zero, int(whole.sum())))
        if periods[last] < periods[-1] and len(dated) - last > (1 - _WHOLE) * len(dated):
            warnings.append(f"Its rows stop in {starts[periods[last]]}, before the file's do.")
        totals = np.bincount(periods[slots[given]], amounts[given], size).astype(float)
        return Summed(totals[kept], starts[kept], notes, warnings)

    def _gaps(self, gaps: Bools, zero: Bools, count: int) -> str:
        calendar, places = self._calendar, np.flatnonzero(gaps)
        runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
        longest = calendar.starts[max(runs, key=len)]
        where = f"{longest[0]}" + (f" to {longest[-1]}" if len(longest) > 1 else "")
        zeros = int((gaps & zero).sum())
        taken = {0: "were skipped, as closed", len(places): "count as zero demand"}.get(
            zeros, f"count as zero demand, but for {len(places) - zeros:,} on which nothing sold"
        )
        remedy = "" if self._missing else " Say which is right with missing= (--missing zero|skip)."
        return (
            f"Dates are missing: no row falls in {len(places):,} of {count:,} "
            f"{_plural(calendar.period)}, with the longest gap at {where}. They {taken}.{remedy}"
        )


def _span(dated: Bools, reaching: bool) -> tuple[int, int, float]:
    """A series' first and last slot, and the longest run without a sale that would be no surprise.

    The span reaches the file's ends if they are that near. Otherwise it was launched or dropped.
    """
    first, last = np.flatnonzero(dated)[[0, -1]].tolist()
    idle = 1 - dated[first : last + 1].mean()
    slack = math.log(1e-3) / math.log(idle) if idle and reaching else 0.0
    end = len(dated) - 1
    if reaching and dated.sum() <= 2:  # too few to estimate from
        return 0, end, slack
    return 0 if first <= slack else first, end if end - last <= slack else last, slack


def _plural(period: str) -> str:
    return f"periods of {period}" if " " in period else f"{period}s"
