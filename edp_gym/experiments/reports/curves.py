"""Curves with bootstrap bands."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from edp_gym.experiments.reports.statistics import common_checkpoints, heading, summarise, value_at
from edp_gym.experiments.run import Row

# Smaller value errors are drawn at this one, since a logarithmic axis has no place for 0.
FLOOR = 1e-5


def draw_curves(
    agents: Mapping[str, Sequence[Sequence[Row]]],
    y: str,
    xs: Sequence[str],
    score_name: str = "return",
) -> Figure:
    """Plot `y` against each of `xs`, side by side. `agents` has a curve for each seed."""
    height = 3.1 + 0.25 * -(-len(agents) // 3)
    figure = Figure(figsize=(4.2 * len(xs) + 1, height), layout="constrained")
    lines = {}
    for axes, x in zip(figure.subplots(1, len(xs), sharey=True), xs, strict=True):
        axes.set(xscale="log", yscale="log" if y == "value_error" else "linear")
        if y in ("policy_error", "exploitability"):  # which are often exactly 0
            axes.set_yscale("symlog", linthresh=0.01)
        axes.set(xlabel=heading(x, score_name), ylabel=heading(y, score_name))
        axes.grid(alpha=0.25)
        for k, (label, curves) in enumerate(agents.items()):
            if not all(y in curve[-1] for curve in curves):
                continue
            checkpoints, style = common_checkpoints(curves, x), ("-", "--", "-.")[k // 10 % 3]
            summaries = np.array(
                summarise([value_at(curve, x, y, checkpoints) for curve in curves])
            )
            middle, low, high = np.maximum(summaries, FLOOR) if y == "value_error" else summaries
            if y == "return" and not curves[0][-1]["samples"]:  # an exact solver's is the optimum
                lines[label] = axes.axhline(middle[-1], color=f"C{k}", linestyle=":")
            elif checkpoints[-1] > 0:
                look = {"ls": style, "marker": "o", "markersize": 4, "markevery": [-1]}
                (lines[label],) = axes.plot(checkpoints, middle, f"C{k}", **look)
                axes.fill_between(checkpoints, low, high, color=f"C{k}", alpha=0.2, linewidth=0)
        low, high = axes.get_xlim()
        if high < 10 * low:  # a logarithmic axis would label its minor ticks, too closely
            axes.set_xscale("linear")
            axes.locator_params(axis="x", nbins=4)
        else:
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    # The labels are set afterwards, since Matplotlib hides one that starts with an underscore.
    entries = list(lines.values()), ["label"] * len(lines)
    legend = figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set(text=label if len(label) < 45 else f"{label[:20]}…{label[-23:]}", parse_math=False)
    return figure
