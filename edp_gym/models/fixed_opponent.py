"""The MDP that player 1 faces once player 2 keeps to one strategy."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.compiler.intrinsics import borrow
from edp_gym.errors import ModelError
from edp_gym.models.game import Game
from edp_gym.models.noise import NoiseDistribution
from edp_gym.models.step_model import StepModel
from edp_gym.operators.responses import Response
from edp_gym.operators.sampled import Step, first_above


class FixedOpponent(StepModel):
    """A game as player 1's MDP. An extra uniform at the end of `w` picks the opponent's action."""

    assumptions = ("the opponent keeps to its fixed policy, so the result is not an equilibrium",)

    def __init__(self, game: Game, strategy: Floats) -> None:
        super().__init__(game.states, game.actions)
        if not isinstance(joint := game.joint, StepModel):
            raise ModelError("An opponent can be fixed only in a TabularGame or GameSimulator.")
        self._joint, self._strategy, self.feasible = joint, strategy, game.feasible
        self.start, self.reward_range = joint.start, joint.reward_range
        self.distribution, self._inner = (
            NoiseDistribution([*joint.distribution.sources, None]),
            None,
        )
        self._cdf = np.cumsum(strategy, axis=1)
        self._cdf /= self._cdf[:, -1:]
        self.refresh()

    def refresh(self) -> None:
        self._joint.refresh()
        self.version = self._joint.version
        if self._inner is not self._joint._step:
            self._inner = self._joint._step  # type: ignore[assignment]
            self._step, self._kernels = _against(self._joint._step), {}
            self._data = self._joint._data, self._cdf

    @property
    def compiled(self) -> bool:
        return self._joint.compiled

    def sample(self, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        return self._joint.sample(state, _joint_action(self._cdf, state, action, w), w[:-1])

    def _failure(self, state: int, action: int, error: Exception) -> ModelError:
        blamed = self._joint._failure(state, 0, error).args[0]
        return ModelError(
            blamed.replace(self._joint.pair_name(state, 0), self.pair_name(state, action))
        )

    def unlike_python(self, state: int, error: Exception) -> Exception:
        self._kernels = {}
        return self._joint.unlike_python(state, error)

    def fingerprint(self) -> str:
        return self._joint.fingerprint()

    def expectation(self) -> Response:
        joint = self._joint.expectation()
        if getattr(self, "_response", None) is None or self._response.joint is not joint:
            self._response: Response = Response(joint, 1, self._strategy)
        return self._response


def _joint_action(cdf: Floats, state: int, action: int, w: Floats) -> int:
    n_replies: int = cdf.shape[1]
    return action * n_replies + first_above(borrow(cdf)[state], 0, n_replies, w[-1])


def _against(play: Step) -> Step:
    def step(data: Any, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        return play(data[0], state, _joint_action(data[1], state, action, w), w[:-1])

    return step
