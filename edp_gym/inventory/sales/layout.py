"""Finds the table in a sales file: its delimiter, its header and its records."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from edp_gym.errors import ModelError
from edp_gym.files import numerals
from edp_gym.files.sheets import Row, SheetFile, cell_at, plain_name
from edp_gym.inventory.sales import cells, headings
from edp_gym.inventory.sales.headings import names_product

_NUMBERED = re.compile(r"(w|wk|week|kw|d|day|m|month|period|t)[ _.-]?(\d+)", re.IGNORECASE)
_FEWEST, _TITLES = 3, 12


class LongTable(NamedTuple):
    """A table in long format. The last two columns are the period and the value."""

    titles: list[Row]
    header: Row
    body: list[Row]


def unpivot(rows: list[Row], column: str | None) -> LongTable | None:
    """The table in long format. None if it is not wide, or `column` names one of its columns."""
    for at, header in enumerate(rows[:_TITLES]):
        kind, cols = _periods(header.cells)
        body = [row for row in rows[at + 1 : at + 21] if cols and len(row.cells) > cols[0]]
        if len(cols) >= _FEWEST and body and _holds_values(body, cols, kind):
            break
        if sum(map(cells.is_number, header.cells)) >= _FEWEST:
            return None
    else:
        return None
    if column and (column.isdecimal() or plain_name(column) in map(plain_name, header.cells)):
        return None
    named = {col: header.cells[col] for col in cols}
    if kind == "period":
        named = {col: re.sub(r"\D", "", cells.label(cell)) for col, cell in named.items()}
    after = range(cols[-1] + 1, len(header.cells))
    words = [k for k in after if not any(cells.is_number(cell_at(row, k)) for row in body)]
    long, labels = (
        [],
        [*range(cols[0]), *words] or [k for k in after if names_product(header.cells[k])],
    )
    for row in rows[at + 1 :]:
        row_labels = [cell_at(row, col) for col in labels] or [f"line {row.line}"]
        whole = len(row.cells) > cols[0] and row.cells != header.cells and not row.is_ruler
        if (
            whole
            and not re.match("# |//", str(row.cells[0]))
            and not any(map(cells.is_total, row_labels))
        ):
            long += [
                Row(row.line, [*row_labels, when, cell_at(row, k)]) for k, when in named.items()
            ]
        else:
            long.append(Row(row.line, [" ".join(map(str, row.cells[:3]))]))
    names = [header.cells[col] or "label" for col in labels] or ["series"]
    return LongTable(rows[:at], Row(header.line, [*names, kind, "demand"]), long)


def _kind(cell: Any) -> str | None:
    if cells.is_total(cell):
        return None
    if cells.is_date(cell):
        return "date"
    if cells.month(str(cell)):
        return "month"
    return "period" if _NUMBERED.fullmatch(str(cell)) else None


def _periods(heads: list[Any]) -> tuple[str, list[int]]:
    """The kind of period that most headings name, and the indices of their columns."""
    kinds = list(map(_kind, heads))
    if any(kinds):
        kind = Counter(filter(None, kinds)).most_common(1)[0][0]
        return kind, [col for col, column_kind in enumerate(kinds) if column_kind == kind]
    cols = [col for col, cell in enumerate(heads) if cells.is_number(cell)]
    numbers = np.array([numerals.parse(heads[col], ".") for col in cols], float)
    if len(cols) < _FEWEST or not cols[0] or not cells.is_time_index([heads[k] for k in cols]):
        return "", []
    if numbers.min() > 3e4 or (numbers % 1).any():
        return "date", cols
    counted = (np.diff(numbers) == 1).mean() > 0.9
    return "year" if numbers.min() >= 1900 else "period", cols if counted else []


def _holds_values(body: list[Row], cols: list[int], kind: str) -> bool:
    """Whether these columns hold the values. With dates down the side, M1 and M2 are products."""
    below = [cell for row in body for k in cols if not cells.is_missing(cell := cell_at(row, k))]
    if 2 * sum(map(cells.is_quantity, below)) <= len(below):
        return False
    labels = body[0].cells[: cols[0]]
    return kind == "date" or (bool(labels) and not any(map(cells.is_date, labels)))


# The rows sampled to infer what each column holds. More are surer and slower.
SAMPLE = 400
COUNTING = "If each row is one unit sold, count them with count_rows=True (--count-rows)."
_DATED = "date", "month"


class Layout(NamedTuple):
    """Where a file's table is. `body` starts at the first record, and `key` is the date column.

    A `wide` table, with a column for each period, has been unpivoted into a row for each value.
    """

    delimiter: str | None
    titles: list[Row]
    header: Row | None
    body: list[Row]
    key: int
    key_shape: str
    width: int
    wide: bool = False

    def is_record(self, row: Row) -> bool:
        shape = cells.shape(cell_at(row, self.key))
        return shape == self.key_shape or (shape in _DATED and self.key_shape in _DATED)

    def is_dated(self, row: Row) -> bool:
        return self.key_shape in _DATED and self.is_record(row)

    def is_note(self, row: Row) -> bool:
        """Whether a row is a comment. In a row like the others, #1001 is an order number."""
        if not row.is_comment:
            return False
        return not self.is_record(row) or bool(re.match(r"# |//|#\d+[-/.]\d+[-/.]", row.cells[0]))

    def heading(self, col: int) -> Any:
        return cell_at(self.header, col)

    def name(self, col: int) -> str:
        return str(self.heading(col)).lstrip("# ") or f"column {col + 1}"


def find_layout(
    source: SheetFile, column: str | None, decimal: str | None, counting: bool
) -> Layout:
    """Where the table is. When `counting` rows, it needs dates rather than numbers."""
    delimiter = source.declared or _delimiter(source, column, decimal)
    rows = source.rows(delimiter)
    if not counting and (wide := unpivot(rows, column)):
        width = len(wide.header.cells)
        shape = cells.shape(next(row for row in wide.body if len(row.cells) == width).cells[-2])
        return Layout(delimiter, *wide, width - 2, shape, width, wide=True)
    rows = _transposed(rows)
    filled, dated = (
        [row for row in rows[:SAMPLE] if any(map(has, row.cells))]
        for has in (cells.is_quantity, cells.is_date)
    )
    if counting:
        filled = max(dated, filled, key=len)
    elif len(dated) > 1 and not filled:
        text = ",".join(str(cell) for row in rows[:SAMPLE] for cell in row.cells)
        for heading in filter(headings.names_demand, re.split("[,;|\t]", text)):
            raise ModelError(
                f"In {source.path}, the column {heading!r} is empty. Fill it in, or export the "
                "file again with its quantities."
            )
        raise ModelError(f"{source.path} has no numbers. {COUNTING}")
    if not filled:
        raise ModelError(f"{source.path} has no numbers. Give a file with a demand on each row.")
    # Reversed, so that in a short file the records outvote the titles.
    shapes = [
        Counter(cells.shape(cell_at(row, col)) for row in reversed(filled)).most_common(1)[0][0]
        for col in range(max(len(row.cells) for row in filled))
    ]
    keys = [k for k, shape in enumerate(shapes) if shape in _DATED]
    keys.sort(key=lambda k: not cells.names_a_time(cell_at(filled[len(filled) // 2], k)))
    key = next(
        iter(keys or [k for k, shape in enumerate(shapes) if re.search("9|number", shape)]), None
    )
    if key is None:
        raise ModelError(f"{source.path} has no column of numbers. Put the demands in one column.")
    layout = Layout(delimiter, [], None, [], key, shapes[key], len(shapes))

    first = rows.index(next(filter(layout.is_record, filled)))
    # Titles can look like records, as "Store,17" does. A known heading below them gives that away.
    heads = [k for k, row in enumerate(rows[:12]) if _is_known_header(row, column)]
    late = [k for k in heads if k > first and rows[k].cells not in [r.cells for r in rows[:k]]]
    if late and not any(k < first and len(rows[k].cells) >= len(shapes) for k in heads):
        first = late[0] + 1
    while first and _is_gap(rows[first - 1], layout):
        first -= 1
    above = [k for k in heads if k < first][-1:] or range(first)[::-1]
    width = len(shapes) - shapes.count("")
    at = next((k for k in above if _can_head(rows[k], width)), None)
    header = None if at is None else rows[at]
    if header and len(header.cells) == len(shapes) - 1 and "" not in shapes:
        header = _over_row_names(header, filled)
    while at is not None and len(shapes) == 1 and first > at + 1 and _is_entry(rows[first - 1]):
        first -= 1
    titles = [row for k, row in enumerate(rows[:first]) if k != at]
    width = max(len(shapes), len(header.cells) if header else 0)
    return layout._replace(titles=titles, header=header, body=rows[first:], width=width)


def with_ones(layout: Layout) -> Layout:
    """The table with a last column of quantities: 1 for a sale, and -1 for a negative price."""
    width, header = layout.width, layout.header
    money = [
        k
        for k in range(width)
        if headings.names_price(layout.heading(k)) or headings.names_money(layout.heading(k))
        if "discount" not in headings.field_name(layout.heading(k))
    ]

    def extended(row: Row, last: str) -> Row:
        return Row(row.line, [*row.cells[:width], *[""] * (width - len(row.cells)), last])

    def counted(row: Row) -> Row:
        if header and row.cells == header.cells:
            return extended(row, "rows")
        if row.is_ruler or sum(cell != "" for cell in row.cells) < min(2, width):
            return row
        refund = any(re.match(r"\W?[-−(]\W?\d", str(cell_at(row, k))) for k in money)
        return extended(row, "-1" if refund else "1")

    body = list(map(counted, layout.body))
    return layout._replace(header=header and counted(header), body=body, width=width + 1)


def _is_known_header(row: Row, column: str | None) -> bool:
    asked = plain_name(column) if column and not column.isdecimal() else None
    return not any(map(cells.is_number, row.cells)) and any(
        headings.names_demand(cell) or headings.names_calendar(cell) or plain_name(cell) == asked
        for cell in row.cells
    )


def _is_gap(row: Row, layout: Layout) -> bool:
    """Whether a row is a period without a value, just above the first that has one."""
    if row.is_ruler and (len(row.cells) > 1 or len(str(row.cells[0])) > 2):
        return False
    return layout.is_record(row) or (
        cells.is_missing_or_error(row.cells[-1]) and len(row.cells) > layout.key
    )


def _is_entry(row: Row) -> bool:
    """Below a header, whether a row is other than a line or a unit in brackets."""
    return not row.is_ruler and not str(row.cells[0]).startswith(("(", "["))


def _can_head(row: Row, width: int) -> bool:
    return not row.is_ruler and len(row.cells) >= min(width, 2)


def _over_row_names(header: Row, records: list[Row]) -> Row:
    """Shift the header if needed, since R and pandas write row numbers with no heading."""
    numbered = cells.is_time_index([row.cells[0] for row in records])
    shift = numbered and not headings.names_calendar(header.cells[0])
    return Row(header.line, ["", *header.cells]) if shift else header


def _transposed(rows: list[Row]) -> list[Row]:
    """Turn a history that runs along one line, perhaps under its dates, into a column."""
    if not 0 < len(rows) <= 2 or sum(map(cells.is_number, rows[-1].cells)) < 3:
        return rows
    if len(rows) == 2:
        labels = rows[0].cells[1:]
        if not (all(map(cells.is_date, labels)) or cells.is_time_index(labels)):
            return rows
    cols = range(len(rows[-1].cells))
    return [Row(rows[-1].line, [cell_at(row, k) for row in rows]) for k in cols]


def _delimiter(source: SheetFile, column: str | None, decimal: str | None) -> str | None:
    if source.text is None:
        return None
    lines = [line.strip(" ") for line in source.text.split("\n", SAMPLE)[:SAMPLE]]
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines if re.search(r"\d", line)]
    lines = [line for line in lines if not re.match("# |//", line)]
    for delimiter in "\t;|, ":
        if 2 * sum(delimiter in line for line in lines) <= len(lines):
            continue
        rows = source.rows(delimiter, SAMPLE)
        if delimiter == "\t" and any(re.search(r"[;|]|^[,]|,$", str(r.cells[0])) for r in rows[1:]):
            continue  # tabs that only pad another delimiter
        dated = delimiter != " " and any(
            cells.is_date(cell) for row in rows if len(row.cells) > 1 for cell in row.cells
        )
        if not (dated or any(cells.is_quantity(cell) for row in rows for cell in row.cells)):
            continue
        if delimiter not in ", " or _separates(source, delimiter, column, decimal):
            return delimiter
    return None


def _separates(source: SheetFile, mark: str, column: str | None, decimal: str | None) -> bool:
    """Whether a comma or space lies between cells, and not inside numbers, as in 12,5 or 1 234."""
    whole, split = source.rows(None, SAMPLE), source.rows(mark, SAMPLE)
    numbers = {row.line for row in whole if cells.is_number(row.cells[0])}
    records = [row for row in split if any(map(cells.is_number, row.cells))]
    if mark == " " and 2 * sum(cells.has_unit(row.cells[0]) for row in whole) > len(whole):
        return False
    inside = [row for row in records if row.line in numbers]
    if not inside or len(inside) < 0.8 * len(records) - 2 or len(records) == 1:
        return True
    if len(records) - len(inside) >= len(inside):
        return True
    above = [row for row in split if row.line < inside[0].line]
    header = above[-1].cells if above else []
    if len(header) > 1 and any(headings.names_calendar(cell) for cell in header[:1]):
        return True
    if len(inside) > 3 and cells.is_time_index([row.cells[0] for row in inside], len(header) == 1):
        return True
    uneven = any(len(row.cells) < 2 for row in inside)
    if mark == " " or decimal or len(header) == 1 or (uneven and not header):
        return False
    if column or (header and not uneven):
        return True
    raise ModelError(
        f"{source.path}, line {inside[0].line}: {mark.join(inside[0].cells)!r} could be one number "
        "or two columns. For one number give the decimal mark with decimal= (--decimal), and for "
        "two columns choose one with column= (--column)."
    )
