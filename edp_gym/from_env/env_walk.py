"""A trajectory through an env's own `reset` and `step`."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.compiler.kernels import fuse
from edp_gym.criteria.criterion import Criterion
from edp_gym.from_env.numbered_env import NumberedEnv
from edp_gym.from_env.wrappers import unrendered
from edp_gym.models.model import TERMINATED
from edp_gym.models.walks import Walk
from edp_gym.operators import sampled


class EnvWalk(Walk):
    """A trajectory through an env. An episode in progress is kept as its seed and actions."""

    def __init__(self, numbered: NumberedEnv, criterion: Criterion) -> None:
        self.states, self.actions, self.feasible = (
            numbered.states,
            numbered.actions,
            numbered.feasible,
        )
        self._numbered, self._criterion = numbered, criterion
        self._episode: list[int] = []
        self._fused: dict[Any, sampled.Kernel] = {}

    def begin(self) -> None:
        """Play the episode in progress again, since the env may have been used meanwhile."""
        if self._episode:
            self._numbered.reset(self._episode[0])
        for action in self._episode[1:]:
            if (
                not self.feasible[self._numbered.state, action]
                or self._numbered.step(action)[0] < 0
            ):
                self._episode = []  # the seed does not fix this env
                break

    def advance(
        self,
        steps: int,
        rng: np.random.Generator,
        learner: Any,
        choose: sampled.Kernel,
        update: sampled.Kernel,
    ) -> None:
        if not self._fused:
            self._fused = {part: fuse(part) for part in (choose, update)}
        choose, update, numbered = self._fused[choose], self._fused[update], self._numbered
        with unrendered(numbered.env):
            self._walk(rng.random((steps, 3)), learner, choose, update)

    def _walk(
        self, uniforms: Floats, learner: Any, choose: sampled.Kernel, update: sampled.Kernel
    ) -> None:
        numbered = self._numbered
        for seed, u, v in uniforms.tolist():
            if not self._episode:
                self._episode = [int(seed * 2**32)]
                numbered.reset(self._episode[0])
            now = numbered.state, len(self._episode) - 1
            action = choose(learner, self.feasible, now, u, v)
            following, reward, truncated = numbered.step(action)
            terminated = following == TERMINATED
            update(learner, self.feasible, now, action, reward, following, terminated)
            self._episode.append(action)
            over = len(self._episode) > self._criterion.episode_length(numbered.time_limit)
            if truncated and not (terminated or over):
                self._criterion.warn_of_truncation()
            if terminated or truncated or over:
                self._episode = []

    def state_dict(self) -> dict[str, Any]:
        return self._numbered.state_dict() | {"episode": self._episode}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        self._numbered.load_state_dict(progress)
        self._episode = progress["episode"]
