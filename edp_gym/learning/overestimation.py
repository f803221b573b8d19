"""Checks by Monte Carlo evaluation that an agent's values do not overestimate its return."""

from typing import Any

import numpy as np

from edp_gym import deadline
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.total import Total
from edp_gym.errors import warn
from edp_gym.evaluation.intervals import mean_and_margin
from edp_gym.evaluation.monte_carlo import MonteCarlo, evaluation_stream
from edp_gym.models.model import Model
from edp_gym.progress import counting_steps

_EPISODES, _TOLERANCE = 300, 0.02


def warn_of_overestimation(
    task: Task, agent: Any, criterion: Criterion, most: int, cure: str
) -> None:
    """Warn if up to `most` simulated steps show, at 99% confidence, that values are too high."""
    if criterion.steps() > most or deadline.seconds_left() < np.inf:
        return
    evaluator = MonteCarlo(task, criterion, [as_policy(task, agent, criterion)], agent)
    rng = evaluation_stream(agent.seed)
    for budget in (0, min(most, evaluator.budget / 2)):  # a few paths often settle it
        with counting_steps("Simulating the policy"):
            by_policy = evaluator.run(budget, rng, fewest=8, most=most)
        if not by_policy or evaluator.incomplete(returns := by_policy[0]):
            return
        # Taking each path's own value off leaves out the variance of the start.
        excess, margin = mean_and_margin(returns.start_values - returns.scores - returns.tail, 0.01)
        claim, margin = float(returns.start_values.mean()), margin + abs(returns.tail)
        if excess + margin <= _TOLERANCE * abs(claim):
            return
    if excess - margin > _TOLERANCE * abs(claim):
        warn(
            f"{type(agent).__name__}'s values claim {claim:.4g} from the start, but its policy "
            f"earns {claim - excess:.4g} ± {margin:.2g} when simulated. {cure}"
        )


def earns_its_values(task: Task, agent: Any, criterion: Criterion) -> bool:
    """Whether a few episodes earn about what the values claim, or more."""
    evaluator = MonteCarlo(task, criterion, [policy := as_policy(task, agent, criterion)], agent)
    returns = evaluator.play(policy, 5, np.random.default_rng(0))
    claim = returns.start_values.mean()
    return bool(returns.scores.mean() + returns.tail >= claim - 0.2 * abs(claim))


def warn_unless_earned(model: Model, values: Floats, policy: Ints, cure: str) -> None:
    """Warn if undiscounted rollouts earn far less than the values, in which noise builds up."""
    rng = np.random.default_rng(0)
    starts = rng.choice(len(values), _EPISODES, p=model.start)
    earned = model.rollouts(policy, starts, 1, Total().steps(), 1.0, rng).returns
    gaps = values[starts] - earned
    if gaps.mean() > 0.1 * np.abs(values[starts]).mean() + 4 * gaps.std() / np.sqrt(_EPISODES):
        warn(
            f"The value at the start is about {values[starts].mean():.3g}, but in {_EPISODES} "
            f"episodes the policy earned {earned.mean():.3g}. With no discount, noise builds up. "
            + cure
        )
