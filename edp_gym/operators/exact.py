"""Exact solutions: MacQueen's bounds, policy evaluation and modified policy iteration."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.operators.expectation import Chain, Expectation, change_between

DEFAULT_TOLERANCE = 1e-8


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
    def width(self) -> float:
        return self.high - self.low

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


class StoppingRule:
    """Stops once the error is within `tolerance`, or as small as floating point allows.

    Rounding can keep iterates in a cycle a little above their resolution. So near it, the rule
    also stops when the error has not fallen for as many `sweeps` as should have halved it twice.
    """

    def __init__(self, tolerance: float, gamma: float, sweeps: int = 1) -> None:
        self._tolerance, self._patience = tolerance, 20 + 2 / (1 - gamma) / sweeps
        self._least, self._waited = np.inf, 0

    def __call__(self, found: Bracket) -> bool:
        self._waited = 0 if found.error < self._least else self._waited + 1
        self._least = min(self._least, found.error)
        floor = 1000 if self._waited > self._patience else 4
        return found.error <= max(self._tolerance, floor * found.resolution)


def bracket(before: Floats, after: Floats, gamma: float, can_terminate: bool) -> Bracket:
    """MacQueen's bounds from `after` = T·`before`."""
    low, high, size = change_between(before, after, can_terminate)
    reach = gamma / (1 - gamma)
    return Bracket(after, reach * low, reach * high, 1e-15 * size / (1 - gamma), can_terminate)


def evaluate(
    problem: Expectation, policy: Ints, gamma: float, tolerance: float = DEFAULT_TOLERANCE,
    guess: Floats | None = None,
) -> Floats:  # fmt: skip
    """v^π within `tolerance`."""
    chain = problem.chain(policy)
    if (solution := chain.solve(gamma)) is not None:
        return solution
    values = np.zeros(len(policy)) if guess is None else guess
    settled = StoppingRule(tolerance, gamma, sweeps=200)
    for _ in range(int(80 / (1 - gamma))):  # each round shrinks the error by γ or more
        found = bracket(values, chain.backup(values, gamma), gamma, problem.can_terminate)
        if settled(found):
            break
        values, stalled = _approach(chain, found, gamma, tolerance / 2, 200, problem.in_place)
        if stalled:
            chain.relax(values, gamma, _least_move(found, gamma, tolerance))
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
    problem: Expectation, policy: Ints, found: Bracket, gamma: float, tolerance: float,
    sweeps: int | None = None,
) -> Floats:  # fmt: skip
    """Move on from a greedy backup: by `sweeps` of its policy's T_π, or adaptively."""
    chain = problem.chain(policy)
    if sweeps is None:
        goal = max(found.width / 20, tolerance / 4)
        values, stalled = _approach(chain, found, gamma, goal, 20, problem.in_place)
        if stalled:
            problem.relax(values, gamma, _least_move(found, gamma, tolerance))
        return values
    values = found.values
    for _ in range(sweeps):
        values = chain.backup(values, gamma)
    return values


def _approach(
    chain: Chain, found: Bracket, gamma: float, goal: float, limit: int, may_stall: bool
) -> tuple[Floats, bool]:
    """Sweep until the bracket's width falls to `goal`, and return a v with T_π·v ≥ v.

    Plain backups narrow the bracket fastest while the chain mixes well. The second result says
    that they have stalled. In-place sweeps, which carry a value across many states at once, then
    do better.
    """
    stalled = False
    for _ in range(limit):
        width, values = found.width, found.values
        found = bracket(values, chain.backup(values, gamma), gamma, found.can_terminate)
        if found.width <= goal or (stalled := may_stall and found.width > 0.9 * width):
            break
    return found.values + found.low, stalled


def _least_move(found: Bracket, gamma: float, tolerance: float) -> float:
    """Once no value moves by more than this, the next bracket should settle."""
    return max(tolerance, found.resolution) * (1 - gamma) / 2


def optimise(
    problem: Expectation, gamma: float, tolerance: float = DEFAULT_TOLERANCE,
    guess: Floats | None = None,
) -> tuple[Floats, Ints]:  # fmt: skip
    """v* within `tolerance`, and a greedy policy, by modified policy iteration."""
    problem, settled = problem.for_one_solver(), StoppingRule(tolerance, gamma, sweeps=20)
    values = np.zeros(len(problem.feasible)) if guess is None else guess
    for _ in range(int(80 / (1 - gamma))):
        backed_up, policy = problem.greedy_backup(values, gamma)
        found = bracket(values, backed_up, gamma, problem.can_terminate)
        if settled(found):
            break
        values = partly_evaluate(problem, policy, found, gamma, tolerance)
    return found.estimate, policy
