"""From a file's bytes to its text."""

import itertools
import re
from pathlib import Path

from edp_gym import storage
from edp_gym.errors import ModelError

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

    matches = [] if encoding else from_bytes(data, cp_isolation=_ENCODINGS)
    # A few Western letters fit many code pages, so of those that fit, the commonest is taken.
    fitting = [name for match in matches for name in match.could_be_from_charset]
    encoding = encoding or next((name for name in _COMMONEST if name in fitting), None)
    encoding = encoding or (fitting[0] if fitting else "utf_8")
    try:
        text = data.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except (LookupError, UnicodeError) as error:
        raise ModelError(f"{source} is not {encoding} text ({error}). Give its encoding.") from None
    if re.search(r"[\0-\x08]", text):
        raise ModelError(f"{source} is not a text file. Save it as CSV or xlsx.")
    is_guessed = fitting and not encoding.startswith("utf") and not text.isascii()
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding if is_guessed else None
