"""From a file's bytes to its text."""

import codecs
import itertools
import re
from pathlib import Path

from edp_gym import storage
from edp_gym.errors import ModelError

SIZE_LIMIT = 50_000_000
# UTF-32 comes first, since its little-endian BOM begins with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = [
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
    "cp1252",
]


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
    guess = None
    if encoding is None:
        encoding = next((name for mark, name in _BOMS.items() if data.startswith(mark)), None)
    if encoding is None and (head := data[:4096]).count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = data.decode(guess := _code_page(data), errors="replace")
    except (LookupError, UnicodeError) as error:
        raise ModelError(f"{source} is not {encoding} text ({error}). Give its encoding.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if re.search(r"[\0-\x08]", text):
        raise ModelError(f"{source} is not a text file. Save it as CSV or xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guess


def _code_page(data: bytes) -> str:
    """Guess the code page. Accented letters stand alone, and other scripts' come in runs."""
    if not re.search(rb"[\x80-\xff]{4}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data[:100_000], cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
