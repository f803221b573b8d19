"""Bounds at the start: below by Monte Carlo evaluation, and above by information relaxation."""

import math
from typing import Any

import numpy as np

from edp_gym import spaces, validation
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.compiler.threads import one_blas_thread
from edp_gym.conversion.policies import as_policy
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.evaluation.information_relaxation import OutOfReachError, relaxed_scores
from edp_gym.evaluation.monte_carlo import MonteCarlo, Returns, mean_and_margin
from edp_gym.progress import counting_steps
from edp_gym.spaces.grids import coarse_actions

# The relaxation's work, over the budget of the policy's own paths. More narrows the upper bound.
_RELAXING = 16
_STARTS, _MOST_ACTIONS = 50_000, 10_000
_ROUNDING = 1e-6  # networks work in single precision


def bounds_at_start(
    task: Task,
    policy: Any,
    values: Any,
    criterion: Criterion,
    delta: float,
    rng: np.random.Generator,
    max_samples: int | None = None,
) -> StartCertificate:
    """Each side fails with probability δ/2. The agent `values`, if any, only narrows them."""
    delta = validation.probability("delta", delta)
    evaluator = MonteCarlo(task, criterion, [as_policy(task, policy, criterion)], values)
    budget = evaluator.budget if max_samples is None else max_samples / (1 + _RELAXING / 4)
    with one_blas_thread(), counting_steps("Bounding the policy"):
        [returns] = evaluator.run(budget, rng)
        score, margin = mean_and_margin(returns.scores + returns.tail, delta)
        margin += abs(returns.tail) + _ROUNDING * max(abs(score), abs(returns.start_values[0]))
        lower, reasons, counts = score - margin, [], f"{len(returns.scores):,}"
        if incomplete := evaluator.incomplete(returns):
            lower, reasons = -math.inf, [f"There is no lower bound, since {incomplete}."]
        upper, samples = math.inf, returns.samples
        try:
            found, paths, drawn = _dual_bound(evaluator, returns, delta, _RELAXING * budget, rng)
            samples, counts = samples + drawn, f"{counts} and of {paths:,}"
            if found < score - 2 * margin and not incomplete:
                raise OutOfReachError(
                    f"its {paths:,} paths put it below the policy's own score. Raise max_samples"
                )
            found = max(found, score + margin)
            if not spaces.is_discrete(evaluator.simulator.action_space):
                raise OutOfReachError(
                    f"actions are continuous. Among those on an even grid, the bound is {found:.6g}"
                )
            upper = found
        except OutOfReachError as why:
            reasons.append(f"There is no upper bound, since {why}.")
    return StartCertificate(
        (lower, upper),
        delta,
        samples,
        criterion.score_name,
        score,
        margin,
        _claim(criterion, values, returns),
        tuple(reasons),
        evaluator.assumptions(counts),
    )


def _dual_bound(
    evaluator: MonteCarlo, returns: Returns, delta: float, budget: float, rng: np.random.Generator
) -> tuple[float, int, int]:
    """The upper bound, its number of paths, and their transitions."""
    if evaluator.simulator.expensive:
        raise OutOfReachError(
            "information relaxation steps many states on one path of noise, which only a Problem "
            "or a model can do"
        )
    if (residuals := evaluator.residuals()) is None:
        raise OutOfReachError("it needs a value function. Pass an agent as values")
    actions, criterion = coarse_actions(evaluator.simulator.action_space), evaluator.criterion
    if actions.size > _MOST_ACTIONS:
        raise OutOfReachError(f"there are {actions.size:,} actions to try in each state")
    relaxed = relaxed_scores(residuals, actions, budget, rng)
    # Starts are cheap, and relaxed paths may be too few to meet them all.
    starts = residuals.values(residuals.branching.start(_STARTS, rng).rows)
    means, margins = zip(
        mean_and_margin(relaxed, delta),
        mean_and_margin(starts * (not criterion.has_gain), delta),
        strict=True,
    )
    tail = residuals.cut * max(returns.tail, criterion.remainder * sum(means), 0)
    return sum(means) + math.hypot(*margins) + 2 * tail, len(relaxed), residuals.samples


def _claim(criterion: Criterion, values: Any, returns: Returns) -> float | None:
    if values is None or getattr(values, "criterion_keywords", None) != criterion.keywords:
        return None
    if criterion.has_gain:
        return values.gain if isinstance(values.gain, float) else None
    return float(returns.start_values.mean()) if values.gamma == criterion.gamma else None
