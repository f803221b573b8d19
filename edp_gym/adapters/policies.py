"""From a policy as the user gives it to batched actions, or to a table."""

import inspect
import numbers
import threading
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.batch_policy import (
    AgentPolicy,
    BatchPolicy,
    FunctionPolicy,
    PredictPolicy,
    TablePolicy,
    default_of_t,
    is_users_code,
)
from edp_gym.adapters.tabulating import require_same_horizon, require_spaces, tabulate
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, shown, warn
from edp_gym.models.model import Model
from edp_gym.models.simulation.branching import ValueFunction
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.variables import Variables

_PROBES = 1000  # states that the rule is first tried on


class LabelledRule(FunctionPolicy):
    """It is given the state's index, unless it shows that it goes by label.

    It does so if it returns text, compares the state with text, or fails on every index.
    """

    def __init__(self, function: Any, model: Model, parameters: Variables | None) -> None:
        both = model.states.space, model.actions.space
        super().__init__(function, *both, problem=None, parameters=parameters)
        states, actions = model.states.labelled("state"), model.actions.labelled("action")
        assert states
        assert actions
        self._state_labels, self._action_labels = states, actions
        self._goes_by_label: bool | None = None

    def _answers(self, function: Any, states: States) -> list[Any]:
        labels, actions = self._state_labels, self._action_labels
        example = f'lambda state: "{actions.texts[0]}" if state == {{}} else "{actions.texts[-1]}"'
        if self._goes_by_label is None:
            self._goes_by_label = _goes_by_label(function, min(len(labels.texts), _PROBES))
            if not self._goes_by_label:
                labels.warn_of_index(example, labels.texts[0])
        indices = states.rows[:, 0].astype(np.int64)
        given = map(_Label, labels.texts[indices]) if self._goes_by_label else indices.tolist()
        chosen = list(map(function, given))
        is_warned = labels.are_misleading and not self._goes_by_label
        if not is_warned and not all(isinstance(action, str) for action in chosen):
            actions.warn_of_index("lambda state: {}", actions.texts[0])
        return [actions.indices(a, "") if isinstance(a, str) else a for a in chosen]


class _ComparedWithTextError(Exception):
    pass


class _Index(int):
    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            raise _ComparedWithTextError
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


class _Label(str):
    """Text never equals a number, so such a test would silently take the wrong branch."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Number):
            raise ModelError(
                f"The rule goes by label, so its state is text, such as {self!r}. But it compares "
                f'that with the number {other}. Write "{other}", or int(state).'
            )
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def _goes_by_label(function: Any, count: int) -> bool:
    failures = 0
    for index in range(count):
        try:
            if isinstance(function(_Index(index)), str):
                return True
        except _ComparedWithTextError:
            return True
        except (LookupError, TypeError, AttributeError, ValueError):
            failures += 1
    return failures == count


def as_policy(
    task: Task, policy: Any, criterion: Criterion, rng: np.random.Generator | None = None
) -> BatchPolicy:
    """`policy` is an agent, anything with SB3's `predict`, a function, or an array of actions.

    A function that comes with a bare `Problem` gets the state as `step` does. A game agent needs
    an `rng` for its mixed strategy.
    """
    if isinstance(policy, BatchPolicy):
        return policy
    if isinstance(rule := getattr(policy, "batch_policy", None), BatchPolicy):
        return rule
    if getattr(policy, "__name__", "") == "predict" and hasattr(policy, "__self__"):
        raise ModelError("Pass the agent itself as the policy, not its method predict.")
    if not (mixed := hasattr(policy, "opponent_policy")) and not _can_be_asked(policy):
        if not task.is_finite:
            raise ModelError(
                "The policy must be an agent or a function of one observation, not "
                f"{shown(policy)}, since the states here are not numbered."
            )
        model = task.table() or task.model()
        return TablePolicy(_checked_table(model, policy, criterion), model)
    if mixed and rng is None:
        raise ModelError("A game agent's policy is mixed. Evaluate it with edp_gym.exploitability.")
    require_same_horizon(policy, criterion)
    _require_spaces_of(policy, task)
    both = task.env.observation_space, task.env.action_space
    if not hasattr(policy, "predict"):
        _require_takes_a_state(policy)
        fixed = "t" in getattr(policy, "keywords", ())
        if (
            criterion.horizon
            and not fixed
            and type(default_of_t(policy)) is int
            and not default_of_t(policy)
        ):
            warn("The policy's t has a default, so it is not given the time. For that, remove it.")
        return as_rule(task, policy)
    if hasattr(policy, "actions_at") and not policy.remembers and not is_users_code(policy):
        return AgentPolicy(policy, *both, rng=rng if mixed else None)
    return PredictPolicy(policy, *both)


def as_rule(task: Task, function: Any, parameters: Variables | None = None) -> FunctionPolicy:
    both = task.env.observation_space, task.env.action_space
    problem = task.problem if task.given is task.problem else None
    model = None if task.problem else task.native_model
    if model and model.states.labels and model.actions.labels:
        return LabelledRule(function, model, parameters)
    rule = FunctionPolicy(function, *both, problem=problem, parameters=parameters)
    rule.takes_values = task.given is task.coupled
    return rule


def _require_takes_a_state(function: Any) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # as for some built-in functions
        return
    try:
        signature.bind(None, **({} if default_of_t(function) is None else {"t": 0}))
    except TypeError as error:
        raise ModelError(
            f"The policy must be a function of the state, and perhaps of t, but {error}."
        ) from None


def _can_be_asked(policy: Any) -> bool:
    return hasattr(policy, "predict") or callable(policy)


def _checked_table(model: Model, table: Any, criterion: Criterion) -> Ints:
    if criterion.horizon and np.ndim(table) == 2:
        stages = validation.finite_array("policy", table, (criterion.horizon, model.n_states))
        return np.array([model.checked_policy("policy", stage) for stage in stages])
    return model.checked_policy("policy", table)


def policy_table(task: Task, model: Model, policy: Any, criterion: Criterion) -> Ints:
    """A feasible action index for each state of `model`, and for each time if that matters."""
    if _can_be_asked(policy):
        policy = tabulate(as_policy(task, policy, criterion), model, criterion)
    return _checked_table(model, policy, criterion)


def value_function(task: Task, agent: Any, criterion: Criterion) -> ValueFunction:
    if not hasattr(agent, "values_at"):
        raise ModelError(f"values must be an agent of edp-gym's, not {shown(agent)}.")
    _require_spaces_of(agent, task)
    if hasattr(agent, "fitted_values") and bool(horizon_of(agent)) == bool(criterion.horizon):
        return agent.fitted_values  # type: ignore[no-any-return]
    lock = threading.Lock()

    def values(rows: Floats) -> Floats:
        with lock:
            return np.asarray(agent.values_at(*criterion.split_time(rows)), float)

    return values


def _require_spaces_of(agent: Any, task: Task) -> None:
    model = None if task.problem else task.native_model
    require_spaces(agent, task.env.observation_space, task.env.action_space, model=model)
