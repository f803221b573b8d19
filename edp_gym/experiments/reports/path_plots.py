"""Fan charts of sample paths, and the distribution of their outcomes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from edp_gym.aliases import Floats

if TYPE_CHECKING:
    import pandas

_ACROSS, _MOST_LABELS = 3, 8


def plot_paths(
    paths: "pandas.DataFrame", names: list[str], outcomes: Floats, outcome: str
) -> Figure:
    """A panel for each of these columns of `simulate`'s table, and one for the `outcomes`."""
    down = -(-(len(names) + 1) // _ACROSS)
    figure = Figure(figsize=(4.2 * _ACROSS, 2.9 * down), layout="constrained")
    *fans, last = (figure.add_subplot(down, _ACROSS, k + 1) for k in range(len(names) + 1))
    for ax, name in zip(fans, names, strict=True):
        (_fan if paths[name].dtype.kind in "iufb" else _shares)(ax, paths, name)
        ax.set(title=_plain(name), xlabel="t")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    # Totals that differ only by rounding get one bar, in the middle of a range that can be cut up.
    spare = 0 if np.ptp(outcomes) > 1e-9 * np.abs(outcomes).max() else abs(outcomes[0]) / 10 or 1
    ends = outcomes.min() - spare, outcomes.max() + spare
    last.hist(outcomes, 31, range=ends, color="C0", alpha=0.6)
    for level, value in zip(
        ("5%", "median", "95%"), np.quantile(outcomes, [0.05, 0.5, 0.95]), strict=True
    ):
        last.axvline(
            value,
            color="k",
            ls="-" if level == "median" else ":",
            lw=1,
            label=f"{level}: {value:.4g}",
        )
    last.set(title=outcome, ylabel="paths")
    last.legend(fontsize="small")
    return figure


def _fan(ax: Any, paths: "pandas.DataFrame", name: str) -> None:
    own = paths[name].astype(float)
    levels = own.groupby(paths["t"]).quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
    for low, high in (0.05, 0.95), (0.25, 0.75):
        ax.fill_between(levels.index, levels[low], levels[high], color="C0", alpha=0.22, lw=0)
    ax.plot(levels[0.5], color="C0")
    ax.plot(own[paths["path"] == 0].to_numpy(), color="k", lw=0.7, alpha=0.7)


def _shares(ax: Any, paths: "pandas.DataFrame", name: str) -> None:
    labels = paths[name].map(lambda label: _plain(getattr(label, "name", label)))
    labels = labels.where(labels.isin(labels.value_counts().index[:_MOST_LABELS]), "others")
    shares = labels.groupby(paths["t"]).value_counts(normalize=True).unstack(fill_value=0)
    ax.stackplot(shares.index, shares.T, labels=shares.columns, alpha=0.8)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small", loc="upper right")


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")
