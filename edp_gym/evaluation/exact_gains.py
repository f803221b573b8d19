"""Exact gains of a small model, since simulation cannot be sure that a chain has settled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym.conversion.policies import policy_table
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.errors import ModelError
from edp_gym.evaluation.exact_evaluator import ExactEvaluator


class ExactGains(NamedTuple):
    """For each policy, bounds on its gain from the start."""

    bounds: list[tuple[float, float]]
    assumptions: tuple[str, ...]


def exact_gains(task: Task, criterion: Criterion, policies: Sequence[Any]) -> ExactGains | None:
    """A policy of None is the optimal one. There is no result unless each has a table."""
    exact = ExactEvaluator.if_affordable(task, criterion) if criterion.has_gain else None
    if exact is None or exact.model.start_observed:
        return None
    try:
        solutions = [
            exact.optimum()
            if policy is None
            else exact.scores(policy_table(task, exact.model, policy, criterion))
            for policy in policies
        ]
    except ModelError:  # a policy may be undefined in states that it never meets
        return None
    bounds = list(map(exact.bounds, solutions))
    return ExactGains(bounds, exact.assumptions) if np.isfinite(bounds).all() else None
