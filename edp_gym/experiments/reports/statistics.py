"""Summaries of curves over seeds, and how tables and figures name their scores."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.experiments.run import Row

_Point = TypeVar("_Point")


def heading(key: str, score_name: str) -> str:
    """A score's column heading. `score_name` is what the criterion calls its return."""
    special = {"return": score_name, "mean_reward": "reward per episode"}
    special |= {"iteration": "iterations", "cpu_seconds": "CPU seconds"}
    special |= {"reached": "reached target"}
    return special.get(key, key.replace("_", " "))


RESAMPLES, _MOST_POINTS = 1000, 100


class Summary(NamedTuple):
    """The interquartile mean, and its 95% percentile bootstrap interval."""

    middle: Any
    low: Any
    high: Any


def interquartile_mean(sample: Floats, axis: int) -> Any:
    from scipy import stats

    return stats.trim_mean(sample, 0.25, axis=axis)


def summarise(values: Any) -> Summary:
    """Summarise over the first axis, which is the seeds. With one seed the interval is a point."""
    from scipy import stats

    values = np.asarray(values, dtype=float)
    middle = interquartile_mean(values, 0)
    if len(values) < 2:
        return Summary(middle, middle, middle)
    finite = np.isfinite(values)
    low, high = stats.bootstrap(
        (np.where(finite, values, 0),),
        interquartile_mean,
        n_resamples=RESAMPLES,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval
    # Under gamma=1 an improper policy may score −∞. The interval is then the whole range.
    ends = ((low, values.min(axis=0)), (high, values.max(axis=0)))
    return Summary(middle, *(np.where(finite.all(axis=0), *pair)[()] for pair in ends))


def reached_for_good(points: Sequence[_Point], are_within: Sequence[bool]) -> _Point | None:
    """The first point from which all the rest are within the target, so that luck does not count.

    >>> reached_for_good("abcd", [True, False, True, True]), reached_for_good("ab", [True, False])
    ('c', None)
    """
    first = max((k + 1 for k, is_within in enumerate(are_within) if not is_within), default=0)
    return points[first] if first < len(points) else None


def value_at(curve: Sequence[Row], x: str, y: str, checkpoints: Any) -> Floats:
    """A curve's latest `y` at the `checkpoints` along `x`, or NaN before its first point."""
    points = [row for row in curve if y in row]
    latest = np.searchsorted([row[x] for row in points], checkpoints, side="right")
    return np.asarray(np.array([math.nan, *(row[y] for row in points)])[latest])


def common_checkpoints(curves: Sequence[Sequence[Row]], x: str) -> Floats:
    """Checkpoints along `x` at which every curve has begun."""
    checkpoints = np.unique([row[x] for curve in curves for row in curve])
    checkpoints = checkpoints[checkpoints >= max(curve[0][x] for curve in curves)]
    return np.asarray(
        np.unique(checkpoints[np.linspace(0, len(checkpoints) - 1, _MOST_POINTS).astype(int)])
    )


def mean_curve(curves: Sequence[Sequence[Row]]) -> list[Row]:
    checkpoints = common_checkpoints(curves, "samples")
    names = [name for name in curves[0][-1] if all(name in row for c in curves for row in c)]
    means = {
        name: np.mean([value_at(c, "samples", name, checkpoints) for c in curves], 0)
        for name in names
    }
    return [
        {name: float(means[name][k]) for name in names} | {"samples": float(checkpoint)}
        for k, checkpoint in enumerate(checkpoints)
    ]
