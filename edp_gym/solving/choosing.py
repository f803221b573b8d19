"""The choice among `solve`'s methods.

Without `max_seconds` every limit is a count, so a seed fixes the result on a machine of any speed.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from edp_gym import deadline, validation
from edp_gym.adapters.from_env.env_model import EnvModel
from edp_gym.adapters.from_env.restore_check import CannotRestoreError
from edp_gym.adapters.kinds import is_game
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.errors import BrokenEnvError, HiddenStateError, ModelError, warn
from edp_gym.models import spaces
from edp_gym.models.model import Model
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.step_model import StepModel
from edp_gym.solving.coupled import CoupledMethod
from edp_gym.solving.games import game_method
from edp_gym.solving.methods import (
    POOLING_BUDGETS,
    CertifiedMethod,
    ExactMethod,
    FittedPolicy,
    FittedValues,
    GridMethod,
    Method,
    PooledMethod,
    Request,
)

_HIDDEN_COST = 3  # in steps, of a draw that must first play its way to fresh hidden state
_ROUNDS, _STRATA, _MOST_DRAWS, _MOST_ENTRIES = 10, 100, 10_000, 1e7
# With fewer draws of each pair, pooling loses to fitting.
_TO_POOL = 20
_SHORT_HORIZON, _SHORT_EPISODE, _FEW_ACTIONS = 20, 25, 128
_SAMPLES_FOR_EVI, _SECONDS_FOR_EVI = 1e8, 120


class Choice(NamedTuple):
    """A method that is yet to be built. `model` is what it would work on, if that is finite."""

    kind: type[Method[Any]]
    reason: str
    settings: Mapping[str, Any] = MappingProxyType({})
    model: Model | None = None
    samples: int | None = None
    proof_budget: float = 0.0


def fitted_method(task: Task, request: Request) -> type[FittedPolicy | FittedValues]:
    """`FittedEVI` for short episodes with few actions, as in option pricing, or else `FittedEPI`.

    The former's policy is good only after all its iterations, so it takes no small budget.
    """
    criterion, is_few = request.criterion, spaces.n_points(task.env.action_space) <= _FEW_ACTIONS
    has_room = (request.max_samples or math.inf) >= _SAMPLES_FOR_EVI and request.start_from is None
    if not (task.problem and is_few and has_room and deadline.seconds_left() >= _SECONDS_FOR_EVI):
        return FittedPolicy
    is_brief = (criterion.horizon or math.inf) <= _SHORT_HORIZON
    if criterion.needs_termination:
        is_brief = ProblemSimulator(task.problem).episode_length <= _SHORT_EPISODE
    return FittedValues if is_brief else FittedPolicy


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
    if task.coupled:
        return CoupledMethod(task, request)
    if is_game(task.given):
        return game_method(task.given, request)
    if request.start_from is not None:
        as_policy(task, request.start_from, request.criterion)
    if request.epsilon is not None:
        certified = CertifiedMethod(
            task, request, "", epsilon=request.epsilon, delta=request.delta, **ranges
        )
        certified.samples = most
        return certified
    try:
        with deadline.share(0.9, cuts=True):  # it gives up sooner if its pace is too slow
            tabular = tabular_choice(task, request)
    except deadline.OutOfTimeError:
        tabular = "its states were not all enumerated in time"
    if isinstance(tabular, str):
        fitted = fitted_method(task, request)
        return GridMethod.if_adequate(task, request, tabular) or fitted(task, request, tabular)
    settings = tolerance if tabular.kind is ExactMethod else tabular.settings
    method = tabular.kind(task, request, tabular.reason, **settings)
    if isinstance(method, PooledMethod):
        method.samples, method.proof_budget = tabular.samples, tabular.proof_budget
    return method


def tabular_choice(task: Task, request: Request, forecast: bool = False) -> Choice | str:
    """A method that visits every state, or else why there is none.

    With `forecast`, an env's draws are not enumerated, and a fault in its hook is an error.
    """
    try:
        model = task.best_model(forecast)
    except ModelError as error:
        if isinstance(error, BrokenEnvError) or task.problem or task.native_model:
            raise
        return _why_no_table(error, forecast)
    if isinstance(model, str):
        return model
    count, why = len(model.states_in_use()), getattr(model, "why_not_exact", "")
    size = f"{count:,} state{'s' * (count != 1)}"
    if model.is_solved_exactly(request.criterion) if isinstance(model, StepModel) else not why:
        reason = f"Solving exactly, since all transitions of the {size} can be enumerated."
        return Choice(ExactMethod, reason, model=model)
    most, compiled = request.max_samples, isinstance(model, StepModel) and model.compiled
    learning, proving = (most / 4, 3 * most / 5) if most else POOLING_BUDGETS[compiled]
    if most and learning < _TO_POOL * model.n_pairs and isinstance(model, EnvModel):
        learning, proving = 3 * most / 4, 0  # too few are left for a proof in any case
    learning /= 1 if most or model.independent else _HIDDEN_COST
    draws = min(learning / model.n_pairs, _MOST_DRAWS)
    if model.n_pairs * min(draws, model.n_states) > _MOST_ENTRIES:
        draws = _MOST_ENTRIES / model.n_pairs
    if draws < _TO_POOL and not task.is_indexed:
        return f"{why}, and its {size} are too many to sample each often"
    # Few rounds stratify better, and many can stop in time.
    rounds = min(max(draws // _STRATA, 1), _ROUNDS)
    rounds = rounds if deadline.seconds_left() == math.inf else 10 * _ROUNDS
    n = max(int(draws / rounds), 1)
    reason = f"Pooling samples (PooledEVI), since {why}, but its {size} can each be sampled."
    samples = int(max(min(n * rounds, draws), 1)) * model.n_pairs
    return Choice(PooledMethod, reason, {"n": n, "noise": "stratified"}, model, samples, proving)


def _why_no_table(error: ModelError, strict: bool) -> str:
    """For an env that `reset` and `step` can still play."""
    if isinstance(error, HiddenStateError):
        return (
            "the observation is not the whole state. It learns from the observations alone, so the "
            "score is true, but the policy is not proved optimal"
        )
    if isinstance(error, CannotRestoreError):
        return "the env cannot be put back in a state"
    if strict:
        raise error
    warn(f"The env has no table, and so no proof. {error}")
    return "the env has no table"
