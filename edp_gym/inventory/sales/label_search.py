"""Chooses the columns that tell a file's series apart, by their headings and their values."""

import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from edp_gym.aliases import Ints
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.label_columns import (
    BLANK,
    LabelColumn,
    count,
    determines,
    numbers_lines,
)
from edp_gym.inventory.sales.timing import combine_codes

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

    def _product(self, found: list[LabelColumn]) -> list[LabelColumn]:
        """Among columns with unknown headings, the product's, if the values leave little doubt.

        A product varies within an order and has a price. Failing that, it is the one column of
        words, since the numbers of customers and receipts outnumber those of products.
        """
        if (orders := self._orders) is not None:
            found = [c for c in found if not determines(orders, c.codes)] or found
        prices = [c.codes for c in self._columns if _has_cents(c) and len(c.labels) > 1]
        priced = [c for c in found if any(determines(c.codes, price) for price in prices)]
        words = [c for c in priced or found if not c.is_coded]
        likely = max(words or priced, key=lambda column: len(column.labels), default=None)
        if likely and all(
            determines(likely.codes, c.codes)
            or (
                c.is_coded
                and len(c.labels) > 2 * len(likely.labels)
                and not determines(c.codes, likely.codes)
            )
            for c in priced or found
        ):
            return [likely]
        self.undecided = found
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
            found = []
            for subset in itertools.combinations(others[:_MOST_TRIED], size):
                groups = count(self.key([*used, *subset]))
                needed = max(1.5, dates * (0.5 if all(map(is_unknown, subset)) else 0.9))
                if self._size >= needed * groups and self._duplicates([*used, *subset]) <= allowed:
                    found.append((groups, list(subset)))
            if found:
                return min(found, key=lambda entry: entry[0])[1]
        return []


def _has_cents(column: LabelColumn) -> bool:
    return any(re.fullmatch(r"\W*\d+[.,]\d+\W*", label) for label in column.labels[:50])
