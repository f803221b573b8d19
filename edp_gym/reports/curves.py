"""Curves with bootstrap bands."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from edp_gym.experiments.run import Row
from edp_gym.reports.statistics import common_places, held, summarise

# Smaller errors are drawn at this one, since a logarithmic axis has no place for 0.
FLOOR = 1e-5
_TITLES = {"iteration": "iterations", "value_error": "value error", "policy_error": "policy error"}


def draw_curves(
    agents: Mapping[str, Sequence[Sequence[Row]]], panels: Sequence[Sequence[tuple[str, str]]]
) -> Figure:
    """`agents` has a curve for each seed. `panels` is a grid of (x, y)."""
    height = 3.1 * len(panels) + 0.25 * -(-len(agents) // 3)
    figure = Figure(figsize=(4.2 * len(panels[0]) + 1, height), layout="constrained")
    grid = figure.subplots(len(panels), len(panels[0]), sharey="row", squeeze=False)
    lines = {}
    for axes, (x, y) in zip(grid.flat, (panel for row in panels for panel in row), strict=True):
        axes.set(xscale="log", yscale="linear" if y == "return" else "log")
        axes.set(xlabel=_TITLES.get(x, x), ylabel=_TITLES.get(y, y))
        axes.grid(alpha=0.25)
        for k, (label, curves) in enumerate(agents.items()):
            if not all(y in curve[-1] for curve in curves):
                continue
            places, style = common_places(curves, x), ("-", "--", "-.")[k // 10 % 3]
            found = np.array(summarise([held(curve, x, y, places) for curve in curves]))
            middle, low, high = found if y == "return" else np.maximum(found, FLOOR)
            if places[-1] > 0:
                marker = "o" if len(places) == 1 else ""
                (lines[label],) = axes.plot(places, middle, f"C{k}", ls=style, marker=marker)
                axes.fill_between(places, low, high, color=f"C{k}", alpha=0.2, linewidth=0)
            elif y == "return":  # an exact solver draws no samples
                axes.axhline(middle[-1], color=f"C{k}", linestyle=":")
    # The labels are set afterwards, since Matplotlib hides one that starts with an underscore.
    entries = list(lines.values()), ["label"] * len(lines)
    legend = figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set(text=label if len(label) < 45 else f"{label[:20]}…{label[-23:]}", parse_math=False)
    return figure
