"""Exact solutions: MacQueen's bounds, policy evaluation and modified policy iteration."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.operators.expectation import Chain, Expectation

DEFAULT_TOLERANCE = 1e-8
# Up to this many states, a dense solve beats iterating.
_DIRECT_SOLVE = 400


class Bracket(NamedTuple):
    """One backup puts the fixed point within [values + low, values + high].

    `resolution` is the width below which rounding errors blur that.
    """

    values: Floats
    low: float
    high: float
    resolution: float
    can_terminate: bool

    @property
    def shift(self) -> float:
        """To the bracket's middle. Where episodes end, 0, so that finished states stay at 0."""
        return 0.0 if self.can_terminate else (self.low + self.high) / 2

    @property
    def estimate(self) -> Floats:
        return self.values + self.shift

    @property
    def error(self) -> float:
        """A bound on ‖estimate − fixed point‖∞."""
        return max(self.high - self.shift, self.shift - self.low) + self.resolution

    def settled(self, tolerance: float) -> bool:
        """Whether the error is within `tolerance`, or as small as floating point allows."""
        return self.error <= max(tolerance, 4 * self.resolution)


def bracket(before: Floats, after: Floats, gamma: float, can_terminate: bool) -> Bracket:
    """MacQueen's bounds from `after` = T·`before`. The end of an episode counts as a state."""
    change = after - before
    low, high = float(change.min()), float(change.max())
    if can_terminate:
        low, high = min(low, 0.0), max(high, 0.0)
    reach = gamma / (1 - gamma)
    size = max(float(after.max()), -float(after.min()))
    return Bracket(after, reach * low, reach * high, 1e-15 * size / (1 - gamma), can_terminate)


def evaluate(
    problem: Expectation, policy: Ints, gamma: float, tolerance: float = DEFAULT_TOLERANCE,
    guess: Floats | None = None,
) -> Floats:  # fmt: skip
    """v^π within `tolerance`."""
    chain, n_states = problem.chain(policy), len(policy)
    values = np.zeros(n_states) if guess is None else guess
    if n_states <= _DIRECT_SOLVE and (matrix := chain.matrix()) is not None:
        system = np.eye(n_states) - gamma * matrix.toarray()
        return np.asarray(np.linalg.solve(system, chain.backup(np.zeros(n_states), gamma)), float)
    # Each round shrinks the error by γ or more, so only rounding can use up these rounds.
    for _ in range(int(80 / (1 - gamma))):
        found = bracket(values, chain.backup(values, gamma), gamma, problem.can_terminate)
        if found.settled(tolerance):
            break
        values = _approach(chain, found, gamma, goal=tolerance / 2, limit=200)
    return found.estimate


def total_reward(problem: Expectation, policy: Ints, steps: int, tolerance: float) -> Floats:
    """The undiscounted sum of the first `steps` rewards."""
    chain, total = problem.chain(policy), np.zeros(len(policy))
    for done in range(1, steps + 1):
        before, total = total, chain.backup(total, 1.0)
        gain = total - before
        if np.ptp(np.append(gain, 0) if problem.can_terminate else gain) <= tolerance:
            return total + (steps - done) * gain  # each later step adds the same
    return total


def partly_evaluate(
    problem: Expectation, policy: Ints, found: Bracket, gamma: float, sweeps: int | None = None
) -> Floats:
    """Move from a greedy backup towards its policy's value: by `sweeps` of T_π, or adaptively."""
    chain = problem.chain(policy)
    if sweeps is None:
        return _approach(chain, found, gamma, goal=(found.high - found.low) / 100, limit=20)
    values = found.values
    for _ in range(sweeps):
        values = chain.backup(values, gamma)
    return values


def _approach(chain: Chain, found: Bracket, gamma: float, goal: float, limit: int) -> Floats:
    """Sweep until the bracket's width falls to `goal`, and return a v with T_π·v ≥ v.

    Plain backups narrow the bracket fastest while the chain mixes well. Once they stall,
    in-place sweeps, which carry a value across many states at once, take over.
    """
    for used in range(limit):
        width, values = found.high - found.low, found.values
        found = bracket(values, chain.backup(values, gamma), gamma, found.can_terminate)
        if found.high - found.low <= goal:
            break
        if found.high - found.low > 0.9 * width and chain.in_place:
            values = found.values + found.low
            for _ in range(limit - used):
                before, values = values, chain.relax(values, gamma)
                if (values - before).max() * gamma / (1 - gamma) <= goal:
                    break
            return values
    return found.values + found.low


def optimise(
    problem: Expectation, gamma: float, tolerance: float = DEFAULT_TOLERANCE,
    guess: Floats | None = None,
) -> tuple[Floats, Ints]:  # fmt: skip
    """v* within `tolerance`, and a greedy policy, by modified policy iteration."""
    values = np.zeros(len(problem.feasible)) if guess is None else guess
    for _ in range(int(80 / (1 - gamma))):
        backed_up, policy = problem.greedy_backup(values, gamma)
        found = bracket(values, backed_up, gamma, problem.can_terminate)
        if found.settled(tolerance):
            break
        values = partly_evaluate(problem, policy, found, gamma)
    return found.estimate, policy
