"""Kernels of `sparse_rows` in NumPy, with the same bits, for solves too short to repay Numba."""

import functools
from typing import TypeAlias

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray

Rows: TypeAlias = tuple[NDArray, NDArray, NDArray, Floats]
_FEW_ENTRIES = 30_000  # beyond which SciPy's product repays its import


def _entries(rows: Rows, chosen: slice | Ints) -> tuple[Ints, NDArray, Floats]:
    """The lengths of some rows, and then their columns and weights."""
    starts, stops = (ends.view(np.int64)[chosen] for ends in rows[:2])
    lengths = stops - starts
    places: slice | Ints = slice(starts[0], stops[-1])
    if (starts[1:] != stops[:-1]).any():
        ends = np.cumsum(lengths)
        places = np.arange(ends[-1]) + np.repeat(stops - ends, lengths)
    return lengths, rows[2][places], rows[3][places]


def _product(lengths: Ints, columns: NDArray, weights: Floats, values: Floats) -> Floats:
    from scipy import sparse

    pointers = np.append(0, np.cumsum(lengths)).astype(np.int32 if len(weights) < 2**31 else int)
    return np.asarray(
        sparse.csr_array((weights, columns, pointers), (len(lengths), len(values))) @ values
    )


@functools.cache
def _scipy_rounds_products() -> bool:
    """Some builds of it fuse each product with its sum, which gives other bits."""
    x = 1 + 2.0**-30
    return not _product(np.array([2]), np.arange(2), np.array([-x * x, x]), np.array([1, x]))[0]


def _expected(rows: Rows, start: int, stop: int, values: Floats) -> Floats:
    """`bincount` adds in order, as a loop does, where `reduceat` would add in pairs."""
    lengths, columns, weights = _entries(rows, slice(start, stop))
    if len(weights) > _FEW_ENTRIES and _scipy_rounds_products():
        return _product(lengths, columns.view(np.int32), weights, values)
    owners = np.repeat(np.arange(stop - start), lengths)
    return np.asarray(np.bincount(owners, weights * values.take(columns), stop - start), float)


def backup(
    rows: Rows, rewards: Floats, values: Floats, gamma: float, start: int, stop: int, out: Floats
) -> None:
    out[start:stop] = rewards[start:stop] + gamma * _expected(rows, start, stop, values)


def greedy(
    rows: Rows,
    rewards: Floats,
    values: Floats,
    gamma: float,
    start: int,
    stop: int,
    best: Floats,
    policy: Ints,
) -> None:
    n_actions = rewards.shape[1]
    futures = _expected(rows, start * n_actions, stop * n_actions, values)
    q = rewards[start:stop] + gamma * futures.reshape(-1, n_actions)
    policy[start:stop] = q.argmax(axis=1)
    top = q[np.arange(len(q)), policy[start:stop]]
    best[start:stop] = np.where(top > -np.inf, top, 0.0)


def select(rows: Rows, rewards: Floats, policy: Ints) -> tuple[Rows, Floats]:
    chosen = np.arange(len(policy)) * rewards.shape[1] + policy
    lengths, columns, weights = _entries(rows, chosen)
    places, policy_rewards = (
        np.append(0, np.cumsum(lengths)).view(np.uint64),
        rewards.ravel()[chosen],
    )
    return (places[:-1], places[1:], columns, weights.copy()), np.where(
        policy_rewards > -np.inf, policy_rewards, 0.0
    )
