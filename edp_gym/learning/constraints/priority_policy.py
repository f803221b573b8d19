"""The policy of a weakly coupled problem: its parts' priced action values, within the limits."""

import dataclasses

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.models.coupled.knapsack import Needs, allocated
from edp_gym.models.coupled.model import Parts, require_reached
from edp_gym.models.simulation.branching import Pairs
from edp_gym.runtime.compiler.kernels import tiered_kernel


@dataclasses.dataclass
class PriorityPolicy:
    """Later steps pay for what they use, at the prices. This step has the limits themselves.

    What is used in total is paid for now too, at the price that makes the Lagrangian bound from
    this state lowest. So the price rises as the stock runs short.

    Attributes:
        prices: by trial, time and limit, in that time's money. The trials differ in the prices of
            the limits in total, and the first has the best from the start.
        values: the parts' by trial, time and state. A horizon has one more time, for its end.
            So has a discount if prices rise, for the next step.
        greedy: with no horizon, the parts' own best actions by trial and state. They break ties, so
            that a part which can wait for nothing does not wait for ever.
        allowances: by time, the worth of the limits on each step from then on.
    """

    parts: Parts
    needs: Needs
    gamma: float
    horizon: int
    prices: Floats
    values: Floats
    greedy: Ints
    allowances: Floats

    def bounds(self, rows: NDArray, t: int) -> Floats:
        """The Lagrangian bound, by state and trial."""
        parts, values = self.parts, self.values[:, t]
        left = parts.room(rows)[:, parts.is_total] @ self.prices[:, t, parts.is_total].T
        indices = parts.indices(rows)
        sums = np.stack([trial.take(indices).sum(axis=1) for trial in values], axis=1)
        return np.asarray(sums + left + self.allowances[t])

    def action_values(self, indices: Ints, trials: Ints, t: int) -> Floats:
        """By path, part and action."""
        parts, width = self.parts, self.parts.rewards.shape[1]
        # At the last step, what is left over has no other use.
        charges = self.prices[trials, t] * (parts.is_total & (t + 1 != self.horizon))
        pairs = (indices[..., None] * width + np.arange(width)).reshape(len(indices), -1)
        q = self.backed_up(pairs, trials, t, charges).reshape(*indices.shape, width)
        if not self.horizon:
            best = self.greedy[trials[:, None], indices][..., None]
            tied = np.take_along_axis(q, best, axis=2)
            np.put_along_axis(q, best, tied + 1e-10 * np.abs(tied), axis=2)
        return q

    def backed_up(self, pairs: Ints, trials: Ints, t: int, charges: Floats) -> Floats:
        parts, out = self.parts, np.empty(pairs.shape)
        table = parts.rewards.ravel(), parts.uses.reshape(-1, len(parts.limits))
        moves, ahead = (
            (parts.pointers, parts.following, parts.weights),
            min(t + 1, self.values.shape[1] - 1),
        )
        back_up(out, pairs, table, charges, moves, self.gamma, self.values, trials, ahead)
        return out

    def actions(self, rows: NDArray, t: int) -> Ints:
        parts, trials = self.parts, np.zeros(len(rows), np.int64)
        if len(self.values) > 1:
            trials = self.bounds(rows, t).argmin(axis=1)
        indices, stage = parts.indices(rows), max(self.horizon - t - 1, 0)
        q = self.action_values(indices, trials, t)
        choices = allocated(
            parts, self.needs, stage, indices, q, parts.room(rows), self.prices[0, t]
        )
        return parts.actions.rows(choices)

    def __call__(self, limits: object, row: Floats, t: int) -> NDArray:
        """For an exported module."""
        require_reached(self.parts, row[None])
        return np.asarray(self.actions(row[None], t)[0])


@tiered_kernel
def back_up(
    out: Floats,
    pairs: Ints,
    table: tuple[Floats, Floats],
    charges: Floats,
    moves: tuple[Ints, Ints, Floats],
    gamma: float,
    values: Floats,
    trials: Ints,
    t: int,
) -> None:
    (rewards, uses), (pointers, following, weights) = table, moves
    for path in range(pairs.shape[0]):
        ahead = values[trials[path], t]
        for k in range(pairs.shape[1]):
            pair, mean, paid = pairs[path, k], 0.0, 0.0
            for j in range(pointers[pair], pointers[pair + 1]):
                mean += weights[j] * ahead[following[j]]
            for limit in range(charges.shape[1]):
                paid += charges[path, limit] * uses[pair, limit]
            out[path, k] = rewards[pair] - paid + gamma * mean


class ExactResiduals:
    """As `control_variates.Residuals`, of the Lagrangian bound, whose backups need no draws."""

    samples = 0

    def __init__(self, policy: PriorityPolicy, criterion: Criterion) -> None:
        values = policy.values[:1, : policy.horizon + 1]
        self._policy = dataclasses.replace(
            policy, values=values, prices=policy.prices[:1], gamma=criterion.gamma
        )
        self._criterion, parts = criterion, policy.parts
        self._endings = parts.moves() @ (np.arange(len(parts.codes)) == len(parts.codes) - 1)

    def values(self, rows: Floats) -> Floats:
        """`rows` have the time under a horizon, which is the same for all."""
        rows, t = self._criterion.split_time(rows)
        return self._policy.bounds(rows, int(np.max(t)))[:, 0]

    def at(self, t: int, pairs: Pairs, n: int, rng: object, every: bool = False) -> Floats:
        criterion, policy, parts = self._criterion, self._policy, self._policy.parts
        rows, now = criterion.split_time(pairs.states.rows)[0], t * bool(policy.horizon)
        indices = parts.indices(rows)
        choices = parts.choices(indices, pairs.actions)
        taken, values = indices * parts.rewards.shape[1] + choices, self.values(pairs.states.rows)
        if criterion.remainder and t + 1 == criterion.steps():
            return np.asarray(parts.rewards.take(taken).sum(axis=1) - values)
        free = np.zeros((len(rows), len(parts.limits)))
        q = policy.backed_up(taken, np.zeros(len(rows), np.int64), now, free).sum(axis=1)
        if t + 1 != policy.horizon:
            later, left = (
                now + bool(policy.horizon),
                parts.room(rows) - parts.used(indices, choices),
            )
            shared = left @ (policy.prices[0, later] * parts.is_total) + policy.allowances[later]
            q += criterion.gamma * shared * (1 - self._endings.take(taken).prod(axis=1))
        return np.asarray(q - values)
