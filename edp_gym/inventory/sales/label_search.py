"""Chooses the columns that tell a file's series apart, by their headings and their values."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edp_gym.aliases import Bools, Ints, NDArray
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.timing import codes, combine_codes

BLANK = "(blank)"
_CODE = re.compile(r"\W*[^\W\d]{0,8}[-_./]?\d[\w\-./*]*|[\d\W]+|\S+@\S+")


class LabelColumn(NamedTuple):
    """A column as a code for each row, from 0, and each code's label."""

    col: int
    name: str
    heading: Any
    codes: Ints
    labels: NDArray

    @property
    def blank(self) -> Bools:
        return np.asarray((self.labels == BLANK)[self.codes])

    @property
    def is_coded(self) -> bool:
        """Whether its labels are numbers or the like, which could be of anything."""
        named = [label for label in self.labels[:200] if label != BLANK]
        return 2 * sum(bool(_CODE.fullmatch(label)) for label in named) > len(named)


def count(key: Ints) -> int:
    return int(key.max()) + 1


def determines(key: Ints, other: Ints) -> bool:
    """Whether rows with equal codes in `key` have equal ones in `other`."""
    last = np.zeros(count(key), other.dtype)
    last[key] = other
    return bool((last[key] == other).all())


def labelled(column: list[Any], time_codes: Ints | None) -> tuple[Ints, NDArray]:
    """A code for each row, and each code's label."""
    raw, distinct = pd.factorize(np.array(column, object))
    labels = np.array([" ".join(cells.label(cell).split()) or BLANK for cell in distinct], object)
    blank = (labels == BLANK)[raw]
    # A pivot table writes each label once, above the rest of its rows.
    if not blank[0] and blank.mean() >= 0.5 and len(set(raw[~blank])) == (~blank).sum():
        raw = _filled_down(raw, blank)
    label_codes = codes(codes([normalise_label(label) for label in labels])[raw])
    if time_codes is not None and count(label_codes) < count(exact := codes(codes(labels)[raw])):
        # Labels that differ in case are apart, if each has its own dates.
        merged, apart = (count(combine_codes(time_codes, key)) for key in (label_codes, exact))
        label_codes = exact if merged < apart == len(raw) else label_codes
    firsts = np.unique(label_codes, return_index=True)[1]
    return label_codes, labels[raw[firsts]]


def normalise_label(label: str) -> str:
    """A label without differences of case, of 17 from 17.0, or of a final full stop."""
    label = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"(?<=\d)\.0+$|\.$", "", label) if "." in label else label


def _filled_down(key: Ints, blank: Bools) -> Ints:
    return np.asarray(key[np.maximum.accumulate(np.where(blank, 0, np.arange(len(key))))])


def find_orders(
    columns: Iterable[LabelColumn], clocks: Iterable[list[Any]], time_codes: Ints | None
) -> Ints | None:
    """Each row's order, by a label that never spans two dates, or else by the time of day."""
    if time_codes is None:
        return None
    numbers = (codes(_filled_down(column.codes, column.blank)) for column in columns)
    times = (_filled_down(codes(clock), np.array(clock, object) == "") for clock in clocks)
    candidates = itertools.chain(
        (key for key in numbers if determines(key, time_codes)),
        (combine_codes(time_codes, key) for key in times),
    )
    return next((key for key in candidates if count(time_codes) < count(key) < len(key)), None)


def over_orders(column: LabelColumn, orders: Ints) -> LabelColumn:
    """The column with an order's label on all its lines, if it was written on the first alone."""
    blank, firsts = column.blank, np.unique(orders, return_index=True)[1]
    of_line = headings.names_product(column.heading) or headings.names_variant(column.heading)
    if of_line or not blank.any():
        return column
    filled = np.flatnonzero(~blank)
    # Sorting may have moved the first lines, and then each order must have one.
    once = len(filled) == len(firsts) == len(np.unique(orders[filled]))
    if not (once or np.isin(filled, firsts).all()):
        return column
    firsts[orders[filled]] = filled
    label_codes, kept = pd.factorize(column.codes[firsts][orders])
    return column._replace(codes=label_codes, labels=column.labels[kept])


def numbers_lines(column: LabelColumn, time_codes: Ints, orders: Ints | None, spare: bool) -> bool:
    """Whether a column counts 1, 2, 3 or 10, 20, 30, and starts again with each order or date.

    So do the items of a panel, but always as far. That is taken for a count only if the column is
    `spare`, since another names the product.
    """
    if len(column.labels) < 2 or not all(x.isdecimal() and len(x) < 10 for x in column.labels):
        return False
    numbers = np.array(list(map(int, column.labels)))[column.codes]
    if (step := int(numbers.min())) not in (1, 10):
        return False
    within = time_codes if orders is None else orders
    for rows in (np.arange(len(numbers)), np.lexsort((numbers, within))):
        ordered, same = numbers[rows], np.diff(time_codes[rows]) == 0
        steps = np.diff(ordered)
        restarts = (ordered[1:] == step) & ((steps < 0) | (np.diff(within[rows]) != 0))
        if np.mean(restarts | (steps == step) | ((steps == 0) & same)) >= 0.97:
            ends = np.diff(ordered[:-1][restarts])
            uneven = len(ends) > 3 and np.mean(ends != 0) > 0.3 and (steps == 0).mean() < 0.7
            per_order = orders is not None or step == 10
            return bool(uneven or (spare and per_order))
    return False


_MOST_TRIED = 8


def is_unknown(column: LabelColumn) -> bool:
    return not (headings.names_buyer(column.heading) or _is_detail(column))


def _is_detail(column: LabelColumn) -> bool:
    return headings.names_detail(column.heading) or headings.names_price(column.heading)


def _names_one_location(column: LabelColumn) -> bool:
    """A shop's export writes its location on the orders at the till, and none on those online."""
    return headings.names_location(column.heading) and len({*column.labels} - {BLANK}) == 1


class LabelSearch:
    """Finds the columns of a series. Any that it cannot choose between are left as `undecided`."""

    def __init__(
        self, columns: list[LabelColumn], time_codes: Ints | None, orders: Ints | None, size: int
    ) -> None:
        self._time_codes, self._orders, self._size = time_codes, orders, size
        spare = sum(headings.names_product(column.heading) for column in columns) > 1
        self._columns = [
            column
            for column in columns
            if orders is None or not _names_one_location(column)
            if time_codes is None
            or headings.names_location(column.heading)
            or not numbers_lines(column, time_codes, orders, spare)
        ]
        self.undecided: list[LabelColumn] = []

    def key(self, columns: Iterable[LabelColumn]) -> Ints:
        return combine_codes(np.zeros(self._size, np.int64), *(column.codes for column in columns))

    def _duplicates(self, columns: Iterable[LabelColumn]) -> int:
        """The number of rows whose date and labels repeat an earlier row's."""
        if self._time_codes is None:
            return 0
        return self._size - count(combine_codes(self._time_codes, self.key(columns)))

    def labels(self) -> list[LabelColumn]:
        """The columns that identify a series: products and locations, then any others needed."""
        used: list[LabelColumn] = []
        for kind in (headings.names_product, headings.names_variant, headings.names_location):
            used += self._named(kind, used)
        if not (others := self.separating(used)):
            return used
        panel, unknown = self._panel(used, others), list(filter(is_unknown, others))
        if any(headings.names_product(column.heading) for column in self._columns):
            return used + panel
        # Regular customers look like a panel too, but leave the products unexplained.
        key = self.key([*used, *panel])
        full = self._size >= 0.95 * count(key) * (self._size - self._duplicates([]))
        if panel and (full or all(c.is_coded or determines(key, c.codes) for c in unknown)):
            return used + panel
        return used + self._product(unknown)

    def _product(self, candidates: list[LabelColumn]) -> list[LabelColumn]:
        """Among columns with unknown headings, the product's, if the values leave little doubt.

        A product varies within an order and has a price. Failing that, it is the one column of
        words, since the numbers of customers and receipts outnumber those of products.
        """
        if (orders := self._orders) is not None:
            candidates = [c for c in candidates if not determines(orders, c.codes)] or candidates
        prices = [c.codes for c in self._columns if _has_cents(c) and len(c.labels) > 1]
        priced = [c for c in candidates if any(determines(c.codes, price) for price in prices)]
        words = [c for c in priced or candidates if not c.is_coded]
        likely = max(words or priced, key=lambda column: len(column.labels), default=None)
        if likely and all(
            determines(likely.codes, c.codes)
            or (
                c.is_coded
                and len(c.labels) > 2 * len(likely.labels)
                and not determines(c.codes, likely.codes)
            )
            for c in priced or candidates
        ):
            return [likely]
        self.undecided = candidates
        return []

    def _named(self, kind: Callable[[Any], bool], used: list[LabelColumn]) -> list[LabelColumn]:
        """The first column of this kind, unless another is clearly finer."""
        best, groups = [], float(count(self.key(used)))
        for column in (column for column in self._columns if kind(column.heading)):
            finer = count(self.key([*used, column]))
            # Numbers under "Store" that separate nothing may be the store's own sales.
            measure = kind is not headings.names_product and cells.is_number(column.labels[0])
            recurs = finer < self._size and not measure
            if finer > groups and (
                recurs or self._duplicates([*used, column]) < self._duplicates(used)
            ):
                best, groups = [column], 1.3 * finer
        return best

    def separating(self, used: list[LabelColumn]) -> list[LabelColumn]:
        """The other columns whose labels recur across dates, and separate rows of one date."""
        if not (duplicates := self._duplicates(used)):
            return []
        return [
            column
            for column in self._columns
            if not (_is_detail(column) and re.match(r"\W*\d", column.labels[0]))
            and self._size - self._duplicates([column]) >= 1.5 * len(column.labels)
            and not _has_cents(column)
            and self._duplicates([*used, column]) < duplicates
        ]

    def _panel(self, used: list[LabelColumn], others: list[LabelColumn]) -> list[LabelColumn]:
        """The fewest columns that give each series one row a date, on most dates."""
        allowed, dates = 0.05 * self._duplicates(used), self._size - self._duplicates([])
        if self._duplicates(used + others) > allowed:
            return []
        for size in (1, 2, 3):
            candidates = []
            for subset in itertools.combinations(others[:_MOST_TRIED], size):
                groups = count(self.key([*used, *subset]))
                needed = max(1.5, dates * (0.5 if all(map(is_unknown, subset)) else 0.9))
                if self._size >= needed * groups and self._duplicates([*used, *subset]) <= allowed:
                    candidates.append((groups, list(subset)))
            if candidates:
                return min(candidates, key=lambda entry: entry[0])[1]
        return []


def _has_cents(column: LabelColumn) -> bool:
    return any(re.fullmatch(r"\W*\d+[.,]\d+\W*", label) for label in column.labels[:50])
