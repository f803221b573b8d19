"""A study's report: one self-contained page, its figures, and TensorBoard's mean curves."""

import base64
import math
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from edp_gym import storage
from edp_gym.experiments.reports.statistics import heading, mean_curve, summarise, with_margin
from edp_gym.experiments.run import Row
from edp_gym.experiments.run_folder import RunFolder, versions
from edp_gym.experiments.study import Study
from edp_gym.experiments.tensorboard_log import TAGS, EventLog
from edp_gym.files import writing


def summary_tables(study: Study, target: float) -> dict[str, list[dict[str, Any]]]:
    """For each env, a row for each agent, over its finished runs."""
    tables = {}
    for env, agents in _by_env(study).items():
        rows = tables[env] = [_summary(label, folders) for label, folders in agents.items()]
        curves = [_curves(folders) for folders in agents.values()]
        best = max((row["return"].middle for row in rows if "return" in row), default=0)
        for row, agent_curves in zip(rows, curves, strict=True):
            firsts = [
                next((r for r in c if _shortfall(r, best) <= target), None) for c in agent_curves
            ]
            row["reached"] = sum(first is not None for first in firsts)
            for name in ("samples", "seconds") if 2 * row["reached"] > len(agent_curves) else ():
                costs = [first[name] if first else math.inf for first in firsts]
                row[f"{name}_to_target"] = float(np.median(costs))
    return tables


def _by_env(study: Study) -> dict[str, dict[str, list[RunFolder]]]:
    envs: dict[str, dict[str, list[RunFolder]]] = {}
    for (env, agent), folders in study.groups().items():
        envs.setdefault(env, {})[agent] = folders
    return envs


def _curves(folders: Sequence[RunFolder]) -> list[list[Row]]:
    return [folder.record.rows for folder in folders if folder.record.status == "finished"]


def _summary(label: str, folders: Sequence[RunFolder]) -> dict[str, Any]:
    last = [curve[-1] for curve in _curves(folders)]
    names = [
        name for name in ("samples", "seconds", *TAGS) if last and all(name in r for r in last)
    ]
    # The Monte Carlo error alone. Each seed was evaluated on independent episodes.
    margins = {
        key: math.hypot(*(row[key] for row in last)) / len(last)
        for key in (f"{name}_margin" for name in names)
        if all(key in row for row in last)
    }
    return {
        **{"agent": label, "access": folders[0].record.access, "runs": len(last)},
        **{"score": folders[0].run.criterion.score_name, **margins},
        **{name: summarise([row[name] for row in last]) for name in names},
    }


def _shortfall(row: Row, best_return: float) -> float:
    """A policy's relative suboptimality, against the best agent's return if no optimum is known."""
    relative = (best_return - row["return"]) / (abs(best_return) or 1)
    return row.get("exploitability", row.get("policy_error", relative))


def write_report(study: Study, tables: dict[str, list[dict[str, Any]]], target: float) -> None:
    import jinja2

    from edp_gym.experiments.reports.curves import FLOOR, draw_curves

    sections = []
    for env, agents in _by_env(study).items():
        for folders in agents.values():
            finished = [f.curve() for f in folders if f.record.status == "finished"]
            if len(finished) > 1:
                EventLog(folders[0].path.with_name("mean"), folders[0].run.criterion.tag).add(
                    mean_curve(finished)
                )
        curves = {
            label: agent_curves
            for label, folders in agents.items()
            if (agent_curves := _curves(folders))
        }
        scores = [name for name in TAGS if any(name in row for row in tables[env])]
        first, images = next(iter(agents.values()))[0], {}
        # Runs that were stored before version 3 have only the time on the clock.
        rows = (row for seeds in curves.values() for curve in seeds for row in curve)
        clock = "cpu_seconds" if all("cpu_seconds" in row for row in rows) else "seconds"
        for score in (name for name in scores if name != "mean_reward"):
            with warnings.catch_warnings(action="ignore"):  # of glyphs, and of empty panels
                image = writing.render(
                    draw_curves(curves, score, ("samples", clock), first.run.criterion.score_name)
                )
            storage.write_or_warn(first.path.parents[1] / f"{score}.png", image)
            images[score] = base64.b64encode(image).decode()
        sections.append(
            {"env": env, "run": first.run, "rows": tables[env], "scores": scores}
            | {"agents": agents, "images": images}
        )
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    name = study.path.resolve().name
    text = page.render(
        name=name,
        sections=sections,
        target=target,
        floor=FLOOR,
        versions=versions(),
        heading=heading,
        with_margin=with_margin,
    )
    storage.write_or_warn(study.path / "report.html", text)
