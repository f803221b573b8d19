"""Numbers as spreadsheets write them, and which decimal mark a file uses."""

import math
import re
from collections.abc import Iterable
from typing import Any

from edp_gym.errors import ModelError

MARKS = (".", ",")
_SIGNS = str.maketrans(
    {
        "\u2212": "-",
        "\u2013": "-",
        "\u2019": "'",
        "\uff0e": ".",
        **dict.fromkeys("\xa0\u202f\u2009", " "),
    }
)
_DECORATION = re.compile(r"""^[='"]+|"$|\s*[$€£¥]\s*""")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{2}}(?P=gap))*\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: Any, mark: str) -> float | None:
    """The cell's number if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        plain = isinstance(cell, int | float) and not isinstance(cell, bool)
        return float(cell) if plain and math.isfinite(cell) else None
    if cell.isdecimal() and len(cell) < 300:
        return float(cell)
    match = _PATTERNS[mark].fullmatch(cell)
    if not match:
        text = _DECORATION.sub("", cell.translate(_SIGNS)).strip()
        if text == "-" and len(cell) > 1:  # accountants' zero, with its currency
            return 0.0
        if text[:1] + text[-1:] == "()" or text.endswith("-"):  # accountants' negatives
            text = "-" + text.strip("()").removesuffix("-")
        if not (match := _PATTERNS[mark].fullmatch(text)):
            return None
    digits = match[0].replace(match["gap"], "") if match["gap"] else match[0]
    number = float(digits.replace(mark, "."))
    return number if math.isfinite(number) else None


def checked_mark(decimal: str | None) -> str | None:
    if decimal not in (None, *MARKS):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    return decimal


def decimal_mark(
    cells: Iterable[tuple[int, Any]], source: object, usual: str | None, others: Iterable[Any] = ()
) -> str:
    """The mark that makes numbers of (line, cell) pairs.

    A cell such as 1.234 fits both. Then the file's `others` cells decide, or else the `usual`
    mark for the file's delimiter. Failing that it is an error.
    """
    only: dict[str, tuple[int, Any]] = {}
    ambiguous = None
    for line, cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark in MARKS if parse(cell, mark) is not None]
            if len(fits) == 1:
                only.setdefault(fits[0], (line, cell))
            elif fits and not ambiguous:
                ambiguous = line, cell
    if len(only) == 2:
        (first, point), (second, comma) = only["."], only[","]
        raise ModelError(
            f"{source} mixes decimal marks: {point!r} on line {first}, and {comma!r} on line "
            f"{second}. Write them alike."
        )
    if only or not ambiguous:
        return next(iter(only), ".")
    # Two decimals or fewer could also be a date, such as 1.12 or 2024.03.
    like_a_date = re.compile(r"\d+\.\d\d?\.?|\d\d?\.\d{4}|\d+\.").fullmatch
    telling = (cell for cell in others if isinstance(cell, str) and not like_a_date(cell))
    hints = {tuple(mark for mark in MARKS if parse(cell, mark) is not None) for cell in telling}
    marks = [mark for mark in MARKS if (mark,) in hints]
    if len(marks) == 1 or usual:
        return marks[0] if len(marks) == 1 else str(usual)
    line, cell = ambiguous
    raise ModelError(
        f"{source}, line {line}: {cell!r} could be {parse(cell, '.'):g} or {parse(cell, ','):g}. "
        "Give the decimal mark with decimal='.' or decimal=',' (--decimal)."
    )
