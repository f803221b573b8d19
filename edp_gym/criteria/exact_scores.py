"""Exact scores of a user's MDP, in its own units, and with −∞ where ruin cannot be avoided."""

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.criteria import semi_markov
from edp_gym.criteria.criterion import Criterion, Solution
from edp_gym.criteria.horizon import Horizon
from edp_gym.criteria.total import without_traps
from edp_gym.errors import InfiniteTotalError
from edp_gym.operators.dead_ends import WithDeadEnds
from edp_gym.operators.expectation import Expectation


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
        return semi_markov.solved(
            lambda own, mdp, *rest: optimum(own, mdp, start, *rest),
            criterion,
            problem,
            tolerance,
            guess,
        )
    if isinstance(problem, WithDeadEnds) and not criterion.horizon:
        safe = problem.avoiding(problem.feasible)
        found = _ruined(_around_traps(criterion, safe, start, tolerance, guess), safe.feasible)
    else:
        found = _around_traps(criterion, problem, start, tolerance, guess)
    if (lost := np.isneginf(found.scores) & (start > 0)).any():
        raise InfiniteTotalError(
            int(lost.argmax()),
            "whatever is done, it risks a reward of -inf or a state with no feasible action",
            "Allow an action there, end the episode sooner, or give a start that can avoid it.",
        )
    return found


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
        found = without_traps(problem.enumerated(problem.feasible))
        if found is None or np.isneginf(found.values[start > 0]).any():
            raise
        return found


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
        return semi_markov.solved(
            lambda own, mdp, *rest: policy_scores(own, mdp, policy, *rest),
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


def _ruined(found: Solution, safe: Bools) -> Solution:
    values, gains = (
        None if part is None else np.where(safe.any(axis=1), part, -np.inf)
        for part in (found.values, found.gains)
    )
    return found._replace(values=values, gains=gains)  # type: ignore[arg-type]
