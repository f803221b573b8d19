"""A game as a Gymnasium env for player 1, against a fixed opponent."""

from edp_gym.aliases import Floats
from edp_gym.models.fixed_opponent import FixedOpponent
from edp_gym.models.game import Game
from edp_gym.to_env.model_env import ModelEnv


class GameEnv(ModelEnv):
    """A game as an env for player 1. `strategy` holds player 2's probabilities, (S, B)."""

    def __init__(self, game: Game, strategy: Floats, max_episode_steps: int | None = None) -> None:
        self.game = game
        super().__init__(FixedOpponent(game, strategy), max_episode_steps)
