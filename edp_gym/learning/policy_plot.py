"""The picture of a policy and its values, over one or two of the state's variables."""

import enum
import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from edp_gym import validation
from edp_gym.aliases import Floats, NDArray
from edp_gym.errors import ModelError, unknown
from edp_gym.learning.policy_table import Panel, PolicyTable
from edp_gym.models.spaces.domains import Column, written

_MOST_CELLS, _ACROSS = 4_000_000, 4


def plot_policy(
    table: PolicyTable,
    x: str | None,
    y: str | None,
    fixed: dict[str, Any],
    visited: Floats | None,
    note: str,
) -> Figure:
    """Plot a policy. Variables neither drawn nor `fixed` take their modes in `visited`."""
    names, listed = table.state_names, table.listed[0]
    given = _held(names, fixed, listed)
    if table.horizon and visited is not None:  # the first step's policy, unless told otherwise
        visited = np.column_stack([visited, np.zeros(len(visited))])
    slices = []
    for title, part in table.parts():
        axes = _axes(names, part.rows, [name for name in (x, y) if name], given)
        held = given | _commonest(part.rows, visited, given, axes)
        where = ", ".join(f"{names[k]}={_text(listed.get(k), v)}" for k, v in sorted(held.items()))
        if len(rows := part.slice(held)):
            title = (
                f"{title}, at {where}" if title and held else title or f"At {where}" * bool(held)
            )
            slices.append((title, axes, rows, part.panels(rows)))
    if not slices:
        raise ModelError(f"No state in use has {where}. Fix other values.")
    count = max(len(panels) for *_, panels in slices)
    down, across = -(-count // _ACROSS), -(-count // -(-count // _ACROSS))
    figure = Figure(figsize=(4.8 * across, 4.2 * down * len(slices)), layout="constrained")
    bands: Any = figure.subfigures(len(slices)) if slices[1:] else [figure]
    for band, (title, axes, rows, panels) in zip(bands, slices, strict=True):
        places = [band.add_subplot(down, across, k + 1) for k in range(len(panels))]
        for ax, panel in zip(places, panels, strict=True):
            _draw(ax, table, axes, rows, panel)
        if title:
            band.suptitle(title, wrap=True)
    if note:
        figure.supxlabel(textwrap.fill(note, 65 * across), fontsize="small")
    return figure


def _draw(ax: Any, table: PolicyTable, axes: list[int], rows: NDArray, panel: Panel) -> None:
    names, listed = table.state_names, table.listed[0]
    if len(axes) == 1:
        order = np.argsort(rows[:, axes[0]])
        style = {"drawstyle": "steps-mid"} if panel.discrete else {}
        marker = "." if len(rows) <= 60 else ""
        ax.plot(rows[order, axes[0]], panel.entries[order], marker=marker, **style)
        ax.set(ylabel=panel.title)
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=panel.discrete, min_n_ticks=1))
        ax.grid(alpha=0.3)
        _label(ax.yaxis, panel.listed)
    else:
        _label(_map(ax, rows[:, axes], panel).ax.yaxis, panel.listed)
        ax.set(ylabel=names[axes[1]])
    ax.set(title=panel.title, xlabel=names[axes[0]])
    for axis, k in zip((ax.xaxis, ax.yaxis), axes, strict=False):
        axis.set_major_locator(
            MaxNLocator("auto", integer=bool(table.whole[k]), min_n_ticks=1, steps=[1, 2, 5, 10])
        )
        _label(axis, listed.get(k))


def _text(column: Column | None, entry: float) -> str:
    value = column.value(entry) if column else entry
    if isinstance(value, enum.Enum | str):
        return (value.name if isinstance(value, enum.Enum) else value).replace("$", r"\$")
    return f"{value:.4g}" if column and isinstance(value, float) else written(value)


def _label(axis: Any, column: Column | None) -> None:
    """Listed values are drawn at their indices."""
    if column:
        low, high = sorted(axis.get_view_interval())
        shown = [k for k in range(column.size) if low <= k <= high]
        ticks = shown[:: 1 + len(shown) // (9 if column.is_numeric else 25)]
        texts = [_text(column, k) for k in ticks]
        crowded = axis.axis_name == "x" and sum(map(len, texts)) > 40
        axis.set_ticks(ticks, texts, **({"rotation": 45, "ha": "right"} if crowded else {}))


def _held(names: list[str], fixed: dict[str, Any], listed: dict[int, Column]) -> dict[int, float]:
    """The fixed values by column. A tuple's name may fix all its items."""
    held: dict[int, float] = {}
    for name, value in fixed.items():
        items = [
            k
            for k, candidate in enumerate(names)
            if candidate == name or candidate.startswith((f"{name}[", f"{name}."))
        ]
        if not items:
            raise unknown("state variable", name, names)
        given = np.ravel(np.array(value, object)).tolist()
        for place, k in enumerate(items[: len(given)]):
            if k in listed and (why := listed[k].fault(given[place])):
                raise ModelError(f"{names[k]} is {written(given[place])}, {why}.")
            given[place] = listed[k].index(given[place]) if k in listed else given[place]
        held |= dict(zip(items, validation.finite_array(name, given, (len(items),)), strict=True))
    return held


def _axes(names: list[str], rows: NDArray, asked: list[str], held: dict[int, float]) -> list[int]:
    for name in asked:
        if name not in names:
            raise unknown("state variable", name, names)
    axes = [names.index(name) for name in asked]
    if len({*axes, *held}) < len(axes) + len(held) or len(held) == len(names):
        raise ModelError("Draw one or two different variables, and fix only others.")
    others = [k for k in range(len(names)) if k not in axes and k not in held]
    varied = [k for k in others if np.ptp(rows[:, k])]
    return (axes + varied)[:2] or others[:1]


def _commonest(
    rows: NDArray, visited: Floats | None, held: dict[int, float], axes: list[int]
) -> dict[int, float]:
    others = [k for k in range(rows.shape[1]) if k not in held and k not in axes]
    if not others:
        return {}
    for source in (visited, rows):
        if source is not None:
            matching = source[(source[:, list(held)] == list(held.values())).all(axis=1)]
            if len(matching):
                break
    else:
        matching = rows
    distinct, counts = np.unique(
        matching[:: 1 + len(matching) // 50_000, others], axis=0, return_counts=True
    )
    middle = np.quantile(matching[:, others], 0.5, axis=0, method="nearest")
    typical = distinct[counts.argmax()] if counts.max() > 1 else middle
    return dict(zip(others, typical.tolist(), strict=True))


def _map(ax: Any, places: NDArray, panel: Panel) -> Any:
    column, discrete = panel.entries, panel.discrete
    (xs, i), (ys, j) = (np.unique(axis, return_inverse=True) for axis in places.T)
    style: dict[str, Any] = {"cmap": "viridis", "norm": Normalize(*panel.ends or ())}
    low, high = (column.min(), column.max()) if discrete else (0, 0)
    if discrete and high - low < 30:
        count = int(high - low) + 1
        style = {
            "cmap": colormaps["viridis"].resampled(count),
            "norm": BoundaryNorm(np.arange(low - 0.5, high + 1), count),
        }
    if len(xs) * len(ys) > min(_MOST_CELLS, 100 * len(places)):
        drawn = ax.scatter(*places.T, c=column, s=8, **style)
    else:
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[j, i] = column
        drawn = ax.pcolormesh(_borders(xs), _borders(ys), cells, rasterized=True, **style)
    bar = ax.figure.colorbar(
        drawn, ax=ax, ticks=MaxNLocator("auto", integer=discrete, min_n_ticks=1)
    )
    bar.minorticks_off()
    return bar


def _borders(centres: NDArray) -> NDArray:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.concatenate(
        [
            centres[:1] - halves[0],
            centres[:-1] + halves[: len(centres) - 1],
            centres[-1:] + halves[-1],
        ]
    )
