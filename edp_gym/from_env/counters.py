"""Finds a counter that matters only where random play does not get to, such as at a far goal."""

import functools
import numbers
from typing import Any

import numpy as np

from edp_gym import progress
from edp_gym.aliases import Env
from edp_gym.from_env import env_api, hidden_state
from edp_gym.from_env.attributes import Leaves, Route
from edp_gym.from_env.hook import Restorer
from edp_gym.from_env.random_play import PlayedStep
from edp_gym.models.probes import probe_pairs

_MOST_PAIRS = 5000


class Counters:
    """The numbers in an env that only rise or only fall, and that the observation does not fix."""

    def __init__(self, env: Env) -> None:
        self._leaves = Leaves(env)
        numeric = (r for r in self._leaves.routes if isinstance(self._leaves.read(r), numbers.Real))
        self._readings: dict[Route, list[Any]] = {route: [] for route in numeric}
        self._counters: list[Route] = []

    def note(self) -> None:
        """Record the attributes' values. Call it before each step of play."""
        for route, readings in self._readings.items():
            readings.append(self._leaves.read(route))

    def find(self, steps: list[PlayedStep]) -> None:
        states, within = [step.state for step in steps], [step.age > 0 for step in steps[1:]]
        for route, readings in self._readings.items():
            if not all(isinstance(reading, numbers.Real) for reading in readings):
                continue
            with np.errstate(invalid="ignore"):
                moves = np.diff(np.array(readings, float))[within]
            loose = len(set(zip(states, readings, strict=True))) > len(set(states))
            if loose and (moves > 0).any() != (moves < 0).any():
                self._counters.append(route)

    def require_idle(self, restorer: Restorer) -> None:
        """Require each state-action pair to act alike at the counters' lowest and highest."""
        lowest = {route: min(self._readings[route]) for route in self._counters}
        highest = {route: max(self._readings[route]) for route in self._counters}
        for pair in probe_pairs(restorer.numbered.feasible, _MOST_PAIRS).tolist() if lowest else ():
            step = functools.partial(self._step, restorer, pair)
            if (early := step(lowest)) != step(highest) and early == step(lowest):
                routes = [r for r in lowest if step(lowest | {r: highest[r]}) != early]
                seen = {Leaves.name(route): self._readings[route] for route in routes or lowest}
                raise hidden_state.refusal(seen, hidden_state.BUILDS_UP)

    def _step(self, restorer: Restorer, pair: int, readings: dict[Route, Any]) -> Any:
        numbered = restorer.numbered
        state, action = divmod(pair, numbered.actions.size)
        restorer.to(state)(pair)
        for route, reading in readings.items():
            self._leaves.write(route, reading)
        progress.count_step()
        observation, reward, terminated, *_ = env_api.step(
            numbered.core, numbered.actions.point(action)
        )
        return terminated or numbered.states.key(observation), f"{reward:.6g}"
