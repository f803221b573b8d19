"""Exact scores of a user's MDP, in its own units, and with −∞ where ruin cannot be avoided."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.criteria.total import Total, with_infinities
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import MatrixExpectation, WithDeadEnds
from edp_gym.errors import InfiniteTotalError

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
    equivalent = Discounted(most) if criterion.is_discounted and most < 1 - 1e-9 else Total()
    moves.data /= equivalent.gamma
    return solver(
        equivalent, table.from_sparse(moves, table.rewards, table.feasible), tolerance, guess
    )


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
        solution = solver(criterion, mdp, tolerance / (10 if instant.any() else 1), guess)
        new = np.where(np.isfinite(solution.scores), solution.scores, 0)
        before, change, gains, guess = change, np.abs(new - gains).max(), new, solution.values
        ratio = min(change / before, 0.999) if before < np.inf and before else 0.999
        error = solution.error + instant.any() * (solution.error + change) * max(
            ratio / (1 - ratio), 1
        )
        if error <= tolerance or change <= solution.error or not instant.any():
            break
    return solution._replace(values=solution.values * tick, error=float(error))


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


def default_tolerance(rewards: Floats) -> float:
    """10⁻¹⁰ of a typical reward. The median is not moved by a few prohibitive costs."""
    sizes = np.abs(rewards[np.isfinite(rewards) & (rewards != 0)])
    return max(1e-10 * float(np.median(sizes)), 1e-17 * sizes.max()) if len(sizes) else 1e-300


def optimum(
    criterion: Criterion,
    problem: Expectation,
    start: Floats,
    tolerance: float | None = None,
    guess: Floats | None = None,
) -> Solution:
    """`Criterion.optimise`. It raises `InfiniteTotalError` if the start is worth −∞."""
    tolerance = tolerance or default_tolerance(problem.typical_rewards())
    guess = None if guess is None else np.where(np.isfinite(guess), guess, 0)
    if problem.durations is not None:
        return solved(
            lambda equivalent, mdp, *arguments: optimum(equivalent, mdp, start, *arguments),
            criterion,
            problem,
            tolerance,
            guess,
        )
    if isinstance(problem, WithDeadEnds) and not criterion.horizon:
        safe = problem.avoiding(problem.feasible)
        solution = _ruined(_around_traps(criterion, safe, start, tolerance, guess), safe.feasible)
    else:
        solution = _around_traps(criterion, problem, start, tolerance, guess)
    if (lost := np.isneginf(solution.scores) & (start > 0)).any():
        raise InfiniteTotalError(
            int(lost.argmax()),
            "whatever is done, it risks a reward of -inf or a state with no feasible action",
            "Allow an action there, end the episode sooner, or give a start that can avoid it.",
        )
    return solution


def _around_traps(
    criterion: Criterion,
    problem: Expectation,
    start: Floats,
    tolerance: float,
    guess: Floats | None,
) -> Solution:
    """Under total reward, a state from which costs may go on for ever is a dead end too."""
    try:
        return criterion.optimise(problem, tolerance, guess)
    except InfiniteTotalError:
        solution = with_infinities(problem.enumerated(problem.feasible))
        if np.isposinf(solution.values).any() or np.isneginf(solution.values[start > 0]).any():
            raise
        return solution


def policy_scores(
    criterion: Criterion,
    problem: Expectation,
    policy: Ints,
    tolerance: float | None = None,
    guess: Floats | None = None,
) -> Solution:
    """`Criterion.evaluate`."""
    guess = None if guess is None else np.where(np.isfinite(guess), guess, 0)
    n_states, n_actions = problem.feasible.shape
    if problem.durations is not None:
        tolerance = tolerance or default_tolerance(problem.typical_rewards())
        return solved(
            lambda equivalent, mdp, *arguments: policy_scores(equivalent, mdp, policy, *arguments),
            criterion,
            problem,
            tolerance,
            guess,
        )
    if not isinstance(problem, WithDeadEnds):
        if not tolerance and not criterion.horizon:
            tolerance = default_tolerance(problem.chain(policy).backup(np.zeros(n_states), 0.0))
        return criterion.evaluate(problem, policy, tolerance or 0.0, guess)
    if isinstance(criterion, Horizon):
        values = np.zeros(n_states) + criterion.final
        for actions in np.broadcast_to(policy, (criterion.horizon, n_states))[::-1]:
            values = problem.action_values(values, criterion.gamma)[np.arange(n_states), actions]
        return Solution(criterion.where_reached(values), policy, 0.0)
    safe = problem.avoiding(policy[:, None] == np.arange(n_actions))
    return _ruined(policy_scores(criterion, safe, policy, tolerance, guess), safe.feasible)


def _ruined(solution: Solution, safe: Bools) -> Solution:
    values, gains = (
        None if part is None else np.where(safe.any(axis=1), part, -np.inf)
        for part in (solution.values, solution.gains)
    )
    return solution._replace(values=values, gains=gains)  # type: ignore[arg-type]
