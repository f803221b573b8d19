"""Classifies the cells and columns of a sales file: numbers, dates, totals and labels."""

import datetime
import functools
import re
from typing import Any

import numpy as np

from edp_gym.files import numerals

# A long file has few distinct dates, labels and quantities.
_cached = functools.lru_cache(2**16, typed=True)
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro jänner januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?=$|[ T]\d\d:)")
CLOCK = re.compile(r"(?:(?<=\d)t|\b)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[+-]\d\d:?\d\d)?")
TIMESTAMP = re.compile(r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[ T]\d\d?:\d\d")
_WEEKDAY = re.compile(r"(?i)(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?")
_PIECES = re.compile(r"pcs?|pce|pieces?|ea|each|units?|stk|stck|stück|st|uds?|pz|x|nos")
_MULTIPLES = re.compile(r"k|m|mn|mio|bn|tsd|thousand|million|hundred|doz|dozen|gross|lakh|[ap]m")
_WITH_UNIT = re.compile(r"(.*\d\)?)( ?)([^\W\d_]{1,12})\.?")
_TOTAL = re.compile(
    r"(?i)\W*(?:(?:grand |sub-? ?|daily |monthly )?(?:totals?|sum|summe|gesamt\w*|zwischensumme|"
    r"somme|totale|totaal|suma|average|avg|итого|合計|合计)|.+ (?:sub)?total)\W*"
)
_SUMMARY = re.compile(
    r"\W*(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt\w*|zwischensumme|somme|totale|totaal|suma|"
    r"average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|count|min|minimum|max|"
    r"maximum|std|stdev|итого|合計|合计)\b|.*\b(?:sub)?total\W*$",
    re.IGNORECASE,
)
_MISSING = re.compile(r"[-–—.?]*|#?n[/.]?a\.?|nan|null|none|missing|#nv", re.IGNORECASE)
_DATE = re.compile(
    r"^\d{4}M\d\d$|\d\s?[-/.:年]\s?\d|\d[-/. ]*[^\W\d]{3,9}\.?[-/, ]+\d|"
    r"^[^\W\d]{3,9}\.? \d\d?\w{0,2},? \d{4}"
)
# Dates that also read as numbers: 03.2024, and 2024.03 or 31.12.
_NUMERIC_DATES = r"(?:0?[1-9]|1[0-2])\.(?:19|20)\d\d", r"(?:19|20)\d\d\.(?:0?[1-9]|1[0-2])"
_DAY_AND_MONTH = r"(?:0?[1-9]|[12]\d|3[01])\.(?:0[1-9]|1[0-2])\.?"


@_cached
def without_unit(cell: Any) -> tuple[Any, str]:
    """Split a cell into its number and its unit, in the singular. Pieces count as no unit."""
    if not (isinstance(cell, str) and (match := _WITH_UNIT.fullmatch(cell))):
        return cell, ""
    unit = match[3].lower()
    if _PIECES.fullmatch(unit):
        return match[1], ""
    joined = not match[2] and unit not in ("kg", "g", "t", "l", "ml", "lb", "lbs")
    if joined or month(unit) or _MULTIPLES.fullmatch(unit):
        return cell, ""
    return match[1], re.sub("(?<=x)es$|(?<=.)s$", "", unit)


@_cached
def quantity(cell: Any, mark: str) -> tuple[float | None, str]:
    """A cell's number under the decimal `mark`, or else None, and its unit."""
    number, unit = without_unit(cell)
    return numerals.parse(number, mark), unit


@_cached
def is_quantity(cell: Any) -> bool:
    return any(quantity(cell, mark)[0] is not None for mark in numerals.MARKS)


def is_number(cell: Any) -> bool:
    """Whether a cell is a quantity with no unit, which rules out "2024 Sales"."""
    return is_quantity(cell) and not without_unit(cell)[1]


def has_unit(cell: Any) -> bool:
    return is_quantity(cell) and without_unit(cell)[0] != cell


def is_dash(cell: Any) -> bool:
    return cell in ("-", "–", "—")


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_missing_or_error(cell: Any) -> bool:
    """Whether a cell stands for a number that is absent or went wrong."""
    return is_missing(cell) or bool(re.fullmatch(r"(?i)#[A-Z/0]+[!?]|-?inf(inity)?", str(cell)))


def without_clock(cell: Any) -> Any:
    """A date without its time of day."""
    if isinstance(cell, str):
        return CLOCK.sub(" ", cell.lower()).strip(" apm")
    return cell.date() if isinstance(cell, datetime.datetime) else cell


def month(word: str) -> int | None:
    return _MONTHS.get(word.lower().rstrip("."))


def _is_month_and_number(cell: Any) -> bool:
    """Whether a cell is like Oct 23, Jan-2024 or 24-Jan."""
    match = re.fullmatch(r"([^\W\d]+)\W{0,2}\d{1,4}|\d{1,4}\W?([^\W\d]+)\.?", str(cell))
    return bool(match and month(match[1] or match[2]))


@_cached
def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DATE.search(cell) or _is_month_and_number(cell)) and not is_number(cell)
    return isinstance(cell, datetime.date | datetime.time)


@_cached
def names_a_time(cell: Any) -> bool:
    """Whether a cell is a date, month, weekday or numbered period, and no code like 10-200."""
    if re.fullmatch(r"20\d\d(0[1-9]|1[0-2])[0-3]\d", text := str(cell)):
        return True
    numbered = re.fullmatch(
        r"(?i)(\d{4}\W?)?(w|wk|week|kw|q|day|month|period)\W?\d+(\W\d{4})?", text
    )
    coded = re.match(r"(?!(19|20)\d\d\D)\d{3}|\d+\D(\d{3}|\d{5,})\b|[^\W\d]{1,2}\W?\d", text)
    return bool(
        (is_date(cell) and not coded) or numbered or month(text) or _WEEKDAY.fullmatch(text)
    )


def label(cell: Any) -> str:
    """A cell as text. A workbook's 17.0 is "17"."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


@_cached
def is_total(cell: Any) -> bool:
    """Whether a label is that of a total or a mean, and could be no one's name."""
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell))


@_cached
def is_summary(cell: Any) -> bool:
    """Whether a label is that of a total, mean or the like."""
    return isinstance(cell, str) and bool(_SUMMARY.match(cell))


@_cached
def shape(cell: Any) -> str:
    """A cell's pattern, which is equal for labels of one format, such as "W1" and "W12"."""
    if isinstance(cell, str) and (TIMESTAMP.match(cell) or cell.isdecimal()):  # the usual, quickly
        return "number" if cell.isdecimal() else "date"
    if is_number(cell) or is_date(cell):
        return "number" if is_number(cell) else "month" if _is_month_and_number(cell) else "date"
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", str(cell)))


def is_time_index(cells: list[Any], alone: bool = False) -> bool:
    """Whether a column's numbers are row numbers, years or dates.

    A column that is `alone` has to be clearer about it, as nothing else could be the demand.
    """
    texts = [str(cell) for cell in cells if is_number(cell)]
    if texts and any(all(re.fullmatch(date, t) for t in texts) for date in _NUMERIC_DATES):
        return True
    numbers = np.array([x for t in texts if (x := numerals.parse(t, ".")) is not None])
    if len(numbers) < 3:
        return len(numbers) == 2 and not alone and list(numbers) in ([0, 1], [1, 2])
    steps = np.diff(numbers)
    steps = steps if np.sign(steps).sum() >= 0 else -steps
    ordered, low, high = (steps >= 0).all(), numbers.min(), numbers.max()
    if (numbers % 1).any():
        days = all(re.fullmatch(_DAY_AND_MONTH, t) for t in texts)
        months = len({t.split(".")[1] for t in texts}) if days else 0
        moments = ordered and steps.all() and (1900 < low < high < 2100 or 3e4 < low < high < 6e4)
        return bool(moments and steps.max() < 32) or (days and months <= 1 + len(texts) / 3)
    years = 1900 <= low <= high <= 2100 and steps.max() <= 1
    serials = 3e4 < low < high < 6e4 and steps.max() <= 92 and len(set(steps)) <= 6
    stamps = all(re.fullmatch(r"(19|20)\d\d[0-5]\d([0-3]\d\d*)?|1\d{9}(000)?", t) for t in texts)
    if ordered and (years or serials or stamps):
        return True
    if alone:
        return low in (0, 1) and len(numbers) > 5 and bool((steps == 1).all())
    # A counter may skip a few numbers, or start again, as months do.
    return bool(np.mean(steps == 1) >= 0.7)
