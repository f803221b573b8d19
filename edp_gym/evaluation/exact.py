"""Exact policy evaluation, in an MDP and in a game."""

import contextlib
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.games import as_game
from edp_gym.adapters.metric_means import NoExactMeansError, require_name
from edp_gym.adapters.policies import policy_table
from edp_gym.adapters.strategies import strategy_of
from edp_gym.adapters.task import FEW_STATES, Task
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.choosing import criterion_for, refusal
from edp_gym.bellman.criteria.equilibrium import GAME_CRITERIA
from edp_gym.bellman.criteria.exact_scores import default_tolerance
from edp_gym.errors import naming_states, warn
from edp_gym.evaluation.estimates import REWARD, estimate_of
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.evaluation.monte_carlo import evaluation_stream


def policy_values(
    env: Any,
    policy: Any,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    tolerance: float | None = None,
    of: str | None = None,
    seed: int | None = None,
) -> Any:
    """A policy's exact score from each state, within `tolerance`: v^π, or the gain.

    Args:
        policy: an array of action indices, an agent, or a function of one observation, or of
            a `Problem`'s state. Under a horizon the array may be by time and state, and the
            function may take the time, as `t`.
        gamma, horizon, average: by default the agent's. Under ``gamma=1``, a total that is not
            finite is ±∞ or NaN, with a warning.
        tolerance: by default 10⁻¹⁰ of a typical reward.
        of: the name of one of the step's metrics, which takes the place of the reward, or
            "reward". A step that lacks it counts as 0. Where the problem cannot be enumerated,
            the result is one float: a Monte Carlo estimate from the start, which prints as such
            and has a 95% `interval`.
        seed: for that estimate.
    """
    criterion = criterion_for(policy, gamma, horizon, average)
    task = Task(env).under(criterion)
    tolerance = None if tolerance is None else validation.positive("tolerance", tolerance)
    if of is None:
        return _by_state(ExactEvaluator(task, criterion, task.exact_model()), policy, tolerance)
    require_name(of)
    with contextlib.suppress(NoExactMeansError):
        if exact := ExactEvaluator.if_affordable(task, criterion, FEW_STATES):
            if of == REWARD:
                return _by_state(exact, policy, tolerance)
            scores = _by_state(exact.of(of), policy, tolerance)
            undefined = np.isnan(exact.means(of)).any(axis=1) | (exact.ruinous & np.isinf(scores))
            return np.where(undefined, np.nan, scores)
    return estimate_of(task, criterion, policy, of, 0.05, evaluation_stream(seed))


def _by_state(exact: ExactEvaluator, policy: Any, tolerance: float | None) -> Floats:
    model, problem, criterion = exact.model, exact.problem, exact.criterion
    solution = exact.scores(policy_table(exact.task, model, policy, criterion), tolerance)
    finite = np.isfinite(solution.scores)
    ruinous = exact.ruinous and np.isneginf(solution.scores[~finite]).all()
    if ruinous or (criterion.horizon and not finite.all()):
        return solution.scores
    if not finite.all():
        warn(
            f"From state {model.states.name(int(finite.argmin()))} the policy may circle for ever, "
            "so its total is not finite. Use average=True for its reward per step."
        )
    elif (
        criterion.gamma == 1
        and solution.error > 1e-6 * np.abs(solution.scores).max()
        and solution.error > (tolerance or 100 * default_tolerance(problem.typical_rewards()))
    ):
        warn(
            f"This policy is so slow to end or mix that rounding may have put its scores "
            f"{solution.error:.3g} out. Use a horizon, or gamma below 1."
        )
    return solution.scores


def exploitability(
    game: Any, policy: Any, *, gamma: float | None = None, horizon: int | None = None
) -> float:
    """The most, over states, that a best response makes player 1's policy fall short of v*.

    `policy` is any agent; a function of the state that gives an action, or a dict of the actions'
    probabilities; probabilities (S, A) or (horizon, S, A); or an action for each state. It is
    exact, so the game's draws must be discrete. It is ∞ if the opponent can then gain without end.
    """
    criterion = criterion_for(policy, gamma, horizon, False)
    if not isinstance(criterion, GAME_CRITERIA):
        raise refusal("exploitability", criterion, GAME_CRITERIA, "one of those")
    (game := as_game(game, criterion.horizon, enumerates=True)).refresh()
    strategy, exact = strategy_of(game, policy, criterion), game.exact(criterion)
    with naming_states(game.states.name):
        shortfalls = np.atleast_2d(exact.equilibrium().values)[0] - exact.guarantee(0, strategy)
    return max(float(np.nanmax(shortfalls)), 0.0)
