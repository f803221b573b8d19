"""Exact Bellman operators for a step function under a finite set of weighted noise points."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators import sampled
from edp_gym.bellman.operators.expectation import Chain, Expectation, PairTable
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.sampled import Lookahead, Transitions
from edp_gym.errors import ModelError
from edp_gym.models.noise import Noise, probe_pairs
from edp_gym.models.step_model import StepModel
from edp_gym.runtime.rng.distributions import (
    LEAST_MASS,
    NO_TAIL,
    TAIL,
    TAIL_CUT,
    TAIL_FOLLOWED,
    TAIL_UNFADED,
    tail_matters,
)

_LARGEST_CHAIN = 20_000_000
# The calls of a step that test whether a tail matters, by whether they are fast.
_TAIL_CALLS = {True: 300_000, False: 5000}


def expectation_under(model: StepModel, noise: Noise) -> Expectation:
    if model.is_tallied(len(noise.weights)):
        return _tally(model, noise)
    return _NoiseExpectation(model, noise)


def exact_noise(
    model: StepModel, sampled_support: Noise, transitions: Callable[..., Transitions], fast: bool
) -> tuple[Noise, int]:
    """An exact backup's points, and how far they go into the tails, as in `rng.distributions`.

    A tail is followed while that moves the mean reward of some of the state-action pairs.
    """
    noise, tail, extent = sampled_support, TAIL, TAIL_CUT
    while tail > LEAST_MASS:
        deeper, whole = model.distribution.support_to(tail := max(tail**2, LEAST_MASS))
        if deeper is None:
            break
        count = max(_TAIL_CALLS[fast] // len(deeper.weights), 8)
        pairs = np.divmod(probe_pairs(model.feasible, count), model.n_actions)
        try:
            before, after = (transitions(*pairs, each).rewards for each in (noise, deeper))
        except ModelError:
            break
        if whole:
            return deeper, NO_TAIL
        moved, sizes = after @ deeper.weights - before @ noise.weights, abs(after) @ deeper.weights
        if not tail_matters(1.0, float(np.abs(moved).max()), float(sizes.mean())):
            return noise, extent
        noise, extent = deeper, TAIL_FOLLOWED
    return noise, TAIL_UNFADED if extent == TAIL_FOLLOWED else extent


def _tally(model: StepModel, noise: Noise) -> Expectation:
    from scipy import sparse

    states, actions = (np.ascontiguousarray(part) for part in np.nonzero(model.feasible))
    rewards, rows = np.zeros(len(states)), np.zeros((len(states), model.n_states))
    kernel = model.run(sampled.tally, points=noise.points)

    def run(a: int, b: int) -> None:
        kernel(states[a:b], actions[a:b], noise.points, noise.weights, rewards[a:b], rows[a:b])

    model.spread(run, len(states), len(states) * len(noise.weights))
    totals = rows.sum(axis=1, keepdims=True)
    rows /= np.where(np.abs(totals - 1) < 1e-11, totals, 1)  # rounding is not termination
    placed = sparse.eye_array(model.feasible.size, format="csc")[:, model.feasible.ravel()]
    matrix = sparse.csr_array(placed @ sparse.csr_array(rows))
    return MatrixExpectation.from_sparse(matrix, placed @ rewards, model.feasible)


class _NoiseExpectation(Expectation):
    def __init__(self, model: StepModel, noise: Noise) -> None:
        self._model, self._noise, self.feasible = model, noise, model.feasible

    @functools.cached_property
    def can_terminate(self) -> bool:  # type: ignore[override]
        # Equal weights, so that no rare termination is lost in rounding. With values this low, the
        # actions that terminate are the best ones, and stand out from any sum of rewards.
        m = len(self._noise.weights)
        even = self._noise._replace(weights=np.full(m, 1 / m))
        best, _ = self._model.greedy_backup(np.full(len(self.feasible), -1e200), even, 1.0)
        return bool(best.max() > -1e200 * (1 - 0.5 / m))

    def enumerated(self, allowed: Bools) -> PairTable:
        from scipy import sparse

        pairs, weights = np.flatnonzero(allowed), self._noise.weights
        rewards, blocks, entries = [], [], 0
        for batch, (following, paid, terminated) in self._model.batches(self._noise, pairs):
            pointers = np.arange(len(batch) + 1) * len(weights)
            parts = (weights * ~terminated).ravel(), (following * ~terminated).ravel(), pointers
            blocks.append(block := sparse.csr_array(parts, (len(batch), len(allowed))))
            block.sum_duplicates()
            rewards.append((paid * weights).sum(axis=1))
            entries += block.nnz
            validation.require_memory(
                80 * entries, f"Enumerating {entries:,} transitions", "Use EVI, or gamma below 1."
            )
        return PairTable.of(allowed, np.concatenate(rewards), sparse.vstack(blocks, format="csr"))

    def action_values(self, values: Floats, gamma: float) -> Floats:
        return self._model.action_values(values, self._noise, gamma)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        return self._model.greedy_backup(values, self._noise, gamma)

    def chain(self, policy: Ints) -> Chain:
        return _NoiseChain(self, self._model, self._noise, policy)


class _NoiseChain(Chain):
    def __init__(self, whole: Expectation, model: StepModel, noise: Noise, policy: Ints) -> None:
        self._whole, self._model, self._noise, self._policy = whole, model, noise, policy
        self.entries = len(policy) * len(noise.weights)

    def moves(self) -> Any:
        fits = self.entries <= _LARGEST_CHAIN
        return self._whole.enumerated_chain(self._policy).moves if fits else None

    def backup(self, values: Floats, gamma: float) -> Floats:
        out, (points, weights, *_) = np.empty(len(values)), self._noise
        kernel = self._model.run(sampled.policy_backup, points=points)

        def run(a: int, b: int) -> None:
            kernel(a, self._policy, Lookahead(values, gamma, points, weights), out[a:b])

        self._model.spread(run, len(values), len(values) * len(weights))
        return out
