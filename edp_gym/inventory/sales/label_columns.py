"""The columns of labels in a sales file, and what their values say about orders and their lines."""

import itertools
import re
import unicodedata
from collections.abc import Iterable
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
        some = [label for label in self.labels[:200] if label != BLANK]
        return 2 * sum(bool(_CODE.fullmatch(label)) for label in some) > len(some)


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
    own = codes(codes([normalise_label(label) for label in labels])[raw])
    if time_codes is not None and count(own) < count(exact := codes(codes(labels)[raw])):
        # Labels that differ in case are apart, if each has its own dates.
        merged, apart = (count(combine_codes(time_codes, key)) for key in (own, exact))
        own = exact if merged < apart == len(raw) else own
    firsts = np.unique(own, return_index=True)[1]
    return own, labels[raw[firsts]]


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
    times = (_filled_down(codes(own), np.array(own, object) == "") for own in clocks)
    found = itertools.chain(
        (key for key in numbers if determines(key, time_codes)),
        (combine_codes(time_codes, key) for key in times),
    )
    return next((key for key in found if count(time_codes) < count(key) < len(key)), None)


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
    own, kept = pd.factorize(column.codes[firsts][orders])
    return column._replace(codes=own, labels=column.labels[kept])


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
        own, same = numbers[rows], np.diff(time_codes[rows]) == 0
        steps = np.diff(own)
        restarts = (own[1:] == step) & ((steps < 0) | (np.diff(within[rows]) != 0))
        if np.mean(restarts | (steps == step) | ((steps == 0) & same)) >= 0.97:
            ends = np.diff(own[:-1][restarts])
            uneven = len(ends) > 3 and np.mean(ends != 0) > 0.3 and (steps == 0).mean() < 0.7
            per_order = orders is not None or step == 10
            return bool(uneven or (spare and per_order))
    return False
