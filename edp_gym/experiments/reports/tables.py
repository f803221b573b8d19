"""A study's results as rows, and their text for the terminal, the page and LaTeX."""

import math
import re
import textwrap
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
_COSTS = ("reached", "samples_to_target", "seconds_to_target")
FOR_THE_PAGE = ("agent", "access", "runs", "samples", "seconds", *TAGS, *_COSTS)
FOR_A_PAPER = (
    "agent",
    "samples",
    "seconds",
    "return",
    "policy_error",
    "exploitability",
    *_COSTS[:2],
)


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
        "is_over_budget": is_over_budget(folders),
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
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str],
    title: str = "",
    target: float | None = None,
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
    if {"policy_error", "exploitability"} & set(columns):
        caption.append("Errors are in the worst state, relative to the largest optimal value.")
    if target:
        caption.append(f"The target is to stay within {100 * target:g}% of the best.")
    caption += overspent([row["agent"] for row in rows if row.get("is_over_budget")])
    words = [any(isinstance(row.get(name), str) for row in rows) for name in columns]
    headings = [heading(name, score_name) for name in columns]
    return Table(title, headings, cells, " ".join(caption), [*words, False].index(False))


def is_over_budget(folders: Sequence[RunFolder]) -> bool:
    """An iteration is never cut short."""
    budget = folders[0].run.samples or math.inf
    return any(curve[-1]["samples"] > 2 * budget for curve in curves_of(folders))


def overspent(labels: Sequence[str]) -> list[str]:
    return [f"Over twice the budget was spent by {', '.join(labels)}."] * bool(labels)


def cell(name: str, value: Any, margin: float | None = None) -> str:
    if isinstance(value, Summary):
        middle, low, high = (cell(name, part) for part in value)
        if name in ("return", "mean_reward") and low != high and value.high - value.low < math.inf:
            digits = max(0, 1 - math.floor(math.log10(value.high - value.low)))
            middle, low, high = (f"{part:z.{digits}f}" for part in value)
        middle = cell(name, value.middle, margin) if margin else middle
        return middle + f"\n[{low}, {high}]" * (low != high)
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


def _with_minus(text: str) -> str:
    return re.sub(r"(?<![\w}])\{-\}(?=\d|inf)", "$-$", text.translate(_LATEX))


def as_latex(table: Table, label: str) -> str:
    """It needs the packages booktabs and graphicx. A table that is too wide is scaled down."""

    def stacked(lines: Sequence[str]) -> str:
        return r"\begin{tabular}[t]{@{}r@{}}" + r"\\\relax ".join(lines) + r"\end{tabular}"

    def line(cells: Sequence[str]) -> str:
        words = (f"{{{text.translate(_LATEX)}}}" for text in cells[: table.labels])
        figures = (stacked([*map(_with_minus, text.split("\n"))]) for text in cells[table.labels :])
        return " & ".join([*words, *figures]) + r" \\"

    headings = (
        stacked(
            [
                part.translate(_LATEX)
                for part in textwrap.wrap(
                    heading, 12, break_long_words=False, break_on_hyphens=False
                )
            ]
        )
        for heading in table.headings
    )
    width = len(table.headings)
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{table.title.translate(_LATEX)}. {_with_minus(table.caption)}}}",
            rf"\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', label)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (width - table.labels)}}}",
            *(r"\toprule", " & ".join(headings) + r" \\", r"\midrule"),
            "\n\\addlinespace\n".join(map(line, table.rows)),
            *(r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""),
        ]
    )
