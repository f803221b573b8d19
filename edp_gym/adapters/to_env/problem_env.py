"""A `Problem` as a Gymnasium env."""

import functools
from typing import Any, Self

import gymnasium as gym
import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.errors import ModelError
from edp_gym.models import spaces
from edp_gym.models.problems.outcomes import metrics_of
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.grids import action_grid, nearest_allowed
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import can_be_numbered, has_small_grid


class ProblemEnv(gym.Env[Any, Any]):
    """Runs the problem's own `step` with `np_random`. An observation is the state, made flat.

    It has the hook, ``reset(options={"state": observation})``, and masks if there are up to a
    million actions. An infeasible action is never played: a feasible one near it takes its place,
    and ``info["action"]`` says which that was. `info` also has the step's metrics.
    """

    def __init__(self, problem: Problem, max_episode_steps: int | None = None) -> None:
        self.problem, self.max_episode_steps = problem, max_episode_steps
        self.observation_space, self.action_space = problem.states.space(), problem.actions.space()
        self.state: Any = None
        self._elapsed_steps = 0
        if can_be_numbered(self.action_space):
            self.action_masks = self._allowed

    def __copy__(self) -> Self:
        """The copy's masks are for its own state."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        if vars(self).get("action_masks") == self._allowed:
            other.action_masks = other._allowed
        return other

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._elapsed_steps = 0
        if options and "state" in options:
            return self._enter(self.problem.states.row(options["state"], "the state given")), {}
        return self._enter(self.problem.first_row(self.np_random)), {}

    def _enter(self, row: Any) -> Any:
        self.state = row
        point = spaces.from_rows(self.observation_space, np.asarray(row))
        return point if point.shape else int(point)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        problem, state, info = self.problem, self._now(), dict[str, Any]()

        def finish(outcome: Any) -> Any:
            info.update(metrics_of(outcome))
            return problem.finish(outcome)

        if not np.array_equal(move := self._played(asked := self._row_of(action)), asked):
            info["action"] = spaces.from_rows(self.action_space, move)
        following, reward, terminated, _ = problem.transition(
            problem.step, state, move, self.np_random, finish
        )
        self._elapsed_steps += 1
        truncated = (
            self.max_episode_steps is not None and self._elapsed_steps >= self.max_episode_steps
        )
        return self._enter(state if terminated else following), reward, terminated, truncated, info

    def final_reward(self) -> float:
        """What the current state would pay at a horizon. A time limit is none, and pays nothing."""
        pays = self.problem.final_reward
        return self.problem.at_state("final_reward", pays, self._now())[0] if pays else 0.0

    def _now(self) -> Any:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        return self.state

    def _row_of(self, action: Any) -> Floats:
        actions = self.problem.actions
        if actions.listed and not actions.finite and self.action_space.contains(action):
            return actions.nearest(action)
        rows, _ = spaces.to_rows(self.action_space, action)
        if len(rows) != 1:
            raise ModelError(f"step takes one action, not {len(rows)}.")
        row = np.clip(rows[0].astype(float), actions.low, actions.high)
        # A network's float32 may pass an end by a rounding error.
        if not (np.abs(row - rows[0]) <= 1e-6 * (1 + np.abs(row)) * (actions.strides == 0)).all():
            actions.checked(rows[0], "the action")
        return np.asarray(row)

    def _played(self, move: Floats) -> Floats:
        problem, (low, high) = self.problem, self.problem.box_at(self._now())
        move = np.clip(move, low, high) if problem.action_bounds else move
        if problem.allowed_at(self.state, move[None])[0]:
            return move
        if problem.projects_linearly or not has_small_grid(self.action_space):
            if (near := problem.feasible_near(self.state, move)) is None:
                raise problem.stuck(self.state, searched=True)
            return near
        nodes = np.clip(self._grid.all_rows, low, high)
        if not (allowed := problem.allowed_at(self.state, nodes)).any():
            raise problem.stuck(self.state)
        return np.asarray(
            np.clip(nearest_allowed(self._grid, allowed[None], move[None])[0], low, high)
        )

    @functools.cached_property
    def _grid(self) -> Numbering:
        return action_grid(self.action_space)

    def _allowed(self) -> Bools:
        """Which actions are feasible in the current state."""
        return self.problem.allowed_at(self._now(), self._grid.all_rows)
