"""Aggregates the rows of one series into periods, and handles periods with no rows."""

import math
from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.errors import ModelError
from edp_gym.inventory.sales.calendars import Calendar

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
