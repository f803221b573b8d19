"""The policy adapter: an agent, an SB3 model, a function or a table as batched actions."""

import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from edp_gym.adapters.from_env.masks import by_entry
from edp_gym.aliases import Bools, Floats, Ints, NDArray, Space
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.errors import ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.model import Model
from edp_gym.models.problems.packing import BadOutcomeError, Packing
from edp_gym.models.problems.problem import Problem
from edp_gym.models.simulation.simulator import BatchSimulator, States
from edp_gym.models.spaces.codes import CodedNumbering
from edp_gym.models.spaces.domains import Array, Column, Interval
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import can_be_numbered
from edp_gym.models.spaces.variables import Variables, variables_of

# Policies as functions from one flat tuple to another, which compile together with a step. Each is
# ``act(state, t, data)``. What may change between calls is in `data`, and is not baked in.


Act: TypeAlias = Callable[[Any, int, Any], Any]


def from_table(problem: Problem) -> Act:
    """`data` has the sorted codes of the states, if not all, and action indices by time and state.

    A negative index stands for no answer.
    """
    encode, at_index = problem.packed_states.encode, problem.packed_actions.at_index

    def act(state: Any, t: int, data: Any) -> Any:
        (codes, table), code = data, np.int64(encode(state))
        k = np.searchsorted(codes, code) if len(codes) else code
        if len(codes) and (k == len(codes) or codes[k] != code):
            raise BadOutcomeError
        action = table[min(t, len(table) - 1), k]
        if action < 0:
            raise BadOutcomeError
        return at_index(action)

    return act


def from_function(
    function: Any, problem: Problem, observed: bool, timed: bool, parameters: Variables | None
) -> Act | None:
    """`data` is the row of the `parameters`.

    Args:
        observed: the function takes the observations of the problem's env.
    """
    if observed and (problem.states.listed or problem.actions.listed):
        return None
    states = Packing(_observation(problem.states)) if observed else problem.packed_states
    actions = problem.packed_actions
    if observed:
        actions = Packing(Variables(list(map(_domain, problem.actions.columns)), "a", "actions"))
    arguments = [states.expression("x"), *["t=t"] * timed]
    scope = states.scope | {"function": function, "flatten": actions.flatten}
    if parameters:
        parameter_packing = Packing(parameters)
        arguments += [f"{name}={code}" for name, code in parameter_packing.fields("data").items()]
        scope |= parameter_packing.scope
    return eval(f"lambda x, t, data: flatten(function({', '.join(arguments)}))", scope)  # type: ignore[no-any-return]


def _observation(states: Variables) -> Variables:
    if not states.finite:
        return Variables(Array(Interval(-math.inf, math.inf), len(states.columns)), "x")
    single = isinstance(states.layout, Column)
    return states if single else Variables(Array(list(map(_domain, states.columns))), "x")


def _domain(column: Column) -> range | Interval:
    if column.stride:
        return range(int(column.low), int(column.high) + 1, column.stride)
    return Interval(column.low, column.high)


class BatchPolicy(ABC):
    """Gives a row of action for each state, and keeps the time and any recurrent state.

    Attributes:
        source: the policy as it was given.
        uses_masks: whether it should be told the feasible actions.
        memory: the recurrent state that its last answer left, if any.
        timed: whether its action depends on the time.
        strict: whether an infeasible action is an error, rather than replaced by the nearest.
        takes_copies: whether it can be asked about several copies of an env at once.
    """

    uses_masks, memory, strict, takes_copies = False, None, False, False

    def __init__(self, source: Any, observation_space: Space, action_space: Space) -> None:
        self.source, self._states, self._actions = source, observation_space, action_space
        self.is_users_code, self.timed = is_users_code(source), bool(horizon_of(source))
        self._low, self._high = spaces.limits(action_space)
        finite = can_be_numbered(action_space)
        self._numbering = Numbering(action_space) if finite else None

    @abstractmethod
    def ask(self, states: States, t: int, masks: Bools | None) -> Floats:
        """The actions at time `t`, with no memory of earlier steps."""

    def _continue(self, states: States, t: int, masks: Bools | None, paths: Ints) -> Floats:
        return self.ask(states, t, masks)

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats:
        """The next actions along `paths`."""
        masks = self._masks(simulator, states) if self.uses_masks else None
        actions = self._continue(states, t, masks, paths)
        if self.is_users_code and not simulator.expensive and self.memory is None:
            # The paths take turns, which would scramble a policy that secretly keeps a memory.
            probed = np.resize(np.arange(min(len(states), 2)), 3)
            again = self.ask(states[probed], t, None if masks is None else masks[probed])
            for k in probed[~np.isclose(again, actions[probed], 1e-4, 1e-4).all(axis=1)]:
                raise varies(shown(states.rows[k].tolist(), 200))
        if self.strict:
            inside = (self._low <= actions) & (actions <= self._high)
            allowed = inside.all(axis=1) if variables_of(self._actions) else np.ones(1, bool)
            allowed = simulator.allows(states, actions) if allowed.all() else allowed
            for k in np.flatnonzero(~allowed)[:1]:
                raise self.forbidden(states.rows[k], actions[k])
        return actions

    def _masks(self, simulator: BatchSimulator, states: States) -> Bools | None:
        if getattr(self.source, "takes_entry_masks", False) and simulator.expensive:
            return simulator.env_masks(states)
        return simulator.choices(states, self._numbering) if self._numbering else None

    def forbidden(self, state: Floats, action: Floats) -> ModelError:
        where, what = (
            spaces.describe(self._states, state, "state"),
            spaces.describe(self._actions, action, "action"),
        )
        return ModelError(
            f"At {where}, the policy takes {what}, which is not feasible there. Keep its actions "
            "within the bounds, as with min and max."
        )

    def on_flat_tuples(self, problem: Problem) -> tuple[Act, Any] | None:
        """A form that can be compiled with the problem's step, and its data, if there is one."""
        return None

    def _from_table(self, problem: Problem, states: Any, table: Ints) -> tuple[Act, Any] | None:
        if not isinstance(states, CodedNumbering) or not _alike(states.variables, problem.states):
            return None
        if "_act" not in vars(self):
            self._act = from_table(problem)
        codes = np.zeros(0, np.int64) if states.codes is None else states.codes
        return self._act, (codes, np.atleast_2d(table))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound for this policy takes on trust."""
        steady = "the policy always gives the same action for the same observation"
        return (steady,) if self.is_users_code else ()

    def _rows(self, chosen: Any, count: int, from_env: bool = True) -> Floats:
        """From `count` actions as the user's code gave them, in a list or as a batch."""
        if isinstance(chosen, list):
            rows = np.concatenate(
                [spaces.to_rows(self._actions, one, from_env)[0] for one in chosen]
            )
        else:
            rows = spaces.to_rows(self._actions, chosen)[0]
        if len(rows) != count:
            raise ModelError(f"The policy must give one action for each state: {shown(chosen)}.")
        return self._checked(rows.astype(float))

    def _checked(self, actions: Floats) -> Floats:
        if (variables := variables_of(self._actions)) is None:
            return actions
        inside = np.clip(actions, variables.low, variables.high)
        # A network's float32 may pass an end by a rounding error.
        fine = np.isclose(actions, inside, 1e-6, 1e-6) & (inside % 1 * variables.strides == 0)
        if self.strict:  # then `act` names the state too
            return np.where(fine, inside, actions)
        for action in actions[~fine.all(axis=1)]:
            variables.checked(action, "the policy's action")
        return inside


class AgentPolicy(BatchPolicy):
    """An agent of ours that has no recurrent state. With `rng`, it plays its mixed strategy."""

    takes_copies = True

    def __init__(self, agent: Any, *both: Space, rng: np.random.Generator | None) -> None:
        super().__init__(agent, *both)
        self._rng, self.uses_masks = rng, agent.needs_masks
        repeats = spaces.is_discrete(self._states) and rng is None
        self._answers: dict[Any, Floats] | None = {} if repeats else None

    def ask(self, states: States, t: int, masks: Bools | None) -> Floats:
        if self._answers is None or len(states) > 1:
            return np.asarray(self.source.actions_at(states.rows, t, masks, self._rng), float)
        # One state at a time, as from an env, costs far more than a look-up.
        when, mask = horizon_of(self.source) and t, masks is None or masks.tobytes()
        if (key := (states.rows.tobytes(), when, mask)) not in self._answers:
            self._answers[key] = np.asarray(self.source.actions_at(states.rows, t, masks), float)
        return self._answers[key]

    def on_flat_tuples(self, problem: Problem) -> tuple[Act, Any] | None:
        if self._table is None or not _alike(
            variables_of(self.source.action_space), problem.actions
        ):
            return None
        return self._from_table(problem, self.source.states, self._table)

    @functools.cached_property
    def _table(self) -> Ints | None:
        return getattr(self.source, "action_table", lambda: None)()


class PredictPolicy(BatchPolicy):
    """Anything with SB3's `predict`."""

    def __init__(self, model: Any, *both: Space) -> None:
        super().__init__(model, *both)
        self.uses_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._last: tuple[Floats, Bools | None] = np.zeros(0), None

    def ask(self, states: States, t: int, masks: Bools | None) -> Floats:
        return self._predict(states, t if horizon_of(self.source) else None, masks)

    def _continue(self, states: States, t: int, masks: Bools | None, paths: Ints) -> Floats:
        """A recurrent state is for the whole batch, so ended paths are asked about again."""
        if t == 0 or self.memory is None:
            self._last = states.rows.copy(), masks
            return self.ask(states, t, masks)
        rows, every = self._last
        rows[paths] = states.rows
        if every is not None:
            every[paths] = masks
        return self._predict(states.with_rows(rows), self.memory, every)[paths]

    def _predict(self, states: States, memory: Any, masks: Bools | None) -> Floats:
        states = states if len(states) == 1 else States(states.rows)
        told: dict[str, Any] = {} if memory is None else {"state": memory}
        if masks is not None and not masks.all():
            if self._numbering and not hasattr(self.source, "actions_at"):
                masks = by_entry(masks, self._numbering.shape)
            told["action_masks"] = masks if states.visits is None else masks[0]
        if states.visits is None:
            observation = spaces.from_rows(self._states, states.rows)
        else:
            observation = states.visits[0].observation
        chosen, self.memory = self.source.predict(observation, deterministic=True, **told)
        return self._rows(chosen if states.visits is None else [chosen], len(states))


class FunctionPolicy(BatchPolicy):
    """A function of one observation or, given the `problem`, of a state as its step gets it.

    It is given the time too, if it has an argument `t` with no default.

    Args:
        parameters: the domains of further arguments. `choose` sets their values.
    """

    takes_values = (
        False  # whether it gets the list of the parts' states, rather than an observation
    )

    def __init__(
        self,
        function: Any,
        *both: Space,
        problem: Problem | None,
        parameters: Variables | None = None,
    ) -> None:
        super().__init__(function, *both)
        self._problem, self._width = problem, spaces.width(self._actions)
        self._function, self._parameters, self._row = function, parameters, np.zeros(0)
        tuned = parameters is not None and "t" in parameters.layout
        self.timed = not tuned and default_of_t(function) is inspect.Parameter.empty

    def choose(self, row: Floats) -> None:
        assert self._parameters
        self._row, values = np.array(row, float), self._parameters.values(row)._asdict()
        self.source = functools.partial(self._function, **values)

    def on_flat_tuples(self, problem: Problem) -> tuple[Act, Any] | None:
        if "_flat" not in vars(self):
            how = not self._problem, self.timed, self._parameters
            self._flat = from_function(self._function, problem, *how)
        return self._flat and (self._flat, self._row)

    def ask(self, states: States, t: int, masks: Bools | None) -> Floats:
        function = functools.partial(self.source, t=t) if self.timed else self.source
        chosen = self._answers(function, states)
        for k in (k for k, action in enumerate(chosen) if action is None):
            where = spaces.describe(self._states, states.rows[k], "state")
            raise ModelError(f"At {where}, the policy returned None. Make it return an action.")
        variables = variables_of(self._actions)
        numbers = None if variables and variables.listed else _as_array(chosen)
        if numbers is None or numbers.size != len(chosen) * self._width:
            return self._rows(
                chosen, len(states), from_env=not (self._problem or self.takes_values)
            )
        return self._checked(numbers.reshape(len(chosen), -1).astype(float))

    def _answers(self, function: Any, states: States) -> list[Any]:
        return list(map(function, self._observations(states)))

    def _observations(self, states: States) -> Any:
        if self.takes_values:
            return spaces.as_values(self._states, states.rows)
        if states.visits is not None:
            return (visit.observation for visit in states.visits)
        if self._problem:
            return map(self._problem.packed_states.build, states.rows.tolist())
        batch = spaces.from_rows(self._states, states.rows)
        if isinstance(batch, np.ndarray):
            return batch.tolist() if batch.ndim == 1 else batch
        return (spaces.from_rows(self._states, row) for row in states.rows)


class TablePolicy(BatchPolicy):
    """An action index for each state of `model`, or for each time and state."""

    def __init__(self, table: Ints, model: Model) -> None:
        super().__init__(table, model.states.space, model.actions.space)
        self._model, self.timed = model, table.ndim == 2

    def on_flat_tuples(self, problem: Problem) -> tuple[Act, Any] | None:
        return self._from_table(problem, self._model.states, self.source)

    def ask(self, states: States, t: int, masks: Bools | None) -> Floats:
        stage = self.source[t] if self.source.ndim == 2 else self.source
        return self._model.actions.rows(stage[self._model.states.indices(states.rows)])


def default_of_t(function: Any) -> Any:
    """That of an argument `t` after the first, or None if there is no such argument."""
    try:
        _, *parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return next((parameter.default for parameter in parameters if parameter.name == "t"), None)


def _alike(variables: Variables | None, other: Variables) -> bool:
    return variables is not None and variables.to_json()["layout"] == other.to_json()["layout"]


def _as_array(chosen: list[Any]) -> NDArray | None:
    """The quick way for plain numbers and tuples. Named fields may come in any order."""
    try:
        numbers = np.array(chosen)
    except ValueError:
        return None
    return numbers if numbers.dtype.kind in "iubf" and not hasattr(chosen[0], "_fields") else None


def is_users_code(policy: Any) -> bool:
    """Rather than a table, or an agent of ours or SB3's, which obeys ``deterministic=True``."""
    if not hasattr(policy, "predict"):
        return callable(policy)
    home = getattr(policy.predict, "__module__", None) or ""
    return home.partition(".")[0] not in ("edp_gym", "stable_baselines3", "sb3_contrib")


def varies(state: str) -> ModelError:
    return ModelError(
        f"The policy gave two different actions in state {state}. Only a policy that depends on "
        "the observation alone can be evaluated, so pass its deterministic form."
    )
