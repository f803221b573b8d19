"""What the game agents share: a strategy for each player."""

import functools
from typing import Any, ClassVar

import numpy as np

from edp_gym.adapters.games import as_game
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.operators.matrix_games import uniform
from edp_gym.errors import ModelError
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.models.model import Model
from edp_gym.models.spaces.numbering import Numbering


class GameAgent(FiniteAgent):
    """An agent that learns on a game's joint actions, and acts for player 1.

    `predict` samples from the mixed strategy. With ``deterministic=True`` it gives the likeliest
    action, which an opponent can exploit.

    Attributes:
        policy, opponent_policy: probabilities, (S, A) and (S, B).
    """

    _saved: ClassVar[tuple[str, ...]] = ("opponent_policy",)
    _timed: ClassVar[tuple[str, ...]] = (*FiniteAgent._timed, "opponent_policy")
    _instead = (
        "MinimaxEVI (minimax-evi) for a horizon, or else PooledEVI (pooled-evi) against a fixed "
        "opponent"
    )

    def _make_model(self, task: Task) -> Model:
        self.game = as_game(task.given)
        return self.game.joint

    def _training_task(self) -> Task | None:
        raise ModelError(
            "In a game, an action's value depends on the opponent's. See values and policy."
        )

    def _chooser(self) -> tuple[Any, list[str]]:
        raise ModelError(
            "A game agent's policy is mixed. Export its probabilities, as a .csv file."
        )

    def _set_tables(self, states: Numbering, actions: Numbering, feasible: Bools) -> None:
        super()._set_tables(states, self.game.actions, feasible)
        self.policy = uniform(self.game.feasible)
        self.opponent_policy: Floats = uniform(self.game.opponent_feasible)

    @functools.cached_property
    def _playing_rng(self) -> np.random.Generator:
        """A stream apart from `rng`, so that playing does not change what is learnt."""
        return np.random.default_rng([self.seed, 1])

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self.actions_at(observations, t, rng=None if deterministic else self._playing_rng)

    def actions_at(
        self,
        rows: NDArray,
        t: Any = 0,
        masks: Bools | None = None,
        rng: np.random.Generator | None = None,
    ) -> NDArray:
        indices, known = self._look_up(rows)
        probabilities = self._entries("policy", t, indices)
        if rng is not None:
            cdf = np.cumsum(probabilities, axis=1)
            probabilities = cdf > rng.random((len(cdf), 1)) * cdf[:, -1:]
        return self.actions.rows(np.where(known, probabilities.argmax(axis=1), 0))
