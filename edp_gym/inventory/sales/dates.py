"""Parses a column of dates. An ambiguous format is inferred from the whole column."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edp_gym.aliases import Floats, NDArray
from edp_gym.errors import ModelError
from edp_gym.inventory.sales import cells
from edp_gym.inventory.sales.periods import spacing

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Formats are for the output of `_normalise_date`, in which a month's name is M and its number.
_DAYS = "%Y-%m-%d %d-M%m-%Y M%m-%d-%Y %Y-M%m-%d %d-M%m-%y M%m-%d-%y"
_ORDERED = {"dmy": "%d-%m-%Y %d-%m-%y", "mdy": "%m-%d-%Y %m-%d-%y", "ymd": "%y-%m-%d"}
_MONTHS, _SHORT_MONTHS = "%Y-%m %m-%Y M%m-%Y %Y-M%m %Y-%m-01", "M%m-%y %y-M%m"
_WEEK = re.compile(r"([1-8]\d{3})-W(0[1-9]|[1-4]\d|5[0-3])-([1-7])")
_EXCEL_1970, _NUMBER = 25569, "#"


class Dates(NamedTuple):
    """Parsed dates: `days` since 1970, NaN where unreadable, and the `order` if it was inferred."""

    days: Floats
    order: str | None


def read_dates(
    column: Sequence[Any], order: str | None, period: str | None, where: str
) -> Dates | None:
    """Parse a column, or return None if most cells are not dates. The user may fix the format."""
    codes, distinct = pd.factorize(np.array(column, object))
    stamps = (isinstance(cell, str) and cells.TIMESTAMP.match(cell) for cell in distinct)
    days = [match[1] if match else cell for match, cell in zip(stamps, distinct, strict=True)]
    again, distinct = pd.factorize(np.array(days, object))  # far fewer, without their times
    codes = again[codes]
    again, plain = pd.factorize(np.array([_normalise_date(cell) for cell in distinct], object))
    normalised, codes = pd.Series(plain), again[codes]
    if np.mean((plain == _NUMBER)[codes]) > 0.05:  # a long counter passes through Excel's dates
        return None
    sure = np.fmin(_parsed(normalised, _DAYS), _weeks(plain))
    readings = {
        name: np.where(np.isnan(sure), _parsed(normalised, _ORDERED[name]), sure)
        for name in ([order] if order else ORDERS)
    }
    if not order and any(_outdoes_year_first(readings[k], readings["ymd"]) for k in ("dmy", "mdy")):
        del readings["ymd"]
    months, most = _months(normalised), max(map(_count, readings.values()))
    readable = np.isfinite([months, *readings.values()])[:, codes].any(axis=0)
    if 2 * readable.sum() <= (plain != "")[codes].sum():
        return None
    if _count(months) > most or most == _count(sure):
        return Dates(_without_outliers(months if _count(months) > most else sure)[codes], None)
    readings = {name: days for name, days in readings.items() if _count(days) == most}
    if "dmy" in readings and any(re.match(r"\d+\.\d+\.\d", str(cell)) for cell in distinct[:9]):
        readings.pop("mdy", None)
    if not (name := _likeliest(readings, period)):
        example = distinct[again == np.nanargmax(np.ptp(list(readings.values()), axis=0))][0]
        raise ModelError(
            f"In {where}, {example!r} and the other dates can be read "
            f"{' or '.join(ORDERS[name] for name in readings)}. Say which with date_order= "
            f"(--date-order {'|'.join(readings)})."
        )
    return Dates(_without_outliers(readings[name])[codes], ORDERS[name])


def _outdoes_year_first(days: Floats, year_first: Floats) -> bool:
    """Read year first, even 29/02/18 is a date. But then the dates scatter over decades."""
    counts = _count(days), _count(year_first)
    if not 0.9 * counts[1] <= counts[0] < counts[1]:
        return False
    return bool(2 * np.ptp(days[np.isfinite(days)]) < np.ptp(year_first[np.isfinite(year_first)]))


def _weeks(normalised: NDArray) -> Floats:
    """Parse ISO weeks. Retail calendars have a week 53 in other years, which delays those after."""
    days, matches = np.full(len(normalised), np.nan), map(_WEEK.fullmatch, normalised)
    weeks = {k: tuple(map(int, match.groups())) for k, match in enumerate(matches) if match}
    long = {year for year, week, _ in weeks.values() if week == 53}
    firsts, following = {}, -np.inf
    for year in sorted({year for year, _, _ in weeks.values()}):
        monday = (datetime.date.fromisocalendar(year, 1, 1) - datetime.date(1970, 1, 1)).days
        firsts[year] = max(monday, following)
        following = firsts[year] + 7 * (52 + (year in long))
    for k, (year, week, day) in weeks.items():
        days[k] = firsts[year] + 7 * (week - 1) + day - 1
    return days


def is_coarse(dates: Dates) -> bool:
    return spacing(np.unique(dates.days[np.isfinite(dates.days)]).astype(np.int64)).days > 1


def is_fiscal(dates: Dates) -> bool:
    """Whether January follows the December of what is called the same year."""
    steps = np.diff(pd.unique(dates.days))
    return bool((steps < -330).any() and np.mean((steps > 0) & (steps <= 31)) > 0.7)


def _without_outliers(days: Floats) -> Floats:
    """Blank out outlying dates, since a mistyped year would add years of missing ones."""
    known = np.unique(days[np.isfinite(days)])
    if len(known) < 10:
        return days
    low, high = known[1 + len(known) // 30], known[-2 - len(known) // 30]
    reach = max(high - low, 180)
    return np.where((low - reach <= days) & (days <= high + reach), days, np.nan)


def _likeliest(readings: dict[str, Floats], period: str | None) -> str | None:
    """The likeliest date order. A wrong one scatters the days, or puts them out of sequence."""
    known = {name: days[~np.isnan(days)].astype(np.int64) for name, days in readings.items()}
    if len(known) > 1 and "ymd" in known and min(known, key=lambda k: np.ptp(known[k])) != "ymd":
        del known["ymd"]
    spacings = {name: spacing(np.unique(days)) for name, days in known.items()}
    left = list(known)
    if len({tuple(days) for days in known.values()}) == 1:
        return left[0]
    for test in (
        lambda name: spacings[name].slots[-1] < 1.5 * len(known[name]),
        lambda name: (
            spacings[name].slots[-1] < len(known[name]) and _monotone_share(known[name]) == 1
        ),
        lambda name: spacings[name].period == period,
    ):
        left = list(filter(test, left)) or left
    slots = {tuple(spacings[k].slots[np.unique(known[k], return_inverse=True)[1]]) for k in left}
    if len(slots) == 1:  # the history is the same, and only the name of its period is not
        return min(left, key=lambda name: np.ptp(known[name]))
    in_sequence = [name for name in left if _monotone_share(known[name]) == 1]
    return in_sequence[0] if len(in_sequence) == 1 else None


def _monotone_share(days: Any, longest: float = np.inf) -> float:
    """The share of steps that go the usual way, and not too far."""
    steps = np.diff(days)
    steps = steps if np.median(steps if len(steps) else 0) > 0 else -steps
    return float(np.mean((steps > 0) & (steps <= longest))) if len(steps) else 1.0


def _months(normalised: "pd.Series[str]") -> Floats:
    """Parse months. Oct 23 may also be a day, so is a month only if its neighbours follow it."""
    sure = _parsed(normalised, _MONTHS)
    both = np.where(np.isnan(sure), _parsed(normalised, _SHORT_MONTHS), sure)
    known = both[~np.isnan(both)]
    dense = len(known) > 1 and np.ptp(known) < 62 * len(known) < 62 * 200
    return both if dense or _monotone_share(known, 93) > 0.7 else sure


def _count(days: Floats) -> int:
    return int(np.isfinite(days).sum())


def _parsed(normalised: "pd.Series[str]", formats: str) -> Floats:
    days = np.full(len(normalised), np.nan)
    for form in formats.split():
        if (left := np.isnan(days)).any():
            parsed = pd.to_datetime(normalised[left], format=form, errors="coerce")
            whole = parsed.to_numpy().astype("datetime64[D]").astype(np.int64)
            days[left] = np.where(parsed.dt.year.between(1000, 9000), whole, np.nan)
    return days


def _normalise_date(cell: Any) -> str:
    """A date's numbers between hyphens, without its weekday and time of day."""
    if isinstance(cell, datetime.date):
        return f"{cell.year}-{cell.month:02}-{cell.day:02}"
    if match := cells.ISO_DATE.match(text := cells.label(cell)):
        return match[0]
    text = text.lower()
    if re.fullmatch(r"[3-5]\d{4}(\.\d+)?", text):
        return str(np.datetime64(int(float(text)) - _EXCEL_1970, "D"))
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(?:(\d\d)(?:\d{4}|\d{6})?)?", text):
        return "-".join(filter(None, match.groups()))
    if re.fullmatch(r"1\d{9}(\d{3})?", text):
        return str(np.datetime64(int(text[:10]) // 86400, "D"))
    if text.isdecimal():
        return _NUMBER
    if _WEEK.fullmatch(text.upper()):
        return text.upper()
    year, part = re.search(r"\b\d{4}(?!\d)", text), re.search(r"(w|wk|week|q)\W?(\d\d?)\b", text)
    if year and part and len(re.findall(r"\d+", text)) == 2:
        number = int(part[2])
        return f"{year[0]}-{3 * number - 2}" if part[1] == "q" else f"{year[0]}-W{number:02}-1"
    words = re.findall(r"\d+|[^\W\d_]+", cells.CLOCK.sub(" ", text))
    parts = [
        w if w.isdecimal() else f"M{k}" for w in words if (k := cells.month(w)) or w.isdecimal()
    ]
    return "-".join(parts[:3]) or ("?" if text else "")
