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
    varies,
)
from edp_gym.adapters.envs import as_strategy
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators.matrix_games import uniform
from edp_gym.errors import ModelError, shown, warn
from edp_gym.models import spaces
from edp_gym.models.game import FixedOpponent, Game
from edp_gym.models.model import Model
from edp_gym.models.simulation.branching import ValueFunction
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.variables import Variables, variables_of
from edp_gym.runtime.compiler.capture import Capture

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


_BATCH = 4096  # states asked about at once. More would take a network's inputs much memory


def as_policy(
    task: Task, policy: Any, criterion: Criterion, rng: np.random.Generator | None = None
) -> BatchPolicy:
    """`policy` is an agent, anything with SB3's `predict`, a function, or an array of actions.

    A function that comes with a bare `Problem` gets the state as `step` does. A game agent needs
    an `rng` for its mixed strategy.
    """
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
    _require_same_horizon(policy, criterion)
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
    return FunctionPolicy(function, *both, problem=problem, parameters=parameters)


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


def tabulate(policy: BatchPolicy, model: Model, criterion: Criterion) -> Ints:
    """As `policy_table`, but the actions need not be feasible."""

    def ask(states: Ints, t: int) -> Ints:
        indices = []
        for batch in np.array_split(states, -(-len(states) // _BATCH)):
            masks = model.feasible[batch] if policy.uses_masks else None
            actions = policy.ask(States(model.states.rows(batch)), t, masks)
            if policy.memory is not None and (not horizon or source.remembers):
                raise has_memory()
            indices.append(model.actions.indices(actions))
        return np.concatenate(indices)

    source, used, horizon = policy.source, model.states_in_use(), stages_of(policy, criterion)
    validation.require_memory(16.0 * (horizon or 1) * model.n_states, "Its table", "Simulate it.")
    table = np.tile(model.feasible.argmax(axis=1), (horizon or 1, 1))
    for t, stage in enumerate(table):
        stage[used] = ask(used, t)
    if policy.is_users_code:
        drawing = Capture(getattr(source, "predict", source)).randomness
        again = np.resize(used[::-1], max(min(len(used), 10_000), 20_000 if drawing else 200))
        if len(other := again[ask(again, 0) != table[0, again]]):
            raise varies(model.states.name(other[0]))
    return np.asarray(table if horizon else table[0])


def stages_of(policy: BatchPolicy, criterion: Criterion) -> int | None:
    """The times for which a policy needs a table each, unless one serves for all."""
    if policy.timed and not criterion.horizon:
        raise ModelError(f"This policy takes t, so it needs a horizon rather than {criterion}.")
    return criterion.horizon if policy.timed else None


def strategy_of(game: Game, policy: Any, criterion: Criterion) -> Floats:
    """Player 1's probabilities, which under a horizon may be by time.

    An agent that is not a game agent plays its greedy policy.
    """
    if hasattr(policy, "opponent_policy"):
        _require_same_horizon(policy, criterion)
        policy = policy.policy_by_time if horizon_of(policy) else policy.policy
    elif _can_be_asked(policy):
        against = FixedOpponent(game, uniform(game.opponent_feasible))
        table = policy_table(Task(against), against, policy, criterion)
        policy = table[..., None] == np.arange(game.shape[1])
    if criterion.horizon and np.ndim(policy) == 3:
        stages = validation.finite_array("policy", policy, (criterion.horizon, *game.shape[:2]))
        return np.array([as_strategy("policy", stage, game.feasible) for stage in stages])
    return as_strategy("policy", policy, game.feasible)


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


def has_memory() -> ModelError:
    return ModelError(
        "This agent's action depends on the episode so far, so it has no table of actions. "
        "Evaluate it by playing episodes, as `edp-gym evaluate` and SB3's evaluate_policy do."
    )


def _require_same_horizon(policy: Any, criterion: Criterion) -> None:
    if (horizon := horizon_of(policy)) not in (None, criterion.horizon):
        raise ModelError(
            f"This agent's action depends on the time, so evaluate it with horizon={horizon}."
        )


def _require_spaces_of(agent: Any, task: Task) -> None:
    for name in ("observation_space", "action_space"):
        space, wanted = getattr(agent, name, None), getattr(task.env, name)
        if space is not None and spaces.width(space) != spaces.width(wanted):
            raise ModelError(
                f"The agent has the {name} {shown(space, 120)}, but this env has "
                f"{shown(wanted, 120)}. Pass the env it was trained on."
            )
    model = None if task.problem else task.native_model
    for kind, name in ("state", "observation_space"), ("action", "action_space"):
        agents = _label_lists(getattr(agent, name, None), getattr(agent, f"{kind}s", None))
        envs = _label_lists(getattr(task.env, name), getattr(model, f"{kind}s", None))
        for before, now in zip(agents, envs, strict=False):
            places = {label: k for k, label in enumerate(now)}
            if any(places.get(label, k) != k for k, label in enumerate(before)):
                raise ModelError(
                    f"The agent numbers its {kind}s as {shown(before, 100)}, and this model as "
                    f"{shown(now, 100)}. List them in the same order or, for a table, pass the "
                    "rule lambda state: agent.predict(str(state))[0], which goes by label."
                )


def _label_lists(space: Any, numbering: Any) -> list[list[Any]]:
    """Each list whose order gives an index its meaning: labels, or variables and their values."""
    if variables := variables_of(space):
        values = ([getattr(v, "name", v) for v in c.values or ()] for c in variables.columns)
        return [list(variables.names), *values]
    return [list(getattr(numbering, "labels", None) or ())]
