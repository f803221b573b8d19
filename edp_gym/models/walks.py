"""One long trajectory, episode after episode, for agents that learn as they go.

A learner is a tuple of arrays and numbers, with two plain functions over it:

- ``choose(learner, feasible, state, u, v) -> action``, given two uniforms;
- ``update(learner, feasible, state, action, reward, next_state, terminated)``.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from edp_gym.aliases import Bools
from edp_gym.models.environments.player import ENDED, Player
from edp_gym.models.step_model import StepModel
from edp_gym.numbering import Numbering
from edp_gym.operators import sampled
from edp_gym.operators.compilation import fuse


class Walk(ABC):
    """Takes a fixed number of uniforms for each step, so it may be cut up in any way."""

    states: Numbering
    actions: Numbering
    feasible: Bools

    @abstractmethod
    def begin(self) -> None:
        """Called whenever learning starts."""

    @abstractmethod
    def advance(
        self, steps: int, rng: np.random.Generator, learner: Any,
        choose: sampled.Kernel, update: sampled.Kernel,
    ) -> None: ...  # fmt: skip

    @abstractmethod
    def progress(self) -> dict[str, Any]: ...

    @abstractmethod
    def resume(self, progress: dict[str, Any]) -> None: ...


class ModelWalk(Walk):
    """The learner is fused with the model's step function."""

    def __init__(self, model: StepModel, time_limit: int) -> None:
        self.states, self.actions, self.feasible = model.states, model.actions, model.feasible
        self._model, self._time_limit = model, time_limit
        self._position = np.array([ENDED, 0])
        self._start_cdf = np.cumsum(model.start)
        self._start_cdf /= self._start_cdf[-1]

    def begin(self) -> None:
        self._model.refresh()

    def advance(
        self, steps: int, rng: np.random.Generator, learner: Any,
        choose: sampled.Kernel, update: sampled.Kernel,
    ) -> None:  # fmt: skip
        law = self._model.law
        dice = rng.random((steps, 3 + law.dimension))
        self._model.run(sampled.walk, choose, update)(
            learner, self.feasible, self._start_cdf, self._time_limit, self._position, dice,
            law.quantiles(dice[:, 3:]),
        )  # fmt: skip

    def progress(self) -> dict[str, Any]:
        return {"position": self._position}

    def resume(self, progress: dict[str, Any]) -> None:
        self._position = progress.get("position", self._position)


class EnvWalk(Walk):
    """Needs only `reset` and `step`. An episode in progress is kept as its seed and actions."""

    def __init__(self, player: Player) -> None:
        self.states, self.actions, self.feasible = player.states, player.actions, player.feasible
        self._player = player
        self._episode: list[int] = []
        self._fused: dict[Any, sampled.Kernel] = {}

    def begin(self) -> None:
        """Play the episode in progress again, since the env may have been used meanwhile."""
        if self._episode:
            self._player.reset(self._episode[0])
        for action in self._episode[1:]:
            if not self.feasible[self._player.state, action] or self._player.step(action)[0] < 0:
                self._episode = []  # the seed does not fix this env
                break

    def advance(
        self, steps: int, rng: np.random.Generator, learner: Any,
        choose: sampled.Kernel, update: sampled.Kernel,
    ) -> None:  # fmt: skip
        if not self._fused:
            self._fused = {part: fuse(part) for part in (choose, update)}
        choose, update, player = self._fused[choose], self._fused[update], self._player
        for seed, u, v in rng.random((steps, 3)).tolist():
            if not self._episode:
                self._episode = [int(seed * 2**32)]
                player.reset(self._episode[0])
            state = player.state
            action = choose(learner, self.feasible, state, u, v)
            following, reward, truncated = player.step(action)
            ended = following == ENDED
            update(learner, self.feasible, state, action, reward, following, ended)
            self._episode.append(action)
            if ended or truncated or len(self._episode) > player.time_limit:
                self._episode = []

    def progress(self) -> dict[str, Any]:
        return self._player.progress() | {"episode": self._episode}

    def resume(self, progress: dict[str, Any]) -> None:
        self._player.resume(progress)
        self._episode = progress["episode"]
