"""Splits a sales file into series, and finds one by its label."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edp_gym.aliases import Ints
from edp_gym.errors import ModelError, unknown
from edp_gym.files.sheets import plain_name
from edp_gym.inventory.sales import cells, headings, label_search
from edp_gym.inventory.sales.label_search import (
    LabelColumn,
    LabelSearch,
    is_unknown,
    labelled,
    normalise_label,
)
from edp_gym.inventory.sales.layout import Layout
from edp_gym.inventory.sales.rows import Records

_SEPARATOR = " / "
_CANCELLED = re.compile(r"(?i)(?:wc-)?(?:cancell?ed|void(?:ed)?|failed|storniert)")


class Split(NamedTuple):
    """The columns used, the rows of each label, and what is in doubt.

    `names` has, by label, the other labels that all its rows have, such as a code's description.
    """

    by: list[str]
    rows: dict[str, Ints]
    names: dict[str, list[str]]
    doubts: list[str]


def split(
    layout: Layout,
    records: Records,
    free: list[int],
    clocks: list[int],
    time_codes: Ints | None,
    chosen: list[int] | None,
    item: Any,
) -> Split:
    """Group rows by the `chosen` columns, or else by those of the `free` that hold a series' label.

    The `clocks` are the columns about time. A label that the user asks for, as `item`, settles
    which column is meant where nothing else does.
    """

    def column(k: int) -> LabelColumn:
        coded = labelled(records.column(k), time_codes)
        return LabelColumn(k, layout.name(k), layout.heading(k), *coded)

    columns = list(map(column, sorted({*free, *(chosen or ())})))
    orders = label_search.find_orders(columns, map(records.column, clocks), time_codes)
    if orders is not None:
        columns = [label_search.over_orders(candidate, orders) for candidate in columns]
    if chosen is None and len(set(records.sections)) > 1:
        sections = labelled(records.sections, time_codes)
        columns.append(LabelColumn(-1, "section", "section", *sections))
    search = LabelSearch(columns, time_codes, orders, len(records.rows))
    if chosen is None:
        used = sorted(search.labels() + _settled(search.undecided, item), key=lambda c: c.col)
        doubts = _doubts(used, list(filter(is_unknown, search.separating(used))))
        doubts += [
            doubt
            for candidate in columns
            if all(candidate is not c for c in used)
            for doubt in _cancelled(candidate)
        ]
    else:
        used, doubts = [candidate for candidate in columns if candidate.col in chosen], []
        columns = used
    groups = pd.Series(key := search.key(used)).groupby(key).indices
    named = {
        _SEPARATOR.join(c.labels[c.codes[members[0]]] for c in used): members
        for members in groups.values()
    }
    names = {
        label: [c.labels[c.codes[members[0]]] for c in columns if not np.ptp(c.codes[members])]
        for label, members in named.items()
    }
    return Split([candidate.name for candidate in used], named, names, doubts)  # type: ignore[arg-type]


def _settled(undecided: list[LabelColumn], item: Any) -> list[LabelColumn]:
    """The columns that have the labels in `item`. Without those, the user has to say."""
    given = item if isinstance(item, tuple | list) else cells.label(item).split(_SEPARATOR)
    parts = {normalise_label(cells.label(part)) for part in given if item is not None}
    meant = [c for c in undecided if not parts.isdisjoint(map(normalise_label, c.labels))]
    if not undecided or 0 < len(meant) <= len(parts):
        return meant
    shown = [f"{c.name!r} ({len(c.labels):,} labels, such as {c.labels[0]!r})" for c in undecided]
    raise ModelError(
        f"It is unclear whether {' or '.join(shown)} names the product, or something else, such as "
        "a customer. Name the columns of a series with by= (--by), or add all rows up with "
        "by='none' (--by none)."
    )


def _doubts(used: list[LabelColumn], pooled: list[LabelColumn]) -> list[str]:
    doubts = [
        f"{column.name!r} is empty on {column.blank.sum():,} rows, which form series of their own. "
        "To leave it out, name the other columns with by= (--by)."
        for column in used
        if len(used) > 1 and column.blank.any() and not headings.names_variant(column.heading)
    ]
    if pooled:
        doubts.append(
            f"Rows that differ in {format_labels([column.name for column in pooled])} were "
            "added up. If those are separate series, name the columns with by= (--by)."
        )
    return doubts


def _cancelled(column: LabelColumn) -> list[str]:
    marks = [k for k, label in enumerate(column.labels[:20]) if _CANCELLED.fullmatch(label)]
    return [
        f"{(column.codes == k).sum():,} rows whose {column.name!r} is {column.labels[k]!r} were "
        "counted like the rest. Remove them, or set them apart with that column in by= (--by)."
        for k in marks
    ]


def near_misses(labels: list[str]) -> list[str]:
    """The labels that differ from another only in spaces and punctuation."""
    counts = Counter(map(plain_name, labels))
    return [label for label in labels if counts[plain_name(label)] > 1 and _SEPARATOR not in label]


def pick(names: dict[str, list[str]], item: Any, where: object) -> str:
    """The label that matches `item`, ignoring case and spaces, or that has it as another name."""

    def parts(label: str) -> list[str]:
        return re.split(r"\s*[/,]\s*", " ".join(normalise_label(label).split()))

    given = _SEPARATOR.join(map(cells.label, item if isinstance(item, tuple | list) else [item]))
    matches = [label for label in names if label == given]
    matches = matches or [label for label in names if parts(label) == parts(given)]
    matches = matches or [
        label for label, aliases in names.items() if parts(given) in map(parts, aliases)
    ]
    if len(matches) > 1:
        raise ModelError(
            f"{given!r} fits {format_labels(matches)} in {where}. Give one of them whole."
        )
    if not matches:
        raise unknown(f"item in {where}:", given, names.get("", names))
    return matches[0]


def format_labels(labels: list[str]) -> str:
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return ", ".join(map(repr, labels[:5])) + more
