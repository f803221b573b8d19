"""Exact operations on continuous piecewise-linear functions."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.runtime.compiler.kernels import kernel


class Piecewise(NamedTuple):
    """Linear between the breakpoints (x, y), and constant beyond them. `x` never decreases."""

    x: Floats
    y: Floats

    def __call__(self, points: Any) -> Floats:
        return np.asarray(np.interp(points, self.x, self.y))

    def between(self, low: float, high: float) -> "Piecewise":
        first, last = self.x.searchsorted(low, side="right"), self.x.searchsorted(high)
        x = np.concatenate([[low], self.x[first:last], [high]])
        return Piecewise(x, np.concatenate([[self(low)], self.y[first:last], [self(high)]]))

    def plus(self, other: "Piecewise") -> "Piecewise":
        x = np.union1d(self.x, other.x)
        return Piecewise(x, self(x) + other(x))

    def tilted(self, slope: float) -> "Piecewise":
        return Piecewise(self.x, self.y + slope * self.x)

    def averaged(self, shifts: Floats, weights: Floats) -> "Piecewise":
        """x ↦ Σᵢ weightᵢ · f(x − shiftᵢ). Each shift moves a copy of every change of slope."""
        validation.require_memory(
            120 * len(shifts) * len(self.x),
            f"An exact update of {len(self.x):,} breakpoints with {len(shifts):,} demands",
            "Raise prune, or lower n.",
        )
        runs, rises = np.diff(self.x), np.diff(self.y)
        slopes = np.divide(rises, runs, out=np.zeros(len(runs)), where=runs > 0)
        x = np.add.outer(self.x, shifts).ravel()
        order = np.argsort(x)
        bends = np.outer(np.diff(slopes, prepend=0, append=0), weights).ravel()
        x = x[order]
        y = np.cumsum(np.cumsum(bends[order])[:-1] * np.diff(x))
        return Piecewise(x, self.y[0] + np.append(0, y))

    def pruned(self, tolerance: float, spare_minima: bool = False) -> tuple["Piecewise", float]:
        """A function through few of the breakpoints, and its distance, at most `tolerance`."""
        keep = _corners(self.x, self.y, tolerance, spare_minima)
        fewer = Piecewise(self.x[keep], self.y[keep])
        return fewer, float(np.abs(fewer(self.x) - self.y).max())


def window_minimum(f: Piecewise, low: float, high: float) -> tuple[Piecewise, Floats]:
    """x ↦ the least f(y) over x ≤ y ≤ x + high − low, for x in [low, high]. f need not be convex.

    The second result is the first minimiser on each piece: a fixed y, or −∞ for the window's
    left end, or +∞ for its right end.

    Every window contains `high`. The minimum left of that rises with x, and the minimum right of
    it falls, so the two cross once.
    """
    width = high - low
    left, right = f.between(low, high), f.between(high, high + width)
    x, y, at = _running_minimum(-left.x[::-1], left.y[::-1].copy(), True)
    rising, rising_at = Piecewise(-x[::-1], y[::-1]), -at[::-1]
    x, y, falling_at = _running_minimum(right.x, right.y, False)
    falling = Piecewise(np.clip(x - width, low, high), y)
    falling.x[[0, -1]] = low, high

    x = np.union1d(rising.x, falling.x)
    excess = rising(x) - falling(x)
    crossing = high
    if excess[-1] > 0:
        k = max(int(np.argmax(excess > 0)), 1)
        crossing = float(np.interp(0, excess[k - 1 : k + 1], x[k - 1 : k + 1]))
    x = np.union1d(x, crossing)
    middles = (x[1:] + x[:-1]) / 2

    def minimisers(part: Piecewise, at: Floats) -> Floats:
        return at[np.clip(part.x.searchsorted(middles) - 1, 0, len(at) - 1)]

    where = np.where(
        middles < crossing, minimisers(rising, rising_at), minimisers(falling, falling_at)
    )
    return Piecewise(x, np.minimum(rising(x), falling(x))), where


@kernel
def _running_minimum(x: Floats, y: Floats, last_of_ties: bool) -> tuple[Floats, Floats, Floats]:
    """The running minimum, and for each piece where it is attained: +∞ for "here"."""
    out_x, out_y, at = np.empty(2 * len(x)), np.empty(2 * len(x)), np.empty(2 * len(x))
    out_x[0], out_y[0], size = x[0], y[0], 1
    for k in range(1, len(x)):
        least, where = out_y[size - 1], out_x[size - 1]
        if y[k] < least or (last_of_ties and y[k] == least):
            if where < x[k - 1]:  # a level stretch ends within this piece
                share = (y[k - 1] - least) / (y[k - 1] - y[k]) if y[k - 1] > least else 0.0
                out_x[size] = min(x[k - 1] + share * (x[k] - x[k - 1]), x[k])
                out_y[size], at[size - 1] = least, where
                size += 1
            out_x[size], out_y[size], at[size - 1] = x[k], y[k], np.inf
            size += 1
    out_x[size], out_y[size], at[size - 1] = x[-1], out_y[size - 1], out_x[size - 1]
    return out_x[: size + 1], out_y[: size + 1], at[:size]


@kernel
def _corners(x: Floats, y: Floats, tolerance: float, spare_minima: bool) -> Any:
    """Greedy polyline simplification: extend each chord while it stays within `tolerance`."""
    keep = np.zeros(len(x), np.bool_)
    keep[0] = keep[-1] = True
    corner, lowest, highest, k, falling = 0, -np.inf, np.inf, 1, False
    while k < len(x):
        run, rise = x[k] - x[corner], y[k] - y[corner]
        turns, falling = (
            falling and y[k] > y[k - 1],
            y[k] < y[k - 1] or (falling and y[k] == y[k - 1]),
        )
        if run > 0:
            if (spare_minima and turns) or not lowest <= rise / run <= highest:
                corner, lowest, highest = k - 1, -np.inf, np.inf
                keep[corner] = True
                continue
            lowest = max(lowest, (rise - tolerance) / run)
            highest = min(highest, (rise + tolerance) / run)
        k += 1
    return keep
