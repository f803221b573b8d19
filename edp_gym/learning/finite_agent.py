"""`FiniteAgent`: the base of the tabular algorithms, which keep a value and an action by state."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from edp_gym import validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.bellman.criteria.criterion import Solution
from edp_gym.errors import ModelError, warn
from edp_gym.learning.agent import Agent, Budget
from edp_gym.learning.exporting import choosers
from edp_gym.learning.saving import OtherStatesError
from edp_gym.models.model import Model
from edp_gym.models.spaces.codes import CodedNumbering, numbering_from_json
from edp_gym.models.spaces.grids import Grid
from edp_gym.models.spaces.numbering import Numbering, nearest_row


class FiniteAgent(Agent):
    """The base class for an algorithm on a finite Markov decision process (MDP).

    A subclass implements `_iterate`, which updates `self.values` and `self.policy` from
    `self.model` and `self.rng`, and adds what it draws to `self.samples`. It lists any other
    attributes to be saved in `_saved`. With no budget, `learn` makes as many iterations as it
    takes for γᵏ to fall to 0.001.

    It predicts by looking `values` and `policy` up by state index. Under a horizon those are for
    the first step, and `values_by_time` and `policy_by_time` have all.
    """

    # The attributes that have a `_by_time` form.
    _timed: ClassVar[tuple[str, ...]] = ("values", "policy")
    _saved: ClassVar[tuple[str, ...]] = ("values", "policy", "feasible")
    values: Floats
    policy: NDArray
    feasible: Bools

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        initial_values: Any = None,
        initial_policy: Any = None,
    ) -> None:
        task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        self._attach(task)
        if np.ndim(initial_values):
            self.values = validation.finite_array(
                "initial_values", initial_values, self.values.shape
            )
        elif initial_values is not None:
            self.values += validation.number("initial_values", initial_values)
        if initial_policy is not None:
            self.policy = self.model.checked_policy("initial_policy", initial_policy)
        if horizon_of(self):
            if initial_values is not None:
                raise ModelError(
                    "Under a horizon the values are worked out backwards from 0, so leave "
                    "initial_values out. For a reward at the end, give a Problem a final_reward."
                )
            self._set_times()

    @property
    def _criterion(self) -> Any:
        criterion = super()._criterion
        return criterion.on(self.model) if hasattr(self, "model") else criterion

    def _training_task(self) -> Task | None:
        return Task(self.model) if hasattr(self, "model") else None

    def _attach(self, task: Task) -> None:
        """Find what to learn from, and size the tables for it."""
        self.model = self._make_model(task)
        self._set_tables(self.model.states, self.model.actions, self.model.feasible)

    def _make_model(self, task: Task) -> Model:
        return task.model()

    def _begin(self) -> None:
        self.model.refresh()
        super()._begin()

    def _default_budget(self) -> Budget:
        return Budget(iterations=self.model.sweeps(self._criterion))

    def _set_tables(self, states: Numbering, actions: Numbering, feasible: Bools) -> None:
        self.states, self.actions, self.feasible = states, actions, feasible
        self.observation_space, self.action_space = states.space, actions.space
        self.values, self.policy = np.zeros(states.size), feasible.argmax(axis=1)

    @property
    def needs_masks(self) -> bool:
        return False

    def _set_times(self, *tables: NDArray) -> None:
        """The `_timed` attributes by time. With none, every time starts as the tables are now."""
        tables = tables or self._criterion.by_time(*(getattr(self, name) for name in self._timed))
        for name, table in zip(self._timed, tables, strict=True):
            vars(self).update({name: table[0], f"{name}_by_time": table})

    def _times(self) -> list[NDArray]:
        """The `_timed` attributes by time, if there is a horizon."""
        return [getattr(self, f"{name}_by_time") for name in self._timed if horizon_of(self)]

    def _entries(self, name: str, t: Any, indices: Ints) -> Any:
        if horizon_of(self):
            return getattr(self, f"{name}_by_time")[(*self._when(t), indices)]
        return getattr(self, name)[indices]

    def _take(self, solution: Solution) -> None:
        """Adopt a solution. `gain` is one number if all states share it, or else by state."""
        if horizon_of(self):
            self._set_times(solution.values, solution.policy, *self._times()[2:])
            return
        self.values, self.policy = solution.values, solution.policy
        if solution.gains is not None:
            used = solution.gains[self.feasible.any(axis=1) & np.isfinite(solution.gains)]
            same = np.ptp(used) <= 2 * min(solution.error, 1e-6 * np.abs(used).max())
            self.gain = float(used.min() + np.ptp(used) / 2) if same else solution.gains

    def _look_up(self, observations: NDArray) -> tuple[Ints, Bools]:
        """The index of each observation, and whether the agent knows that state."""
        indices = self.states.indices(observations)
        known = self.feasible[indices].any(axis=1) | np.isneginf(self.values[indices])
        known &= indices >= 0
        if not known.all() and isinstance(self.states, CodedNumbering):
            for row in observations[indices < 0][:1]:
                raise self.states.unreached(row)
        if not known.all() and self.states.has_floats:
            warn(
                "The agent was asked about a state that it never met, and answers for the nearest."
            )
            used = np.flatnonzero(self.feasible.any(axis=1))
            met = self.states.rows(used)
            indices[~known] = used[[nearest_row(met, row) for row in observations[~known]]]
            return indices, np.ones(len(indices), bool)
        if not known.all():
            warn(
                "The agent was asked about a state that it never met while learning, and answers "
                "with the first action and a value of 0. If episodes go on from that state, "
                "learn for longer."
            )
        return indices, known

    def action_table(self) -> Ints | None:
        """Action indices by state, and by time if that matters, with −1 where it has no answer.

        It is None for an agent that does more than look its actions up.
        """
        if type(self)._act is not FiniteAgent._act or type(self)._decide is not Agent._decide:
            return None
        table = self._times()[1] if horizon_of(self) else self.policy
        return np.where(self.feasible.any(axis=1), table, -1)

    def _diagnostician(self) -> Callable[[], dict[str, float]]:
        last = np.array(self.values)

        def diagnose() -> dict[str, float]:
            nonlocal last
            before, last = last, np.array(self.values)
            if before.shape != last.shape:  # more states were found
                return {}
            with np.errstate(invalid="ignore"):
                changes = np.abs(last - before)
            return {"train/residual": float(changes[np.isfinite(changes)].max(initial=0))}

        return diagnose

    def _chooser(self) -> tuple[Any, list[str]]:
        if not isinstance(self.states, Grid):
            return super()._chooser()
        bounded = isinstance(self.actions, Grid) and "action_bounds" in choosers.functions_of(
            self._simulated_problem
        )
        return choosers.on_grid(self, None, False), ["action_bounds"] * bounded

    def _require_known(self, rows: NDArray, times: Any) -> None:
        if isinstance(self.states, CodedNumbering) and self.states.earliest is not None:
            times = np.broadcast_to(times, len(rows))
            for k in np.flatnonzero(self.states.earliest[self._look_up(rows)[0]] > times)[:1]:
                raise self.states.unreached(rows[k], int(times[k]))

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        indices, known = self._look_up(observations)
        return self.actions.rows(np.where(known, self._entries("policy", t, indices), 0))

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        indices, known = self._look_up(observations)
        return np.where(known, self._entries("values", t, indices), 0.0)

    def _state(self) -> dict[str, Any]:
        numberings = {"states": self.states.to_json(), "actions": self.actions.to_json()}
        by_criterion = (
            {"long_run_gain": self.gain, "tables_by_time": self._times()}
            if self.criterion_keywords
            else {}
        )
        return super()._state() | numberings | by_criterion | {"progress": self._state_dict()}

    def _state_dict(self) -> dict[str, Any]:
        """What the agent's source of samples has found out, and needs in order to go on."""
        return self.model.state_dict() if hasattr(self, "model") else self._saved_progress

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        """Hand the saved progress back to the source of samples."""
        self.model.load_state_dict(state["progress"])

    def _restore(self, state: dict[str, Any]) -> None:
        if self._cannot_learn:
            self.states = numbering_from_json(state["states"])
            self.actions = numbering_from_json(state["actions"])
            self._saved_progress: dict[str, Any] = state["progress"]
            shared = state["feasible"]
        else:
            self._load_state_dict(state)
            labels = [
                (getattr(self, k).labels, state[k].get("labels")) for k in ("states", "actions")
            ]
            is_relabelled = any(now and then and list(now) != list(then) for now, then in labels)
            if not np.array_equal(shared := self.feasible, state["feasible"]) or is_relabelled:
                raise OtherStatesError(
                    "The saved agent has other states or feasible actions than this env, or has "
                    "them in another order. Pass the env it was trained on."
                )
        super()._restore(state)
        self.feasible = shared
        if self.criterion_keywords:
            self.gain = state["long_run_gain"]
        if horizon_of(self):
            self._set_times(*state["tables_by_time"])
