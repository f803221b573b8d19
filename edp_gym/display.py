"""Short tables, as notebooks and pages show them."""

import html
from collections.abc import Iterable

Rows = list[tuple[str, str]]


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align: left; vertical-align: top"'
    lines = (
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows
    )
    return f"<table>{''.join(lines)}</table>"


def confidence_rows(
    delta: float, samples: int, assumptions: Iterable[str], word: str = "about"
) -> Rows:
    sure = f"{word} {100 * (1 - delta):.10g}%, from {samples:,} samples" if samples else "exact"
    return [("Confidence", sure), *(("Assumes that", text) for text in assumptions)]
