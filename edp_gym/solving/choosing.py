"""The choice among `solve`'s methods.

Every limit is a count, so that a seed fixes the result on a machine of any speed.
"""

import math
from typing import Any

from gymnasium.spaces import Discrete

from edp_gym import deadline, spaces, validation
from edp_gym.agents import (
    FittedEPI,
    FittedEVI,
)
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.errors import ModelError
from edp_gym.models.step_model import StepModel
from edp_gym.solving.methods import (
    CertifiedMethod,
    ExactMethod,
    FittedPolicy,
    FittedValues,
    GridMethod,
    Method,
    PooledMethod,
    Request,
)

# The samples for the policy and for its proof, by whether the step is compiled.
_BUDGETS = {True: (1e8, 3e8), False: (6e5, 2e6)}
_HIDDEN_COST = 3  # in steps, of a draw that must first play its way to fresh hidden state
_ROUNDS, _MOST_DRAWS, _MOST_ENTRIES = 10, 10_000, 1e7
# With fewer draws of each pair, pooling loses to fitting.
_TO_POOL = 20
_SHORT_HORIZON, _FEW_ACTIONS = 20, 128


def fitted_kind(task: Task, criterion: Criterion) -> type[FittedEPI | FittedEVI]:
    """Value iteration is for envs, and for short episodes with few actions, such as options."""
    brief = criterion.needs_termination or (criterion.horizon or math.inf) <= _SHORT_HORIZON
    few = spaces.n_points(task.env.action_space) <= _FEW_ACTIONS
    return FittedEPI if task.problem and not (brief and few) else FittedEVI


def _fitted(task: Task, request: Request, why: str) -> Method[Any]:
    by_policy = fitted_kind(task, request.criterion) is FittedEPI
    return (FittedPolicy if by_policy else FittedValues)(task, request, why)


def choose(task: Task, request: Request) -> Method[Any]:
    """Exact if that is affordable, pooled if each pair can be drawn often, and otherwise fitted."""
    ranges = {name: getattr(request, name) for name in ("reward_range", "value_range")}
    ranges = {
        name: validation.interval(name, ends) for name, ends in ranges.items() if ends is not None
    }
    if (most := request.max_samples) is not None:
        request = request._replace(max_samples=(most := validation.count("max_samples", most)))
    validation.probability("delta", request.delta)
    task.under(request.criterion)
    request, tolerance = request._replace(reward_range=ranges.get("reward_range")), {}
    if request.tolerance is not None:
        tolerance["tolerance"] = validation.positive("tolerance", request.tolerance)
    if request.epsilon is not None:
        certified = CertifiedMethod(
            task, request, "", epsilon=request.epsilon, delta=request.delta, **ranges
        )
        certified.samples = most
        return certified
    try:
        with deadline.share(0.4, cuts=True):
            found = _enumerating(task, request, tolerance)
    except deadline.OutOfTimeError:
        found = "its states were not all enumerated in time"
        if _is_indexed(task):
            raise ModelError(
                "max_seconds ran out before the env's states were found. Raise it."
            ) from None
    if not isinstance(found, str):
        return found
    return GridMethod.if_adequate(task, request, found) or _fitted(task, request, found)


def _is_indexed(task: Task) -> bool:
    """A bare index says nothing of how states are alike, so nothing can be fitted to it."""
    return isinstance(task.env.observation_space, Discrete) and not task.problem


def _enumerating(task: Task, request: Request, tolerance: dict[str, float]) -> Method[Any] | str:
    """A method that visits every state, or else why there is none."""
    most = request.max_samples
    if isinstance(model := task.best_model(), str):
        return model
    size = f"{len(model.states_in_use()):,} states"
    why = "its draws cannot be enumerated"
    if isinstance(model, StepModel):
        if model.is_solved_exactly(request.criterion):
            reason = f"Solving exactly, since all transitions of the {size} can be enumerated."
            return ExactMethod(task, request, reason, **tolerance)
        why = model.why_not_exact
    compiled = isinstance(model, StepModel) and model.compiled
    learning, proving = (most / 4, 3 * most / 5) if most else _BUDGETS[compiled]
    learning /= 1 if most or model.independent else _HIDDEN_COST
    draws = min(learning / model.n_pairs, _MOST_DRAWS)
    if model.n_pairs * min(draws, model.n_states) > _MOST_ENTRIES:
        draws = _MOST_ENTRIES / model.n_pairs
    if draws < _TO_POOL and not _is_indexed(task):
        return f"{why}, and its {size} are too many to sample each often"
    rounds = _ROUNDS * (1 if deadline.seconds_left() == math.inf else 10)  # so that it can stop
    n = max(int(draws / rounds), 1)
    reason = f"Pooling samples (PooledEVI), since {why}, but its {size} can each be sampled."
    pooled = PooledMethod(task, request, reason, n=n, noise="stratified")
    pooled.samples = int(max(min(n * rounds, draws), 1)) * model.n_pairs
    pooled.proof_budget = proving
    return pooled
