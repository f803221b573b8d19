"""Exact policy evaluation, in an MDP and in a game."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.conversion.games import as_game
from edp_gym.conversion.policies import policy_table, strategy_of
from edp_gym.conversion.task import Task
from edp_gym.criteria.choosing import criterion_for, refusal
from edp_gym.criteria.exact_scores import default_tolerance, policy_scores
from edp_gym.errors import warn
from edp_gym.models.game import GAME_CRITERIA, guaranteed
from edp_gym.operators.dead_ends import WithDeadEnds


def policy_values(
    env: Any,
    policy: Any,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    tolerance: float | None = None,
) -> Floats:
    """A policy's exact score from each state, within `tolerance`: v^π, or the gain.

    Args:
        policy: an array of action indices, an agent, or a function of one observation, or of
            a `Problem`'s state. Under a horizon the array may be by time and state.
        gamma, horizon, average: by default the agent's. Under ``gamma=1``, a total that is not
            finite is ±∞ or NaN, with a warning.
        tolerance: by default 10⁻¹⁰ of a typical reward.
    """
    criterion = criterion_for(policy, gamma, horizon, average)
    task = Task(env).under(criterion)
    model = task.exact_model()
    tolerance = None if tolerance is None else validation.positive("tolerance", tolerance)
    model.refresh()
    problem, table = model.expectation(), policy_table(task, model, policy, criterion)
    found = policy_scores(criterion.on(model), problem, table, tolerance)
    finite = np.isfinite(found.scores)
    ruinous = isinstance(problem, WithDeadEnds) and np.isneginf(found.scores[~finite]).all()
    if ruinous or (criterion.horizon and not finite.all()):
        return found.scores
    if not finite.all():
        warn(
            f"From state {model.states.name(int(finite.argmin()))} the policy may circle for ever, "
            "so its total is not finite. Use average=True for its reward per step."
        )
    elif (
        criterion.gamma == 1
        and found.error > 1e-6 * np.abs(found.scores).max()
        and found.error > (tolerance or 100 * default_tolerance(problem.typical_rewards()))
    ):
        warn(
            f"This policy is so slow to end or mix that rounding may have put its scores "
            f"{found.error:.3g} out. Use a horizon, or gamma below 1."
        )
    return found.scores


def exploitability(
    game: Any, policy: Any, *, gamma: float | None = None, horizon: int | None = None
) -> float:
    """The most, over states, that a best response makes player 1's policy fall short of v*.

    `policy` is any agent, probabilities (S, A) or (horizon, S, A), or an action for each state. It
    is exact, so the game must have a table or discrete noise.
    """
    game, criterion = as_game(game), criterion_for(policy, gamma, horizon, False)
    if not isinstance(criterion, GAME_CRITERIA):
        raise refusal("exploitability", criterion, GAME_CRITERIA, "one of those")
    game.joint.refresh()
    worst = guaranteed(game.joint.expectation(), strategy_of(game, policy, criterion), criterion)
    return max(float((game.equilibrium(criterion).values - worst).max()), 0.0)
