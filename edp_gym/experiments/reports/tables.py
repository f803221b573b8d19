"""A study's results as rows, and their text for the terminal, the page and LaTeX."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym.evaluation.certificates.certificate import with_margin
from edp_gym.experiments.reports.statistics import Summary, heading, reached_for_good, summarise
from edp_gym.experiments.run import Row
from edp_gym.experiments.run_folder import RunFolder
from edp_gym.experiments.study import Study
from edp_gym.experiments.tensorboard_log import TAGS

OVER_SEEDS = "Interquartile means. In brackets, 95% bootstrap intervals over seeds."
OVER_EPISODES = "± is the 95% margin over simulated episodes."
_COLUMNS = ("agent", "access", "runs", "samples", "seconds", *TAGS, "reached")
_COSTS = ("samples_to_target", "seconds_to_target")


class Table(NamedTuple):
    """Text alone. A cell's second line is its interval. The first `labels` columns are words."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    caption: str
    labels: int = 1


def curves_of(folders: Sequence[RunFolder]) -> list[list[Row]]:
    return [folder.record.rows for folder in folders if folder.record.status == "finished"]


def summary_tables(study: Study, target: float) -> dict[str, list[dict[str, Any]]]:
    """For each env, a row for each agent, over its finished runs."""
    tables = {}
    for env, agents in study.by_env().items():
        rows = tables[env] = [_summary(label, folders) for label, folders in agents.items()]
        best = max((row["return"].middle for row in rows if "return" in row), default=0)
        for row, curves in zip(rows, map(curves_of, agents.values()), strict=True):
            arrivals = [
                reached_for_good(curve, [_shortfall(point, best) <= target for point in curve])
                for curve in curves
            ]
            count = sum(arrival is not None for arrival in arrivals)
            row["reached"] = f"{count} of {len(curves)}"
            for name in ("samples", "seconds") if 2 * count > len(curves) else ():
                costs = [arrival[name] if arrival else math.inf for arrival in arrivals]
                row[f"{name}_to_target"] = float(np.median(costs))
    return tables


def _summary(label: str, folders: Sequence[RunFolder]) -> dict[str, Any]:
    last = [curve[-1] for curve in curves_of(folders)]
    shared = set.intersection(*map(set, last)) if last else set()
    # The Monte Carlo error alone. Each seed was evaluated on independent episodes.
    margins = {
        key: math.hypot(*(row[key] for row in last)) / len(last)
        for key in shared & {f"{name}_margin" for name in TAGS}
    }
    return {
        **{"agent": label, "access": folders[0].record.access, "runs": len(last)},
        **{"score": folders[0].run.criterion.score_name, **margins},
        **{name: last[0][name] for name in shared & {"optimum"}},
        **{name: summarise([row[name] for row in last]) for name in shared & TAGS.keys()},
        **{
            name: summarise([row[name] for row in last]).middle
            for name in shared & {"samples", "seconds"}
        },
    }


def _shortfall(row: Row, best_return: float) -> float:
    """A policy's relative suboptimality, against the best agent's return if no optimum is known."""
    relative = (best_return - row["return"]) / (abs(best_return) or 1)
    return row.get("exploitability", row.get("policy_error", relative))


def optimum_in(rows: Sequence[Mapping[str, Any]]) -> float | None:
    return next((row["optimum"] for row in rows if "optimum" in row), None)


def table_of(
    rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = _COLUMNS + _COSTS, title: str = ""
) -> Table:
    """Columns that no row has are left out."""
    columns = [name for name in columns if any(row.get(name) is not None for row in rows)]
    score_name = rows[0].get("score", "return")
    cells = [
        [cell(name, row.get(name), row.get(f"{name}_margin")) for name in columns] for row in rows
    ]
    figures = "".join(
        text
        for row, texts in zip(rows, cells, strict=True)
        for name, text in zip(columns, texts, strict=True)
        if not isinstance(row.get(name), str)
    )
    caption = [OVER_SEEDS] * ("[" in figures) + [OVER_EPISODES] * ("±" in figures)
    if (optimum := optimum_in(rows)) is not None:
        caption.insert(0, f"The optimal {score_name} is {cell('return', optimum)}.")
    words = [any(isinstance(row.get(name), str) for row in rows) for name in columns]
    headings = [heading(name, score_name) for name in columns]
    return Table(title, headings, cells, " ".join(caption), [*words, False].index(False))


def cell(name: str, value: Any, margin: float | None = None) -> str:
    if isinstance(value, Summary):
        low, high = cell(name, value.low), cell(name, value.high)
        return cell(name, value.middle, margin) + f"\n[{low}, {high}]" * (low != high)
    if value is None or isinstance(value, str):
        return value or ""
    if margin and margin > 1e-9 * abs(value):
        return with_margin(value, margin)
    if name.endswith("_error") or name == "exploitability":
        return f"{value:.2%}"
    if name.startswith("seconds"):
        return f"{value:.2f}"
    if name in ("normalised", "probability"):
        return f"{value:z.{3 if name == 'normalised' else 2}f}"
    return (
        f"{value:,.0f}" if name.startswith("samples") or isinstance(value, int) else f"{value:z.6g}"
    )


_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
    | {"`": r"\textasciigrave{}", "-": "{-}", "±": r"$\pm$", "\n": " ", "\r": " "}
)


def as_latex(table: Table) -> str:
    """It needs the packages booktabs and graphicx. A table that is too wide is scaled down."""

    def line(cells: Sequence[str], figures_from: int) -> str:
        texts = [f"{{{text.translate(_LATEX)}}}" for text in cells]
        for k in range(figures_from, len(cells)):
            lines = (part.translate(_LATEX).replace("{-}", "$-$") for part in cells[k].split("\n"))
            texts[k] = r"\shortstack[r]{" + r"\\\relax ".join(lines) + "}"
        return " & ".join(texts) + r" \\"

    width = len(table.headings)
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{f'{table.title}. {table.caption}'.translate(_LATEX)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (width - table.labels)}}}",
            *(r"\toprule", line(table.headings, width), r"\midrule"),
            *(line(row, table.labels) for row in table.rows),
            *(r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""),
        ]
    )
