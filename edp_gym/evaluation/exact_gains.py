"""Exact gains of a small model, since simulation cannot be sure that a chain has settled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym.conversion.policies import policy_table
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion, Solution
from edp_gym.criteria.exact_scores import optimum, policy_scores
from edp_gym.draws.tails import tail_assumptions
from edp_gym.errors import ModelError

_MOST_STATES = 300_000


class ExactGains(NamedTuple):
    """For each policy, bounds on its gain from the start."""

    bounds: list[tuple[float, float]]
    assumptions: tuple[str, ...]


def exact_gains(task: Task, criterion: Criterion, policies: Sequence[Any]) -> ExactGains | None:
    """A policy of None is the optimal one. There is no result unless each has a table."""
    if not criterion.has_gain or not task.has_discrete_spaces:
        return None
    model = task.table(_MOST_STATES)
    if model is None and not task.problem:
        model = None if isinstance(found := task.quickly_enumerated(), str) else found
    if model is None or model.n_states > _MOST_STATES or model.start_observed:
        return None

    def solved(policy: Any) -> Solution:
        if policy is None:
            return optimum(criterion, model.expectation(), model.start)
        table = policy_table(task, model, policy, criterion)
        return policy_scores(criterion, model.expectation(), table)

    try:
        model.refresh()
        cost = model.exact_cost
        if not (cost.is_small(False, 1) or cost.is_small(model.compiled, 1)):
            return None
        solutions = list(map(solved, policies))
    except ModelError:  # a policy may be undefined in states that it never meets
        return None
    bounds = [model.at_start(s.scores - s.error, s.scores + s.error) for s in solutions]
    if not np.isfinite(bounds).all():
        return None
    return ExactGains(bounds, model.assumptions + tail_assumptions(model.truncation))
