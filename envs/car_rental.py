"""Jack's car rental: Sutton and Barto, *Reinforcement Learning*, example 4.2."""

import numpy as np
from gymnasium.spaces import MultiDiscrete
from scipy.stats import poisson

from edp_gym.adapters.to_env.model_env import ModelEnv, require_no_rendering
from edp_gym.aliases import Floats
from edp_gym.models.simulator import Simulator

CAPACITY, MOST_MOVED = 20, 5
RENT, MOVING_COST = 10.0, 2.0
REQUESTS, RETURNS = (3, 4), (3, 2)
SIZES = CAPACITY + 1


def step(state: int, action: int, w: Floats) -> tuple[int, float, bool]:
    """Simulate one day. `w` holds the requests at the two sites, then the returns."""
    moved = action - MOST_MOVED
    first = min(state // SIZES - moved, CAPACITY)
    second = min(state % SIZES + moved, CAPACITY)
    rented_first, rented_second = min(first, int(w[0])), min(second, int(w[1]))
    first = min(first - rented_first + int(w[2]), CAPACITY)
    second = min(second - rented_second + int(w[3]), CAPACITY)
    reward = RENT * (rented_first + rented_second) - MOVING_COST * abs(moved)
    return first * SIZES + second, reward, False


class CarRental(ModelEnv):
    """Move cars between two sites overnight, to meet the next day's requests.

    ## Spaces
    The observation is the number of cars at each site, 0 to 20. Action `a` in ``Discrete(11)``
    moves a − 5 cars from the first site to the second. It is feasible if the cars are there.
    Cars beyond 20 at a site leave the business.

    ## Rewards
    10 for each rental, less 2 for each car moved. Requests are Poisson with means 3 and 4.
    Returns come after them, and are Poisson with means 3 and 2.

    ## Start and end
    Each site starts with 10 cars. Episodes never terminate, and are truncated at 200 steps.
    """

    def __init__(self, render_mode: None = None) -> None:
        require_no_rendering(render_mode)
        first, second = np.divmod(np.arange(SIZES**2)[:, None], SIZES)
        moves = np.arange(-MOST_MOVED, MOST_MOVED + 1)
        model = Simulator(
            step,
            n_states=SIZES**2,
            n_actions=len(moves),
            noise=[poisson(mean) for mean in REQUESTS + RETURNS],
            feasible=(moves <= first) & (-moves <= second),
            reward_range=(-MOVING_COST * MOST_MOVED, RENT * 2 * CAPACITY),
            start=10 * SIZES + 10,
            observation_space=MultiDiscrete([SIZES, SIZES]),
        )
        super().__init__(model)
