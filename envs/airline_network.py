"""Revenue management on a hub with four spokes (Topaloglu, 2009)."""

from typing import Any

import numpy as np

from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.domains import Array

PERIODS, SEATS = 200, np.array([23, 32, 20, 27, 33, 31, 22, 15])
# For each trip: its origin and destination, its low fare, its share of requests, and the period
# from which high fares are asked for. The hub is 0.
TRIPS = np.array(
    [
        (0, 1, 24, 0.09960, 131.30),
        (0, 2, 34, 0.04176, 111.61),
        (0, 3, 67, 0.03092, 116.92),
        (0, 4, 62, 0.01219, 125.74),
        (1, 0, 24, 0.06939, 105.24),
        (1, 2, 53, 0.03977, 104.67),
        (1, 3, 47, 0.07308, 126.89),
        (1, 4, 56, 0.00053, 117.47),
        (2, 0, 34, 0.07823, 104.74),
        (2, 1, 53, 0.05066, 118.19),
        (2, 3, 82, 0.06068, 106.84),
        (2, 4, 96, 0.06555, 106.17),
        (3, 0, 67, 0.00112, 105.38),
        (3, 1, 47, 0.01872, 118.05),
        (3, 2, 82, 0.10240, 108.20),
        (3, 4, 93, 0.04149, 107.27),
        (4, 0, 62, 0.04543, 107.79),
        (4, 1, 56, 0.09358, 101.28),
        (4, 2, 96, 0.06229, 121.88),
        (4, 3, 93, 0.01260, 121.79),
    ]
)
ORIGINS, DESTINATIONS, FARES, SHARES, ONSETS = TRIPS.T.copy()
SHARES /= SHARES.sum()
LEGS = np.hstack([ORIGINS[:, None] == [1, 2, 3, 4], DESTINATIONS[:, None] == [1, 2, 3, 4]]) * 1


def request(period: int, rng: Any) -> Any:
    trip = rng.choice(len(SHARES), p=SHARES)
    late = max(period - ONSETS[trip], 0) / (PERIODS - ONSETS[trip])
    return trip, rng.random() < late / (late + (PERIODS - period) / PERIODS)


def step(state: Any, accept: int, rng: Any) -> Any:
    fare = FARES[state.trip] * (8 if state.high else 1)
    trip, high = request(state.period + 1, rng)
    seats = state.seats - accept * LEGS[state.trip]
    return (seats, trip, high, state.period + 1), accept * fare, state.period + 1 == PERIODS


def feasible(state: Any, accept: int) -> Any:
    return (state.seats >= accept * LEGS[state.trip]).all()


def start(rng: Any) -> Any:
    return (SEATS, *request(0, rng), 0)


STATES = {
    "seats": Array([range(seats + 1) for seats in SEATS]),
    "trip": range(len(TRIPS)),
    "high": bool,
    "period": range(PERIODS),
}


class AirlineNetwork(ProblemEnv):
    """Accept or refuse each request for a trip, which takes a seat on one leg or on two.

    ## Spaces
    The observation is the `seats` left on the four legs into the hub and the four out of it, the
    `trip` asked for, whether at the `high` fare, and the `period`. The action is 1 to accept.

    ## Rewards
    The fare. A high one is eight times the low, and comes late. Use ``horizon=200``. The published
    Lagrangian policy earns 28,381, and none can earn over 29,413.

    ## Start and end
    All seats start free, and the episode terminates after 200 requests.

    ## Arguments
    None.
    """

    def __init__(self, render_mode: None = None) -> None:
        require_no_rendering(render_mode)
        super().__init__(Problem(step, STATES, range(2), start=start, feasible=feasible))
