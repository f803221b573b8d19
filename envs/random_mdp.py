"""The generic MDP of the paper's numerical experiments."""

import numpy as np

from edp_gym import validation
from edp_gym.adapters.to_env.model_env import ModelEnv, require_no_rendering
from edp_gym.models.random_tables import random_transitions
from edp_gym.models.tabular import TabularMDP


class RandomMDP(ModelEnv):
    """A random MDP of any size.

    ## Spaces
    Observations are ``Discrete(n_states)`` and actions ``Discrete(n_actions)``.

    ## Rewards
    Each state-action pair pays a fixed reward, drawn once from [0, 1).

    ## Start and end
    The first state is uniform. Episodes never terminate, and are truncated at 200 steps.

    ## Arguments
    - `n_states`, `n_actions`: the paper's 10 and 5 by default.
    - `branching`: how many states can follow a pair. By default all of them, up to 100.
    - `instance`: the seed of the problem, as distinct from the seed of an episode.
    """

    def __init__(
        self,
        n_states: int = 10,
        n_actions: int = 5,
        branching: int | None = None,
        instance: int = 0,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        shape = validation.count("n_states", n_states), validation.count("n_actions", n_actions)
        rng = np.random.default_rng(validation.count("instance", instance, minimum=0))
        transitions = random_transitions(*shape, branching, rng)
        super().__init__(TabularMDP(transitions, rng.random(shape)))
