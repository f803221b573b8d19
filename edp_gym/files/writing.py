"""Writes what other programs open: labels that stay text in a spreadsheet, and figures."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

from edp_gym import storage, validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d{0,5}[1-9])?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

# Formulas; and what would turn into a number, a date or a truth value.
_AT_RISK = re.compile(
    rf"[=+\-@\t\r\n].*|[\d\s.,:/%$()-]*\d[\d\s.,:/%$()-]*(e[+-]?\d+|[ap]m?)?|true|false"
    rf"|\d+[ /-]?{_MONTH}[ /-]?\d*|{_MONTH}[ /-]?\d+",
    re.IGNORECASE | re.DOTALL,
)


def as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running or rewriting the label."""
    at_risk = _AT_RISK.fullmatch(label.lstrip(" ")) and not _PLAIN_NUMBER.fullmatch(label)
    return f"'{label}" if at_risk else label


def image_format(path: Path) -> str:
    return validation.one_of("image type", path.suffix.lower()[1:], ("png", "svg", "pdf"))


def render(figure: "Figure", kind: str = "png") -> bytes:
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # TrueType, since journals refuse Type 3
        figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save_figure(figure: "Figure", path: Path) -> None:
    storage.write_atomically(path, render(figure, image_format(path)))
