"""A random zero-sum Markov game."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.envs import against
from edp_gym.adapters.to_env.model_env import GameEnv, require_no_rendering
from edp_gym.models.game_model import TabularGame
from edp_gym.models.random_tables import random_transitions


class RandomGame(GameEnv):
    """A random zero-sum game of any size, for player 1.

    ## Spaces
    Observations are ``Discrete(n_states)`` and actions ``Discrete(n_actions)``.

    ## Rewards
    Each state and pair of actions pays player 1 a fixed reward, drawn once from [−1, 1).

    ## Start and end
    The first state is uniform. Episodes never terminate, and are truncated at 200 steps.

    ## Arguments
    - `opponent`: "random", "equilibrium" at the discount `opponent_gamma`, a game agent, or a
      policy, as probabilities (S, B) or an action for each state.
    - `n_states`, `n_actions`, `n_opponent_actions`, `branching`, `instance`: as for the random MDP.
    """

    def __init__(
        self,
        opponent: Any = "random",
        opponent_gamma: float = 0.9,
        n_states: int = 10,
        n_actions: int = 3,
        n_opponent_actions: int = 3,
        branching: int | None = None,
        instance: int = 0,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        s, a = validation.count("n_states", n_states), validation.count("n_actions", n_actions)
        b = validation.count("n_opponent_actions", n_opponent_actions)
        rng = np.random.default_rng(validation.count("instance", instance, minimum=0))
        game = TabularGame(
            random_transitions(s, a * b, branching, rng), rng.uniform(-1, 1, (s, a, b))
        )
        super().__init__(*against(game, opponent, opponent_gamma))
