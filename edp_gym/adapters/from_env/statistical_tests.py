"""Statistical tests on observed transitions. They are strict, so false alarms are rare."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from edp_gym.aliases import Ints

_PERMUTATIONS, _ALARM = 60, 7.0


def codes(items: Sequence[Hashable]) -> Ints:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(item, len(numbers)) for item in items], dtype=np.int64)


def depends(
    pairs: Sequence[Hashable], labels: Sequence[Hashable], outcomes: Sequence[tuple[int, float]]
) -> bool:
    """Whether, within a state and action, the label tells something of (next state, reward).

    A permutation test: the likelihood ratio must be seven deviations above shuffled labels'.
    """
    group, label = codes(pairs), codes(labels)
    order = np.argsort(group, kind="stable")
    group, label = group[order], label[order]
    following, rewards = np.array(outcomes)[order].T
    for members in np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1):
        if len(np.unique(rewards[members])) > 4:
            rewards[members] = rewards[members] > np.median(rewards[members])
    cell = codes(list(zip(group.tolist(), following.tolist(), rewards.tolist(), strict=True)))

    def statistic(shuffled: Ints) -> float:
        counts = np.unique(cell * len(label) + shuffled, return_counts=True)[1]
        return float(counts @ np.log(counts))

    rng = np.random.default_rng(0)
    null = [
        statistic(label[np.argsort(group + rng.random(len(group)))]) for _ in range(_PERMUTATIONS)
    ]
    return bool(statistic(label) - np.mean(null) > _ALARM * np.std(null) + 10)


def too_alike(repeats: Sequence[tuple[Any, int, int]], counts: Counter[tuple[Any, int]]) -> bool:
    """Whether a state-action pair tried twice in an episode leads to the same state far too often.

    `repeats` lists (pair, next state then, next state now); `counts` all (pair, next state).
    Pooling every pair shows a rare effect, such as a hidden goal on a large map.
    """
    totals: Counter[Any] = Counter()
    for (pair, _), count in counts.items():
        totals[pair] += count
    expected = sum((totals[p] - counts[p, then]) / (totals[p] - 1) for p, then, _ in repeats)
    observed = sum(then != now for _, then, now in repeats)
    return bool(math.sqrt(expected) - math.sqrt(observed) > _ALARM / 2)


def log_e_value(counts: Counter[Hashable], claimed: Mapping[Hashable, float]) -> float:
    """The log of an e-value against the claimed probabilities: above x with probability ≤ e⁻ˣ."""
    n, k = counts.total(), len(claimed)
    mixture = math.lgamma(k / 2) - math.lgamma(n + k / 2)
    mixture += sum(math.lgamma(count + 0.5) - math.lgamma(0.5) for count in counts.values())
    return mixture - sum(count * math.log(claimed[outcome]) for outcome, count in counts.items())
