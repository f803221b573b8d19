"""One long trajectory, episode after episode, for agents that learn as they go.

A learner is a tuple of arrays and numbers, with two plain functions over it:

- ``choose(learner, feasible, (state, t), u, v) -> action``, given two uniforms;
- ``update(learner, feasible, (state, t), action, reward, next_state, terminated)``.

`t` is the time within the episode.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from edp_gym.aliases import Bools
from edp_gym.bellman.operators import sampled
from edp_gym.bellman.operators.sampled import EpisodeState
from edp_gym.models.model import TERMINATED
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.step_model import StepModel


class Walk(ABC):
    """A trajectory. Each step takes a fixed number of uniforms, so it may be split anywhere."""

    states: Numbering
    actions: Numbering
    feasible: Bools
    model: StepModel | None = None

    @abstractmethod
    def begin(self) -> None:
        """Called whenever learning starts."""

    @abstractmethod
    def advance(
        self,
        steps: int,
        rng: np.random.Generator,
        learner: Any,
        choose: sampled.Kernel,
        update: sampled.Kernel,
    ) -> None: ...

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, progress: dict[str, Any]) -> None: ...


class ModelWalk(Walk):
    """A trajectory through a model, with the learner fused with its step function."""

    model: StepModel

    def __init__(self, model: StepModel, time_limit: int) -> None:
        self.states, self.actions, self.feasible = model.states, model.actions, model.feasible
        self.model = model
        cdf = np.cumsum(model.start)
        self._episodes = EpisodeState(
            self.feasible, cdf / cdf[-1], time_limit, np.array([TERMINATED, 0])
        )

    def begin(self) -> None:
        self.model.refresh()

    def advance(
        self,
        steps: int,
        rng: np.random.Generator,
        learner: Any,
        choose: sampled.Kernel,
        update: sampled.Kernel,
    ) -> None:
        distribution = self.model.distribution
        uniforms = rng.random((steps, 3 + distribution.dimension))
        points = distribution.quantiles(uniforms[:, 3:])
        self.model.run(sampled.walk, choose, update, points=points)(
            learner, self._episodes, uniforms, points
        )

    def state_dict(self) -> dict[str, Any]:
        return {"position": self._episodes.position}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        self._episodes.position[:] = progress.get("position", self._episodes.position)
