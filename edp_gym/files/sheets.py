"""From a CSV, TSV, text or xlsx file to rows of cells."""

import csv
import functools
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from edp_gym import storage
from edp_gym.errors import ModelError, describe, unknown
from edp_gym.progress import count_step

SIZE_LIMIT = 50_000_000
# What spreadsheets save in. Other code pages would only be mistaken for these.
_ENCODINGS = [
    *("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"),
]
_COMMONEST = "utf_8", "cp1252"


def read_limited(path: storage.PathLike) -> bytes:
    path = Path(path)
    if path.exists() and not path.is_dir():
        require_small(path, path.stat().st_size)
        with path.open("rb") as file:  # a pipe has no size
            chunks = iter(lambda: file.read(2**16), b"")
            data = b"".join(itertools.islice(chunks, SIZE_LIMIT // 2**16 + 1))
        require_small(path, len(data))
        return data
    return storage.read_bytes(path)


def require_small(path: object, size: int, limit: int = SIZE_LIMIT) -> None:
    if size > limit:
        raise ModelError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:.0f} MB. Keep only "
            "the columns and rows that are needed, or load it yourself and pass arrays."
        )


def decode(data: bytes, source: object, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line ends, and the code page if one had to be guessed."""
    from charset_normalizer import from_bytes

    matches: Any = [] if encoding else from_bytes(data, cp_isolation=_ENCODINGS)
    # A few Western letters fit many code pages, so of those that fit, the commonest is taken.
    fitting = [name for match in matches for name in match.could_be_from_charset]
    encoding = encoding or next((name for name in _COMMONEST if name in fitting), None)
    if not (encoding := encoding or next(iter(fitting), None)):
        raise ModelError(f"{source} is not a text file. Save it as CSV or xlsx, or give encoding=.")
    try:
        text = data.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except (LookupError, UnicodeError) as error:
        raise ModelError(f"{source} is not {encoding} text ({error}). Give its encoding.") from None
    if re.search(r"[\0-\x08]", text):
        raise ModelError(f"{source} is not a text file. Save it as CSV or xlsx.")
    is_guessed = fitting and not encoding.startswith("utf") and not text.isascii()
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding if is_guessed else None


_YES = "1|true|t|yes|y|x|wahr|ja|vrai|oui|verdadero|sí|si|vero|waar"
_NO = "|0|false|f|no|n|falsch|nein|faux|non|falso|onwaar"
TRUTH = dict.fromkeys(_YES.split("|"), True) | dict.fromkeys(_NO.split("|"), False)
_ROWS_PER_REPORT = 1000  # of progress
_NOTE = re.compile(r"\s*(#(?![A-Z/0]+[!?]$)|//)")  # but not a spreadsheet's #DIV/0!


class Row(NamedTuple):
    """A row of trimmed text cells. In a workbook they may also be numbers, booleans and dates."""

    line: int
    cells: list[Any]

    @property
    def is_comment(self) -> bool:
        first = self.cells[0] if self.cells else ""
        return isinstance(first, str) and bool(_NOTE.match(first))

    @property
    def is_ruler(self) -> bool:
        return all(re.fullmatch(r"[-=_:+ ]*", str(cell)) for cell in self.cells)


def cell_at(row: Row | None, index: int) -> Any:
    return row.cells[index] if row and index < len(row.cells) else ""


class SheetFile:
    """A file that is read but not yet split into cells, since the delimiter may be unknown.

    Attributes:
        text: None for a workbook.
        declared: the delimiter named by Excel's first line ``sep=;``.
        guessed: the code page, if the file did not say and is not UTF-8.
    """

    def __init__(
        self, path: storage.PathLike, encoding: str | None = None, sheet: str | None = None
    ) -> None:
        self.path, data = path, read_limited(path)
        self.text: str | None = None
        self.declared: str | None = None
        self.guessed: str | None = None
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{path} is an old or locked Excel file. Save it as xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            self._workbook = _read_workbook(data, path, sheet)
            return
        self.text, self.guessed = decode(data, path, encoding)
        if match := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', self.text, re.IGNORECASE):
            self.declared, self.text = match[1], self.text[match.end() :]

    def possible_headers(self) -> Iterator[tuple[str, Row]]:
        """The first rows under each delimiter, for a reader that knows its headings."""
        for delimiter in self.declared or "\t;|, ":
            for row in self.rows(delimiter, limit=100):
                yield delimiter, row

    def rows(self, delimiter: str | None, limit: int | None = None) -> list[Row]:
        """The first `limit` rows that are not blank. " " splits at blanks, and None not at all."""
        if self.text is None:
            return self._workbook[:limit]
        text = self.text
        if delimiter == " ":
            text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
        reader = csv.reader(io.StringIO(text), delimiter=delimiter or "\x1f", skipinitialspace=True)
        trimmed = functools.lru_cache(2**16)(lambda cell: cell.strip().strip("\u200b"))
        rows, line = [], 1
        try:
            for cells in reader:
                if reader.line_num > line + 3:
                    raise csv.Error("a quotation mark is not closed")
                cells = list(map(trimmed, cells))
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    rows.append(Row(line, cells))
                    if not len(rows) % _ROWS_PER_REPORT:
                        count_step(_ROWS_PER_REPORT)
                    if len(rows) == limit:
                        break
                line = reader.line_num + 1
        except csv.Error as error:
            if limit is None:
                raise ModelError(f"{self.path}, line {line}: {error}. Correct that line.") from None
        return rows


def _read_workbook(data: bytes, path: object, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require_small(f"Unpacked, {path}", unpacked, 4 * SIZE_LIMIT)
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not support
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise unknown("sheet", sheet, book.sheetnames)
            sheets = {
                page.title: _sheet_rows(page)
                for page in book.worksheets
                if page.title == sheet or (sheet is None and page.sheet_state == "visible")
            }
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{path} is not a readable xlsx file ({describe(error)}).") from None
    filled = {name: rows for name, rows in sheets.items() if _has_digits(rows)}
    if len(filled) > 1:
        raise ModelError(
            f"{path} has numbers on several sheets: {', '.join(filled)}. Choose one with sheet= "
            "(--sheet)."
        )
    return next(iter((filled or sheets).values()), [])


def _sheet_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # some programs write wrong ones
    rows = []
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        cells = ["" if v is None else v.strip() if isinstance(v, str) else v for v in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def _has_digits(rows: list[Row]) -> bool:
    """Whether several rows have numbers, so that a dated cover sheet does not count."""
    numeric = (any(re.fullmatch(r"[\d\s.,-]+", str(cell)) for cell in row.cells) for row in rows)
    return sum(numeric) > 1


def plain_name(cell: Any) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(cell)).casefold())
