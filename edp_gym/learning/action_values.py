"""An agent's action values in one state: exact in a small model, and otherwise estimated."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from edp_gym.adapters.from_env.generative import generative
from edp_gym.adapters.from_env.side_by_side import SideBySide
from edp_gym.adapters.policies import policy_table, value_function
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.models import spaces
from edp_gym.models.model import Model
from edp_gym.models.simulation.branching import Branching, Pairs, Successors
from edp_gym.models.simulation.simulator import BatchSimulator, States
from edp_gym.models.spaces.grids import coarse_actions
from edp_gym.models.spaces.numbering import Numbering, named_columns
from edp_gym.models.spaces.projection import rounded, strides_of

if TYPE_CHECKING:
    import pandas

_MOST_LISTED, _LEVELS = 2000, 21  # actions, and the values of a coordinate where there are more
_DRAWS = {False: 2048, True: 200}  # for each action, by whether steps are expensive


class ActionValues:
    """It keeps the last exact table, so that a loop over states evaluates the policy once."""

    def __init__(self, agent: Any, task: Task | None) -> None:
        self._agent, self._task, self._criterion = agent, task, agent._criterion
        self._exact = task and self._evaluator(task)
        self._key: Any = None

    def _evaluator(self, task: Task) -> ExactEvaluator | None:
        if self._agent.access == "tables":
            return ExactEvaluator(task, self._criterion, task.exact_model())
        return ExactEvaluator.if_affordable(task, self._criterion)

    def __call__(self, row: Floats, t: int) -> "pandas.Series[float]":
        agent, exact = self._agent, self._exact
        state = int(exact.model.states.indices(row[None])[0]) if exact else -1
        if exact and state >= 0 and exact.model.feasible[state].any():
            chosen = np.flatnonzero(exact.model.feasible[state])
            name, actions = "Q", exact.model.actions.rows(chosen)
            q = self._table(exact, t)[state, chosen]
        else:
            name, (actions, q) = "estimated Q", self._estimates(row, t)
        space, labelled = agent.action_space, getattr(agent, "actions", None)
        columns = named_columns(spaces.column_names(space, "action"), space, labelled, actions)
        return series_by_action(q, columns, name)

    def _table(self, exact: ExactEvaluator, t: int) -> Floats:
        agent, model = self._agent, exact.model
        model.refresh()
        if model.expectation() is not exact.problem:
            exact = self._exact = ExactEvaluator(exact.task, self._criterion, model)
        by_state: Ints | None = getattr(agent, "action_table", lambda: None)()
        key = (
            exact,
            t,
            agent.iterations,
            agent.samples,
            None if by_state is None else by_state.tobytes(),
        )
        if key != self._key:
            if by_state is not None and agent.states is model.states:
                table = by_state.clip(0)
            else:
                table = policy_table(exact.task, model, agent, self._criterion)
            later = (self._criterion.horizon or 1) - 1 - t * bool(self._criterion.horizon)
            self._q, self._key = (
                next(itertools.islice(exact.action_values(table), later, None)),
                key,
            )
        return self._q

    def _estimates(self, row: Floats, t: int) -> tuple[Floats, Floats]:
        """A sampled backup of the agent's own values, or else its own action values."""
        agent, task, rng = self._agent, self._task, np.random.default_rng(0)
        if np.ndim(getattr(agent, "q", 0)) > 1 and not (task and task.problem):
            state = agent.states.indices(row[None])[0]
            return self._feasible(
                state, (agent.q[t] if self._criterion.horizon else agent.q)[state]
            )
        if task is None:
            raise ModelError(
                "Action values need a model of the env. Load the agent with its env or, if it "
                "learns from episodes alone, use solve."
            )
        if isinstance(model := task.given, Model) and not task.problem:
            state, times = model.states.indices(row[None]), agent._times()
            ahead = np.vstack([times[0], 0 * agent.values])[t + 1] if times else agent.values
            q = model.action_values(ahead, model.draw_noise(_DRAWS[True], rng), agent.gamma, state)
            return self._feasible(state[0], q[0] - self._gain(state[0]))
        simulator = task.simulator() if task.problem else agent._sampled
        if isinstance(simulator, SideBySide):
            simulator = generative(simulator, coarse_actions(simulator.action_space))
        actions, criterion = self._candidates(simulator, row, t), self._criterion
        rows = np.tile(criterion.with_time(row[None], t), (len(actions), 1))
        pairs = Pairs(States(rows), actions, np.zeros(len(actions), np.int64))
        values, gain = value_function(task, agent, criterion), self._gain(0)

        def backup(draws: Any) -> Floats:
            reached = Successors.of(draws, agent.gamma)
            return np.asarray(reached.backup(values, agent.gamma) - gain * reached.durations)

        with simulator.running():
            branching, n = Branching(simulator, criterion), _DRAWS[simulator.expensive]
            return actions, np.concatenate(branching.map_draws(pairs, n, rng, backup))

    def _gain(self, state: int) -> float:
        gain = self._agent.gain
        return float(gain[state] if np.ndim(gain) else gain or 0)

    def _feasible(self, state: int, q: Floats) -> tuple[Floats, Floats]:
        chosen = np.flatnonzero(self._agent.feasible[state] & (state >= 0))
        if not len(chosen):
            raise ModelError("The agent never met that state, so it has no action values there.")
        return self._agent.actions.rows(chosen), q[chosen]

    def _candidates(self, simulator: BatchSimulator, row: Floats, t: int) -> Floats:
        """All feasible actions, or else the agent's own with one coordinate changed at a time."""
        state, space = States(row[None]), simulator.action_space
        if spaces.n_points(space) <= _MOST_LISTED:
            return np.asarray(
                (every := Numbering(space)).all_rows[simulator.choices(state, every)[0]]
            )
        chosen = self._agent.within_bounds(row[None], self._agent.actions_at(row[None], t))[0]
        [low], [high] = simulator.box(state)
        levels = rounded(np.linspace(low, high, _LEVELS), low, strides_of(space))
        changed = np.where(np.eye(len(chosen), dtype=bool)[:, None], levels, chosen).reshape(
            -1, len(chosen)
        )
        actions = np.unique(np.vstack([chosen, changed]), axis=0)
        if simulator.expensive:
            return actions
        return actions[simulator.allows(States(np.tile(row, (len(actions), 1))), actions)]


def series_by_action(numbers: Floats, columns: dict[str, Any], name: str) -> "pandas.Series[float]":
    import pandas

    index = pandas.MultiIndex.from_arrays(list(columns.values()), names=list(columns))
    return pandas.Series(
        numbers, index if index.nlevels > 1 else index.get_level_values(0), name=name
    )
