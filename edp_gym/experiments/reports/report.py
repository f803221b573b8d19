"""A study's report: one self-contained page, its figures and tables, and TensorBoard's means."""

import base64
import warnings
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from edp_gym import storage
from edp_gym.experiments.reports.across_envs import Aggregate
from edp_gym.experiments.reports.curves import FLOOR, draw_curves, draw_profiles
from edp_gym.experiments.reports.statistics import mean_curve
from edp_gym.experiments.reports.tables import (
    FOR_A_PAPER,
    FOR_THE_PAGE,
    as_latex,
    curves_of,
    optimum_in,
    table_of,
)
from edp_gym.experiments.run_folder import RunFolder, versions
from edp_gym.experiments.study import Study
from edp_gym.experiments.tensorboard_log import TAGS, EventLog
from edp_gym.files import writing


def write_report(
    study: Study,
    summaries: Mapping[str, Sequence[dict[str, Any]]],
    aggregates: Sequence[Aggregate],
    target: float,
) -> None:
    labels = dict.fromkeys(label for _, label in study.groups())
    styles = {label: k for k, label in enumerate(labels)}  # the same in every figure
    sections: list[dict[str, Any]] = []
    with warnings.catch_warnings(action="ignore"):  # of glyphs, and of empty panels
        for k, aggregate in enumerate(aggregates, start=1):
            ending = f"-{k}" * (k > 1)
            name, table = f"aggregate{ending}", aggregate.table()
            storage.write_or_warn(study.path / f"{name}.tex", as_latex(table, name))
            image = _saved(draw_profiles(aggregate.scores, styles), study.path / f"profile{ending}")
            sections.append({"table": table, "images": {"performance profiles": image}})
        sections += [
            _section(env, agents, summaries[env], styles, target)
            for env, agents in study.by_env().items()
        ]
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    name = study.path.resolve().name
    text = page.render(
        name=name, sections=sections, target=target, floor=FLOOR, versions=versions()
    )
    storage.write_or_warn(study.path / "report.html", text)


def _section(
    env: str,
    agents: Mapping[str, Sequence[RunFolder]],
    rows: Sequence[dict[str, Any]],
    styles: Mapping[str, int],
    target: float,
) -> dict[str, Any]:
    for folders in agents.values():
        if len(finished := [f.curve() for f in folders if f.record.status == "finished"]) > 1:
            EventLog(folders[0].path.with_name("mean"), folders[0].run).add(mean_curve(finished))
    curves = {label: seeds for label, folders in agents.items() if (seeds := curves_of(folders))}
    first, images = next(iter(agents.values()))[0], {}
    # Runs that were stored before version 3 have only the time on the clock.
    points = (point for seeds in curves.values() for curve in seeds for point in curve)
    xs = "samples", "cpu_seconds" if all("cpu_seconds" in point for point in points) else "seconds"
    for score in TAGS:
        if score != "mean_reward" and any(score in row for row in rows):
            optimum = optimum_in(rows) if score == "return" else None
            figure = draw_curves(curves, score, xs, first.run.criterion.score_name, optimum, styles)
            figure.suptitle(env, parse_math=False)
            images[f"curves of {score}"] = _saved(figure, first.path.parents[1] / score)
    table, short = (table_of(rows, columns, env, target) for columns in (FOR_THE_PAGE, FOR_A_PAPER))
    storage.write_or_warn(first.path.parents[1] / "table.tex", as_latex(short, env))
    return {"table": table, "images": images, "run": first.run, "agents": agents}


def _saved(figure: Figure, stem: Path) -> str:
    """As a PDF and a PNG. The latter is returned, for the page."""
    storage.write_or_warn(stem.with_suffix(".pdf"), writing.render(figure, "pdf"))
    storage.write_or_warn(stem.with_suffix(".png"), image := writing.render(figure))
    return base64.b64encode(image).decode()
