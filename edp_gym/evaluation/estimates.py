"""A policy's simulated score from the start, with its confidence interval."""

import math
from typing import Any, Self

import numpy as np

from edp_gym.compiler.threads import one_blas_thread
from edp_gym.conversion.batch_policy import BatchPolicy
from edp_gym.conversion.figure_means import require_figure
from edp_gym.conversion.policies import as_policy
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.errors import warn
from edp_gym.evaluation.intervals import Estimate, allowing_for_skew, within_limits
from edp_gym.evaluation.monte_carlo import MonteCarlo, Returns
from edp_gym.progress import counting_steps
from edp_gym.simulation.figures import Objective

REWARD = "reward"
_ROUNDING = 1e-6  # networks work in single precision


class MonteCarloEstimate(float):
    """A simulated mean. With probability about 1 − `delta`, the true one is in `interval`."""

    interval: tuple[float, float]
    delta: float
    samples: int
    assumptions: tuple[str, ...]

    @classmethod
    def of(cls, mean: float, **attributes: Any) -> Self:
        vars(found := cls(mean)).update(attributes)
        return found

    def __repr__(self) -> str:
        return (
            f"{float(self):.6g} (a Monte Carlo estimate from the start: {self.interval[0]:.6g} to "
            f"{self.interval[1]:.6g}, with {100 * (1 - self.delta):.4g}% confidence)"
        )


def estimate(
    task: Task,
    criterion: Criterion,
    policy: BatchPolicy,
    delta: float,
    rng: np.random.Generator,
    effort: float = 1,
) -> MonteCarloEstimate:
    """`effort` scales the usual number of transitions."""
    evaluator = MonteCarlo(task, criterion, [policy])
    with one_blas_thread(), counting_steps("Simulating the policy"):
        [returns] = evaluator.run_long_enough(effort * evaluator.budget, rng)
    mean, below, above = score_estimate(evaluator, returns, delta)
    if why := evaluator.incomplete(returns):
        warn(f"The estimate has no interval, since {why}. Give a horizon, or gamma below 1.")
        below = above = math.inf
    return MonteCarloEstimate.of(
        mean,
        interval=(mean - below, mean + above),
        delta=delta,
        samples=returns.samples,
        assumptions=evaluator.assumptions(f"{len(returns.scores):,}") + evaluator.doubts(returns),
    )


def estimate_of(
    task: Task,
    criterion: Criterion,
    policy: Any,
    name: str,
    delta: float,
    rng: np.random.Generator,
    effort: float = 1,
) -> MonteCarloEstimate:
    """Of the reward or a figure, for a policy as the user gives it."""
    actor = as_policy(task, policy, criterion)
    actor.strict = not hasattr(policy, "predict")
    paying = task if name == REWARD else task.with_objective(Objective.of(name))
    found = estimate(paying, criterion, actor, delta, rng, effort)
    if name != REWARD and not found:
        require_figure(task, criterion, name)
    return found


def score_estimate(evaluator: MonteCarlo, returns: Returns, delta: float) -> Estimate:
    """The policy's own score, with room for what the episodes leave out."""
    if limits := evaluator.score_limits:
        mean, below, above = within_limits(returns.scores, delta, *limits)
        least, most = (evaluator.criterion.remainder * end - returns.tail for end in limits)
    else:
        mean, below, above = allowing_for_skew(returns.scores, delta)
        most = abs(returns.tail) + evaluator.margin_for_unseen(returns.scores, delta)
        least = -most
    bias = returns.drift + _ROUNDING * max(abs(mean), abs(returns.start_values[0]))
    return Estimate(mean + returns.tail, below - least + bias, above + most + bias)
