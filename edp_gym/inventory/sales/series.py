"""Splits a sales file into series, by the columns that separate rows of one date."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edp_gym.aliases import Ints, NDArray
from edp_gym.errors import ModelError, unknown
from edp_gym.files.sheets import cell_at, plain_name
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.layout import Layout
from edp_gym.inventory.sales.rows import Records
from edp_gym.inventory.sales.timing import codes, combine_codes

BLANK, _SEPARATOR = "(blank)", " / "
_MOST_TRIED = 8


class Split(NamedTuple):
    """The columns used, the rows of each label, and unknown columns that were summed over.

    `names` has, by label, the other labels that all its rows have, such as a code's description.
    """

    by: list[str]
    rows: dict[str, Ints]
    pooled: list[str]
    names: dict[str, list[str]]


class _LabelColumn(NamedTuple):
    col: int
    name: str
    heading: Any
    codes: Ints
    labels: NDArray


def split(
    layout: Layout, records: Records, free: Iterable[int], time_codes: Ints | None, chosen: bool
) -> Split:
    """Group rows by the `free` columns that hold labels, or by all if the user has `chosen`."""
    rows = records.rows
    columns = [
        _LabelColumn(
            k,
            layout.name(k),
            layout.heading(k),
            *_labels([cell_at(row, k) for row in rows], time_codes),
        )
        for k in free
    ]
    if not chosen and len(set(records.sections)) > 1:
        columns.append(
            _LabelColumn(-1, "section", "section", *_labels(records.sections, time_codes))
        )
    search = _LabelSearch(columns, time_codes, len(rows))
    used = sorted(columns if chosen else search.labels(), key=lambda column: column.col)
    pooled = [] if chosen else [c.name for c in search.separating(used) if _is_unknown(c)]
    groups = pd.Series(key := search.key(used)).groupby(key).indices
    named = {
        _SEPARATOR.join(c.labels[c.codes[own[0]]] for c in used): own for own in groups.values()
    }
    names = {
        label: [c.labels[c.codes[own[0]]] for c in columns if not np.ptp(c.codes[own])]
        for label, own in named.items()
    }
    return Split([column.name for column in used], named, pooled, names)  # type: ignore[arg-type]


def _labels(column: list[Any], time_codes: Ints | None) -> tuple[Ints, NDArray]:
    """A code for each row, and each code's label."""
    raw, distinct = pd.factorize(np.array(column, object))
    labels = np.array([" ".join(cells.label(cell).split()) or BLANK for cell in distinct], object)
    blank = (labels == BLANK)[raw]
    # A pivot table writes each label once, above the rest of its rows.
    if not blank[0] and blank.mean() >= 0.5 and len(set(raw[~blank])) == (~blank).sum():
        raw = raw[np.maximum.accumulate(np.where(blank, 0, np.arange(len(raw))))]
    own = codes(codes([_normalise_label(label) for label in labels])[raw])
    if time_codes is not None and _count(combine_codes(time_codes, own)) < _count(
        combine_codes(time_codes, raw)
    ):
        exact = codes(codes(labels)[raw])  # labels that differ in case, if each has its own dates
        own = exact if _count(combine_codes(time_codes, exact)) == len(raw) else own
    firsts = np.unique(own, return_index=True)[1]
    return own, labels[raw[firsts]]


def _normalise_label(label: str) -> str:
    """A label without differences of case, of 17 from 17.0, or of a final full stop."""
    return re.sub(r"(?<=\d)\.0+$|\.$", "", unicodedata.normalize("NFKC", label).casefold())


def near_misses(labels: list[str]) -> list[str]:
    """The labels that differ from another only in spaces and punctuation."""
    counts = Counter(map(plain_name, labels))
    return [label for label in labels if counts[plain_name(label)] > 1 and _SEPARATOR not in label]


def _count(key: Ints) -> int:
    return int(key.max()) + 1


def _is_unknown(column: _LabelColumn) -> bool:
    return not (headings.names_buyer(column.heading) or _is_detail(column))


def _is_detail(column: _LabelColumn) -> bool:
    return headings.names_detail(column.heading) or headings.names_price(column.heading)


class _LabelSearch:
    def __init__(self, columns: list[_LabelColumn], time_codes: Ints | None, size: int) -> None:
        self._columns, self._time_codes, self._size = columns, time_codes, size

    def key(self, columns: Iterable[_LabelColumn]) -> Ints:
        return combine_codes(np.zeros(self._size, np.int64), *(column.codes for column in columns))

    def _duplicates(self, columns: Iterable[_LabelColumn]) -> int:
        """The number of rows whose date and labels repeat an earlier row's."""
        if self._time_codes is None:
            return 0
        return self._size - _count(combine_codes(self._time_codes, self.key(columns)))

    def labels(self) -> list[_LabelColumn]:
        """The columns that identify a series: products and locations, then any others needed."""
        used: list[_LabelColumn] = []
        for kind in (headings.names_product, headings.names_variant, headings.names_location):
            used += self._named(kind, used)
        if not (others := self.separating(used)):
            return used
        has_product = any(headings.names_product(column.heading) for column in self._columns)
        if panel := self._panel(used, others, 0.5 if has_product else 0):
            return used + panel
        others = [] if has_product else list(filter(_is_unknown, others))
        return used + sorted(others, key=lambda column: self._duplicates([*used, column]))[:1]

    def _named(self, kind: Callable[[Any], bool], used: list[_LabelColumn]) -> list[_LabelColumn]:
        """The first column of this kind, unless another is clearly finer."""
        best, groups = [], float(_count(self.key(used)))
        for column in (column for column in self._columns if kind(column.heading)):
            finer = _count(self.key([*used, column]))
            # Numbers under "Store" that separate nothing may be the store's own sales.
            measure = kind is not headings.names_product and cells.is_number(column.labels[0])
            recurs = finer < self._size and not measure
            if finer > groups and (
                recurs or self._duplicates([*used, column]) < self._duplicates(used)
            ):
                best, groups = [column], 1.3 * finer
        return best

    def separating(self, used: list[_LabelColumn]) -> list[_LabelColumn]:
        """The other columns whose labels recur across dates, and separate rows of one date."""
        if not (duplicates := self._duplicates(used)):
            return []
        return [
            column
            for column in self._columns
            if not (_is_detail(column) and re.match(r"\W*\d", column.labels[0]))
            and self._size - self._duplicates([column]) >= 1.5 * len(column.labels)
            and not any(re.fullmatch(r"\W*\d+[.,]\d+\W*", label) for label in column.labels[:50])
            and self._duplicates([*used, column]) < duplicates
        ]

    def _panel(
        self, used: list[_LabelColumn], others: list[_LabelColumn], fill: float
    ) -> list[_LabelColumn]:
        """The fewest columns that give each series one row a date, on a share `fill` of dates."""
        allowed, dates = 0.05 * self._duplicates(used), self._size - self._duplicates([])
        if self._duplicates(used + others) > allowed:
            return []
        for size in (1, 2, 3):
            found = []
            for subset in itertools.combinations(others[:_MOST_TRIED], size):
                groups = _count(self.key([*used, *subset]))
                needed = max(1.5, dates * (fill if all(map(_is_unknown, subset)) else 0.9))
                if self._size >= needed * groups and self._duplicates([*used, *subset]) <= allowed:
                    found.append((groups, list(subset)))
            if found:
                return min(found, key=lambda entry: entry[0])[1]
        return []


def pick(names: dict[str, list[str]], item: Any, where: object) -> str:
    """The label that matches `item`, ignoring case and spaces, or that has it as another name."""

    def parts(label: str) -> list[str]:
        return re.split(r"\s*[/,]\s*", " ".join(_normalise_label(label).split()))

    given = _SEPARATOR.join(map(cells.label, item if isinstance(item, tuple | list) else [item]))
    found = [label for label in names if label == given]
    found = found or [label for label in names if parts(label) == parts(given)]
    found = found or [label for label, own in names.items() if parts(given) in map(parts, own)]
    if len(found) > 1:
        raise ModelError(
            f"{given!r} fits {format_labels(found)} in {where}. Give one of them whole."
        )
    if not found:
        raise unknown(f"item in {where}:", given, names.get("", names))
    return found[0]


def format_labels(labels: list[str]) -> str:
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return ", ".join(map(repr, labels[:5])) + more
