"""Allocates the next samples among state-action pairs. It affects cost, never validity."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.certificates.error_bounds import Bound
from edp_gym.criteria.criterion import Criterion

# The smallest batch for a pair: less overhead against coarser allocation.
MIN_DRAWS = 128
# Caps on the steps of an occupancy estimate, and on a count's growth in a round. A higher growth
# needs fewer rounds, but can overshoot.
_MAX_STEPS, _MAX_GROWTH = 1000, 6
# A margin falls about as n^−0.75, so a draw's marginal value falls as n^−1.75.
_DECAY_EXPONENT = 1.75


def worth_of(bound: Bound, moves: Any, first: Floats, criterion: Criterion) -> Floats:
    """What each pair's margin adds to a bound at the states `first`.

    Once the optimistic policy's pairs are drawn, another policy takes its place. So the states that
    near ties lead to count too, and every state a little.
    """
    near_ties = bound.excess / np.maximum(bound.excess.sum(axis=1, keepdims=True), 1e-300)
    occupancy = np.maximum(
        *(_occupancy(moves, mix, first, criterion) for mix in (bound.played, near_ties))
    )
    return np.asarray((occupancy + occupancy.mean() / 10)[:, None] * bound.excess)


def _occupancy(moves: Any, played: Floats, first: Floats, criterion: Criterion) -> Floats:
    """The approximate occupancy measure of a policy, from the states `first`.

    `moves` is a sparse matrix with a row for each pair.
    """
    from scipy import sparse

    pairs = np.flatnonzero(played)
    parts = played.flat[pairs], (pairs // played.shape[1], pairs)
    onward = (sparse.csr_array(parts, moves.shape[::-1]) @ moves).T * criterion.gamma
    total, now, steps = 0 * first, first, criterion.steps()
    for step in range(min(steps, _MAX_STEPS)):
        total, last, now = total + now, now, onward @ now
        decay = now.sum() / max(last.sum(), 1e-300)
        if now.sum() < 1e-6 or (step > 20 and np.abs(now - decay * last).sum() < 1e-3 * now.sum()):
            break
    return np.asarray(total + now * min(1 / max(1 - decay, 1e-12), steps - step - 1))


def targets(worth: Floats, counts: Floats, growth: float) -> Floats:
    """The counts that equalise a draw's marginal value, with `growth` times as many added.

    `worth` is what each pair's margin adds to the gap.
    """
    base, extra = np.maximum(counts, MIN_DRAWS), growth * counts.sum()
    shape = base * (worth / max(worth.max(), 1e-300) / base) ** (1 / _DECAY_EXPONENT)
    low, high = -10.0, 200.0
    for _ in range(20):
        wanted = np.minimum(shape * 2 ** (middle := (low + high) / 2), _MAX_GROWTH * base)
        low, high = (
            (middle, high) if np.maximum(wanted - counts, 0).sum() < extra else (low, middle)
        )
    return np.asarray(wanted)


def in_groups(draws: Floats, budget: float) -> Ints:
    """Round counts to powers of two, so that many pairs share noise, and fit them to the budget."""
    powers = np.rint(np.log2(np.maximum(draws, MIN_DRAWS)))
    counts = np.where(draws >= MIN_DRAWS / 4, 2**powers, 0)
    if counts.sum() > budget:
        counts = np.floor(counts * budget / counts.sum())
        counts[np.argsort(-counts, kind="stable")[: int(budget - counts.sum())]] += 1
    return counts.astype(np.int64)
