"""A `Problem` as a Gymnasium env."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym import spaces
from edp_gym.aliases import Bools, Floats
from edp_gym.errors import ModelError
from edp_gym.problems.problem import Problem
from edp_gym.spaces.grids import action_grid, nearest_allowed
from edp_gym.spaces.numbering import Numbering


class ProblemEnv(gym.Env[Any, Any]):
    """Runs the problem's own `step` with `np_random`. An observation is the state, made flat.

    It has the hook, ``reset(options={"state": observation})``, and masks if the actions are
    finite. An infeasible action is never played: the nearest feasible one takes its place, and
    ``info["action"]`` says which that was.
    """

    def __init__(self, problem: Problem, max_episode_steps: int | None = None) -> None:
        self.problem, self.max_episode_steps = problem, max_episode_steps
        self.observation_space, self.action_space = problem.states.space(), problem.actions.space()
        self.state: Any = None
        self._elapsed_steps = 0
        if problem.actions.finite:
            self.action_masks = self._allowed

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
        problem, state, info = self.problem, self._now(), {}
        move = self._row_of(action)
        if not self._allows(state, move):
            if not (allowed := self._allowed()).any():
                raise problem.stuck(self.state)
            move = nearest_allowed(self._grid, allowed[None], move[None])[0]
            info["action"] = spaces.from_rows(self.action_space, move)
        chosen = problem.packed_actions.build(move)
        next_state, reward, terminated = problem.transition(
            problem.step, state, chosen, self.np_random
        )
        self._elapsed_steps += 1
        truncated = (
            self.max_episode_steps is not None and self._elapsed_steps >= self.max_episode_steps
        )
        return (
            self._enter(self.state if terminated else next_state),
            reward,
            terminated,
            truncated,
            info,
        )

    def _now(self) -> Any:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        return self.problem.packed_states.build(self.state)

    def _row_of(self, action: Any) -> Floats:
        actions = self.problem.actions
        rows, _ = spaces.to_rows(self.action_space, action)
        row = np.clip(rows[0].astype(float), actions.low, actions.high)
        # A network's float32 may pass an end by a rounding error.
        if (
            len(rows) != 1
            or not (
                np.abs(row - rows[0]) <= 1e-6 * (1 + np.abs(row)) * (actions.strides == 0)
            ).all()
        ):
            actions.row(action, "the action")
            raise ModelError(f"step takes one action, not {len(rows)}.")
        return np.asarray(row)

    def _allows(self, state: Any, move: Floats) -> bool:
        problem = self.problem
        return bool(problem.actions.on_strides(move)) and (
            problem.feasible is None
            or problem.allows(problem.feasible, state, problem.packed_actions.build(move))
        )

    @functools.cached_property
    def _grid(self) -> Numbering:
        return action_grid(self.action_space)

    @functools.cached_property
    def _choices(self) -> Floats:
        return self._grid.rows(np.arange(self._grid.size))

    def _allowed(self) -> Bools:
        """Which actions are feasible in the current state."""
        problem, state = self.problem, self._now()
        allowed: Bools = problem.actions.on_strides(self._choices)
        if problem.feasible is not None:
            moves = map(problem.packed_actions.build, self._choices[allowed].tolist())
            allowed[allowed] = [problem.allows(problem.feasible, state, move) for move in moves]
        return allowed
