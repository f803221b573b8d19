"""An airline sets a fare each day, for the 60 days before a flight of 120 seats."""

import math

from edp_gym import Problem, solve


def step(state, fare, rng):
    sold = min(rng.poisson(8 * math.exp(-fare / 150)), state.seats)
    return (state.seats - sold,), fare * sold


problem = Problem(step, {"seats": range(121)}, actions=range(50, 401, 10), start=(120,))

if __name__ == "__main__":
    agent = solve(problem, horizon=60)
    agent.plot().savefig("airline_seats.png")
