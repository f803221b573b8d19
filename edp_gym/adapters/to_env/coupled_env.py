"""A `WeaklyCoupled` problem as a Gymnasium env."""

from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.models import spaces
from edp_gym.models.coupled.model import CoupledModel, require_reached
from edp_gym.models.coupled.problem import WeaklyCoupled
from edp_gym.models.coupled.simulator import CoupledSimulator
from edp_gym.models.problems.outcomes import metrics_of
from edp_gym.models.simulation.metrics import numeric
from edp_gym.models.simulation.simulator import States


class CoupledEnv(gym.Env[Any, Any]):
    """Runs each part's own `step` with `np_random`. An observation is the state, made flat.

    It has the hook. No limit is ever broken: the parts get as near to their actions as the limits
    allow, and ``info["action"]`` then says what they took. `info` has the sums of their metrics.
    """

    def __init__(self, problem: WeaklyCoupled, max_episode_steps: int | None = None) -> None:
        self.problem, self.max_episode_steps = problem, max_episode_steps
        self.simulator = simulator = CoupledSimulator(CoupledModel(problem))
        self.observation_space, self.action_space = (
            simulator.observation_space,
            simulator.action_space,
        )
        self.state: Any = None
        self._elapsed_steps = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._elapsed_steps, model = 0, self.simulator.model
        if options and "state" in options:
            self.state = model.states.row(options["state"], "the state given")
            require_reached(model.parts, self.state[None])
        else:
            [self.state] = self.simulator.start(1, self.np_random).rows
        return spaces.from_rows(self.observation_space, self.state), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        model, now = self.simulator.model, self.state[None]
        asked = model.actions.checked(spaces.to_rows(self.action_space, action)[0][0], "the action")
        [move] = self.simulator.nearest_feasible(States(now), asked[None])
        self.state, parts, width = self.state.copy(), model.parts, len(model.parts.states.low)
        states = np.split(self.state[:width], parts.states.firsts[1:])  # views of the state
        left, ended = np.split(self.state[width:], [parts.is_total.sum()])
        total, sums = 0.0, Counter[str]()
        for k, own_move in enumerate(np.split(move, parts.actions.firsts[1:])):
            if not (len(ended) and ended[k]):
                following, reward, terminated, metrics = self._step(k, states[k], own_move)
                states[k][:] = states[k] if terminated else following
                ended[k : k + 1], total = terminated, total + reward
                sums.update(metrics)
        used = np.array([sums[name] for name in model.names])
        indices = parts.indices(now)
        if not np.allclose(used, parts.used(indices, parts.choices(indices, move[None]))):
            raise ModelError(
                "The parts' uses have changed since this env was built. Build a new one."
            )
        left[:] = (left - used[parts.is_total]).clip(0)
        info: dict[str, Any] = dict(sums)
        if not np.array_equal(move, asked):
            info["action"] = spaces.from_rows(self.action_space, move)
        self._elapsed_steps += 1
        truncated = self._elapsed_steps >= (self.max_episode_steps or np.inf)
        observation = spaces.from_rows(self.observation_space, self.state)
        return observation, total, bool(len(ended) and ended.all()), bool(truncated), info

    def _step(
        self, k: int, state: Floats, move: Floats
    ) -> tuple[Any, float, bool, dict[str, float]]:
        part, metrics = self.problem.parts[k], dict[Any, Any]()

        def finish(outcome: Any) -> Any:
            metrics.update(metrics_of(outcome))
            return part.finish(outcome)

        following, reward, terminated, _ = part.transition(
            part.step, state, move, self.np_random, finish
        )
        return following, reward, terminated, numeric(metrics)

    def final_reward(self) -> float:
        """What the current state would pay at a horizon."""
        return float(self.simulator.final_rewards(self.state[None])[0])
