"""What a cell, a heading or a column of a sales file is."""

import datetime
import re
from typing import Any

import numpy as np

from edp_gym.files import numerals
from edp_gym.files.sheets import plain_name

_DEMAND = (
    "demand|demands|sales|sold|units|unitssold|qty|quantity|orders|volume|value|usage|amount|y|"
    "nachfrage|absatz|menge|bedarf|verkauf|demande|ventes|quantité|demanda|ventas|cantidad|vendite"
)
_CALENDAR = (
    r"(?:fiscal|calendar|iso)?(?:date|datetime|timestamp|time|year|yr|quarter|qtr|month|week|wk|"
    r"weekday|day|hour|period|row|line|index|idx|id|obs|observation|datum|jahr|monat|woche|kw|tag|"
    r"année|mois|semaine|jour|fecha|año|mes|semana|día)(?:no|nr|num|number|id|ofweek|ofyear)?|"
    r"no|nr|t|ds|unnamed0"
)
_SUMMARY = re.compile(
    r"\W*(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt\w*|zwischensumme|somme|totale|totaal|suma|"
    r"average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|count|min|minimum|max|"
    r"maximum|std|stdev|итого|合計|合计)\b|.*\b(?:sub)?total\W*$",
    re.IGNORECASE,
)
_MISSING = re.compile(r"[-–—.?]*|#?n[/.]?a\.?|nan|null|none|missing|#nv", re.IGNORECASE)
_DATE = re.compile(
    r"\d\s?[-/.:年]\s?\d|\d[-/. ]*[^\W\d]{3,9}\.?[-/, ]+\d|^[^\W\d]{3,9}\.? \d\d?\w{0,2},? \d{4}"
)
# Dates that also read as numbers: 03.2024, and 2024.03 or 31.12.
_NUMERIC_DATES = r"(?:0?[1-9]|1[0-2])\.(?:19|20)\d\d", r"(?:19|20)\d\d\.(?:0?[1-9]|1[0-2])"
_DAY_AND_MONTH = r"(?:0?[1-9]|[12]\d|3[01])\.(?:0[1-9]|1[0-2])\.?"


def is_number(cell: Any) -> bool:
    return any(numerals.parse(cell, mark) is not None for mark in numerals.MARKS)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_spoilt(cell: Any) -> bool:
    """Whether a cell stands for a number that is absent or went wrong."""
    return is_missing(cell) or bool(re.fullmatch(r"(?i)#[A-Z/0]+[!?]|-?inf(inity)?", str(cell)))


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DATE.search(cell)) and not is_number(cell)
    return isinstance(cell, datetime.date | datetime.time)


def is_summary(cell: Any) -> bool:
    """Whether a label is that of a total, mean or the like."""
    return isinstance(cell, str) and bool(_SUMMARY.match(cell))


def names_demand(heading: Any) -> bool:
    return bool(re.fullmatch(_DEMAND, plain_name(heading)))


def names_calendar(heading: Any) -> bool:
    """Whether a heading is that of a date or a row number."""
    return heading in ("#", "№") or bool(re.fullmatch(_CALENDAR, plain_name(heading)))


def shape(cell: Any) -> str:
    """Equal for labels that are spelt alike, such as "W1" and "W12"."""
    if is_number(cell) or is_date(cell):
        return "number" if is_number(cell) else "date"
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", str(cell)))


def counts_time(cells: list[Any], alone: bool = False) -> bool:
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
