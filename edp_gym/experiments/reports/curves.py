"""Learning curves and performance profiles, with bootstrap bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edp_gym.aliases import Floats
from edp_gym.experiments.reports.across_envs import Scores, performance_profile
from edp_gym.experiments.reports.statistics import (
    Summary,
    common_checkpoints,
    heading,
    summarise,
    value_at,
)
from edp_gym.experiments.run import Row

# Smaller value errors are drawn at this one, since a logarithmic axis has no place for 0.
FLOOR = 1e-5


def draw_curves(
    agents: Mapping[str, Sequence[Sequence[Row]]],
    y: str,
    xs: Sequence[str],
    score_name: str = "return",
    optimum: float | None = None,
    styles: Mapping[str, int] | None = None,
) -> Figure:
    """Plot `y` against each of `xs`, side by side. `agents` has a curve for each seed."""
    styles = styles or {label: k for k, label in enumerate(agents)}
    height = 3.1 + 0.25 * -(-len(agents) // 3)
    figure = Figure(figsize=(4.2 * len(xs) + 1, height), layout="constrained")
    lines = {}
    for axes, x in zip(figure.subplots(1, len(xs), sharey=True), xs, strict=True):
        axes.set(xscale="log", yscale="log" if y == "value_error" else "linear")
        if y in ("policy_error", "exploitability"):  # which are often exactly 0
            axes.set_yscale("symlog", linthresh=0.01)
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        axes.set(xlabel=heading(x, score_name), ylabel=heading(y, score_name))
        axes.grid(alpha=0.25)
        for label, curves in agents.items():
            if not all(y in curve[-1] for curve in curves):
                continue
            checkpoints, k = common_checkpoints(curves, x), styles[label]
            summaries = np.array(
                summarise([value_at(curve, x, y, checkpoints) for curve in curves])
            )
            middle, low, high = np.maximum(summaries, FLOOR) if y == "value_error" else summaries
            if not curves[0][-1]["samples"] and (
                y == "return" or len(curves[0]) == 1
            ):  # no learner
                lines[label] = axes.axhline(middle[-1], color=f"C{k}", linestyle=":")
            elif checkpoints[-1] > 0:
                lines[label] = _with_band(axes, checkpoints, Summary(middle, low, high), k)
        if optimum is not None:
            lines["the optimum"] = axes.axhline(optimum, color="k", linestyle="--", linewidth=0.8)
        low, high = axes.get_xlim()
        if high < 10 * low:  # a logarithmic axis would label its minor ticks, too closely
            axes.set_xscale("linear")
            axes.locator_params(axis="x", nbins=4)
        else:
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    return _with_legend(figure, lines)


def draw_profiles(agents: Mapping[str, Scores], styles: Mapping[str, int]) -> Figure:
    """Most normalised scores are near 1, so the axis is logarithmic in the distance from there."""
    figure = Figure(figsize=(6.5, 3.4 + 0.25 * -(-len(agents) // 3)), layout="constrained")
    axes, distances = figure.subplots(), np.geomspace(1, 1e-4, 200)
    lines = {
        label: _with_band(
            axes, distances, performance_profile(scores, 1 - distances), styles[label]
        )
        for label, scores in agents.items()
    }
    axes.set(xscale="log", xlim=(1, 1e-4), ylim=(-0.02, 1.02))
    axes.set(
        xlabel="normalised score τ (logarithmic in 1 − τ)",
        ylabel="share of runs that score at least τ",
    )
    axes.set_xticks(ticks := [1, 0.5, 0.1, 0.01, 1e-3, 1e-4], [f"{1 - tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    return _with_legend(figure, lines)


def _with_band(axes: Any, xs: Floats, ys: Summary, style: int) -> Any:
    dashes, colour = ("-", "--", "-.")[style // 10 % 3], f"C{style}"
    axes.vlines(xs[-1], ys.low[-1], ys.high[-1], colour, alpha=0.5)  # a band needs two points
    axes.fill_between(xs, ys.low, ys.high, color=colour, alpha=0.2, linewidth=0)
    return axes.plot(xs, ys.middle, colour, ls=dashes, marker="o", markersize=4, markevery=[-1])[0]


def _with_legend(figure: Figure, lines: Mapping[str, Any]) -> Figure:
    """The labels are set afterwards, since Matplotlib hides one that starts with an underscore."""
    entries = list(lines.values()), ["label"] * len(lines)
    legend = figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set(text=label if len(label) < 45 else f"{label[:20]}…{label[-23:]}", parse_math=False)
    return figure
