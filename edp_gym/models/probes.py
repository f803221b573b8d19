"""Fixed noise points and state-action pairs, to tell two versions of a step apart.

They come from no generator, since a saved agent holds what they gave.
"""

from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.models.noise import Noise, NoiseDistribution, merge

_GOLDEN = (5**0.5 - 1) / 2
_TAILS = np.array([1e-15, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2])


def scattered(count: int, stream: int = 0) -> Floats:
    """A low-discrepancy sequence in (0, 1), in another order for each stream."""
    return np.asarray(np.arange(1, count + 1) * (_GOLDEN + np.sqrt(2 + 4 * stream)) % 1)


def probe_noise(distribution: NoiseDistribution, count: int) -> Noise:
    """Each source's support, or its body and both tails, alone and with the others' ends."""
    columns = []
    for k, source in enumerate(distribution.sources):
        body = max(count - 2 * len(_TAILS), 4)
        values = source.quantile(np.concatenate([_TAILS, scattered(body), 1 - _TAILS]))
        if source.support is not None and len(source.support[0]) <= len(values):
            values = np.resize(source.support[0], len(values))
        mixed = values[np.argsort(scattered(len(values), k))]
        columns.append(np.append(mixed, [values.min(), values.max()]))
    points, weights = merge(np.stack(columns, axis=1), np.ones(len(columns[0])))
    return Noise(distribution.completed(points), weights / weights.sum(), 0)


def probe_pairs(feasible: Bools, count: int) -> Ints:
    """All the feasible pairs, or about `count` from all over, with the first and last states'."""
    pairs = np.flatnonzero(feasible) if feasible.size <= 64 * count else _some(feasible, 4 * count)
    if len(pairs) <= count:
        return pairs
    ends = np.arange(-(count // 8), count // 8)
    return np.unique(
        pairs[np.append(ends, (scattered(count - len(ends)) * len(pairs)).astype(int))]
    )


def _some(feasible: Bools, count: int) -> Ints:
    """The feasible pairs of some states, without enumerating those of all."""
    n_states, n_actions = feasible.shape
    wanted = max(64, count // n_actions)
    states = np.unique(np.append([0, n_states - 1], (scattered(wanted) * n_states).astype(int)))
    rows, actions = np.nonzero(feasible[states])
    return np.asarray(states[rows] * n_actions + actions)


def summary(*arrays: Any) -> Floats:
    """A checksum of each array, which a change to any entry would move."""
    flat = [np.ravel(array).astype(float) for array in arrays]
    return np.array([(np.cbrt(x) * scattered(len(x), 9)).sum() for x in flat])
