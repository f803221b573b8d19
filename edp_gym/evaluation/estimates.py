"""A policy's simulated score, and what it gains over another, with confidence intervals."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from edp_gym import validation
from edp_gym.adapters.batch_policy import BatchPolicy
from edp_gym.adapters.metric_means import require_metric
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.choosing import criterion_for
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.exact_evaluator import exact_gains
from edp_gym.evaluation.intervals import Estimate, allowing_for_skew, within_limits
from edp_gym.evaluation.monte_carlo import MonteCarlo, Returns, evaluation_stream
from edp_gym.models.simulation.metrics import Objective
from edp_gym.progress import counting_steps
from edp_gym.runtime.threads import one_blas_thread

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
        vars(estimate := cls(mean)).update(attributes)
        return estimate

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
    """Of the reward or a metric, for a policy as the user gives it."""
    actor = as_policy(task, policy, criterion)
    actor.strict = not hasattr(policy, "predict")
    paying = task if name == REWARD else task.with_objective(Objective.of(name))
    mean = estimate(paying, criterion, actor, delta, rng, effort)
    if name != REWARD and not mean:
        require_metric(task, criterion, name)
    return mean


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


# Policies that earn the same on so many paths differ only in rare events, which no interval covers.
_PATHS_FOR_A_TIE = 100


@dataclasses.dataclass(frozen=True)
class Comparison:
    """With probability about 1 − `delta`, the true `improvement` is in `interval`.

    Attributes:
        improvement: the policy's score less the baseline's.
        scores: those two, as simulated.
    """

    improvement: float
    interval: tuple[float, float]
    scores: tuple[float, float]
    delta: float
    samples: int
    score_name: str
    assumptions: tuple[str, ...]

    def __str__(self) -> str:
        (ours, theirs), (low, high) = self.scores, self.interval
        claim = f"The policy's {self.score_name} is {ours:.6g}, and the baseline's {theirs:.6g}. "
        claim += (
            f"With probability about {1 - self.delta:.12g}, the improvement is between {low:.4g} "
            f"and {high:.4g} ({self.samples:,} samples)."
            if self.samples
            else f"Solved exactly, the improvement is {self.improvement:.6g}."
        )
        return "\n".join([claim, *(f"This assumes that {text}." for text in self.assumptions)])


def compare_policies(
    env: Any,
    policy: Any,
    baseline: Any,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    delta: float = 0.05,
    seed: int | None = None,
    max_samples: int | None = None,
) -> Comparison:
    """Estimate how much better `policy` is than `baseline`, with a confidence interval.

    Both are simulated with common random numbers, so most of the noise cancels. Gains are compared
    exactly where the states can be enumerated, and `delta` is then 0.

    Args:
        policy, baseline: each an agent of ours or of SB3, or a function of one observation. With a
            `Problem`, a function gets the state as `step` does.
        gamma, horizon, average: by default those of the first that is an agent.
        max_samples: about how many transitions to draw. Each policy plays at least 30 episodes.
    """
    agent = policy if hasattr(policy, "gamma") else baseline
    criterion = criterion_for(agent, gamma, horizon, average)
    delta, rng, task = (
        validation.probability("delta", delta),
        evaluation_stream(seed),
        Task(env).under(criterion),
    )
    policies = [as_policy(task, each, criterion) for each in (policy, baseline)]
    if max_samples is not None:
        max_samples = validation.count("max_samples", max_samples)
    if exact := exact_gains(task, criterion, [policy, baseline]):
        (low, high), (base_low, base_high) = exact.bounds
        ours, theirs = (low + high) / 2, (base_low + base_high) / 2
        interval, name = (low - base_high, high - base_low), criterion.score_name
        return Comparison(ours - theirs, interval, (ours, theirs), 0.0, 0, name, exact.assumptions)
    fitted = next((each for each in (policy, baseline) if _has_values(each, criterion)), None)
    declared = task.problem.reward_range if task.problem else None
    evaluator = MonteCarlo(task, criterion, policies, fitted, declared)
    return _simulated(evaluator, delta, max_samples, rng)


def _has_values(policy: Any, criterion: Criterion) -> bool:
    """Whether they can serve as a control variate."""
    is_solved = (
        hasattr(policy, "exact_residuals") and policy.criterion_keywords == criterion.keywords
    )
    return is_solved or hasattr(policy, "fitted_values")


def _simulated(
    evaluator: MonteCarlo, delta: float, budget: int | None, rng: np.random.Generator
) -> Comparison:
    with one_blas_thread(), counting_steps("Comparing the policies"):
        ours, theirs = evaluator.run_long_enough(budget or evaluator.budget, rng)
    differences, tail = ours.scores - theirs.scores, ours.tail - theirs.tail
    bias = abs(tail) + ours.drift + theirs.drift
    if limits := evaluator.score_limits:
        span = limits[1] - limits[0]
        improvement, below, above = within_limits(differences, delta, -span, span)
        improvement, bias = improvement + tail, bias + evaluator.criterion.remainder * span
    else:
        improvement, below, above = allowing_for_skew(differences + tail, delta)
        is_tie = not differences.any() and len(differences) >= _PATHS_FOR_A_TIE
        # A gain is a mean over thousands of steps, in each of which the noise was seen to cancel.
        if not is_tie and not (evaluator.criterion.has_gain and ours.scores.std() > 0):
            size = max(abs(ours.scores.mean()), abs(theirs.scores.mean()))
            bias += evaluator.margin_for_unseen(differences, delta, float(size))
    if why := evaluator.incomplete(ours) or evaluator.incomplete(theirs):
        if ours.cut or theirs.cut or not evaluator.criterion.has_gain:
            raise ModelError(f"The policies cannot be compared, since {why}. Give a horizon.")
        warn(f"The improvement has no interval, since {why}. Give a horizon, or gamma below 1.")
        bias = math.inf
    return Comparison(
        improvement,
        (improvement - below - bias, improvement + above + bias),
        (float(ours.scores.mean()) + ours.tail, float(theirs.scores.mean()) + theirs.tail),
        delta,
        ours.samples + theirs.samples,
        evaluator.criterion.score_name,
        evaluator.assumptions("" if limits else f"{len(ours.scores):,}"),
    )
