"""Solves a semi-Markov decision process as the MDP that has the same scores (Puterman, ch. 11)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from edp_gym.aliases import Bools, Floats
from edp_gym.criteria.criterion import Criterion, Solution
from edp_gym.criteria.discounted import Discounted
from edp_gym.criteria.total import Total
from edp_gym.errors import InfiniteTotalError
from edp_gym.operators.matrix import MatrixExpectation

# From a criterion, an MDP, a tolerance and a guess, to the optimum or to a policy's scores.
Solver = Callable[[Criterion, MatrixExpectation, float, Floats | None], Solution]
_MOST_ROUNDS = 500


def solved(
    solver: Solver, criterion: Criterion, table: Any, tolerance: float, guess: Floats | None
) -> Solution:
    """`table` is a `MatrixExpectation` that has durations."""
    moves = table.matrix().copy()
    if criterion.has_gain:
        return _per_unit_of_time(solver, criterion, table, tolerance, guess)
    # The discount that a step has beyond the least one is a probability of termination.
    moves.data *= criterion.gamma**table.durations
    most = max(moves.sum(axis=1)[table.feasible.ravel()].max(), 0.5)
    own = Discounted(most) if criterion.is_discounted and most < 1 - 1e-9 else Total()
    moves.data /= own.gamma
    return solver(own, table.from_sparse(moves, table.rewards, table.feasible), tolerance, guess)


def _per_unit_of_time(
    solver: Solver, criterion: Criterion, table: Any, tolerance: float, guess: Floats | None
) -> Solution:
    """Schweitzer's data transformation: each step is cut into short ones, which mostly stay put.

    A step that takes no time is given a little, and is paid the gain for it. That changes nothing
    once the gain is right, so it is found as a fixed point.
    """
    moves, shape, feasible = table.matrix(), table.feasible.shape, table.feasible.ravel()
    timed = moves.copy()
    timed.data *= table.durations
    times = timed.sum(axis=1)
    tick = min(times[feasible & (times > 0)], default=1.0)
    instant = feasible & (times == 0)
    _require_that_time_passes(moves, instant.reshape(shape))
    tick, times = (
        (tick / 2, np.where(times > 0, times, tick / 2))
        if instant.any()
        else (tick, np.maximum(times, tick))
    )
    shares, owners = tick / times, np.arange(len(times)) // shape[1]
    stays = scipy.sparse.csr_array((1 - shares, owners, np.arange(len(times) + 1)), moves.shape)
    short = scipy.sparse.csr_array(scipy.sparse.diags_array(shares) @ moves + stays)
    short.eliminate_zeros()
    rates, tolerance = table.rewards.ravel() / times, tolerance / times[feasible].mean()
    guess, gains, change = None if guess is None else guess / tick, np.zeros(shape[0]), np.inf
    for _ in range(_MOST_ROUNDS):
        mdp = table.from_sparse(short, rates + instant * gains[owners], table.feasible)
        found = solver(criterion, mdp, tolerance / (10 if instant.any() else 1), guess)
        new = np.where(np.isfinite(found.scores), found.scores, 0)
        before, change, gains, guess = change, np.abs(new - gains).max(), new, found.values
        ratio = min(change / before, 0.999) if before < np.inf and before else 0.999
        error = found.error + instant.any() * (found.error + change) * max(ratio / (1 - ratio), 1)
        if error <= tolerance or change <= found.error or not instant.any():
            break
    return found._replace(values=found.values * tick, error=float(error))


def _require_that_time_passes(moves: Any, instant: Bools) -> None:
    kept = instant & (moves.sum(axis=1) > 1 - 1e-12).reshape(instant.shape)
    while (leaves := kept & (moves @ (1.0 * ~kept.any(axis=1)) > 0).reshape(kept.shape)).any():
        kept = kept & ~leaves
    if kept.any():
        raise InfiniteTotalError(
            int(kept.any(axis=1).argmax()),
            "steps that take no time can follow one another for ever, so no gain is defined",
            "Give one of them a duration, or rule it out with feasible.",
        )
