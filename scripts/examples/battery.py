"""A battery buys and sells at a price that drifts back to 50. A tenth of what it sells is lost."""

import math

from edp_gym import Interval, Problem, solve


def step(state, buy, rng):
    price = 50 + 0.9 * (state.price - 50) + rng.normal(0, 5)
    return (state.charge + buy, price), -buy * state.price * (0.9 if buy < 0 else 1.0)


problem = Problem(
    step,
    states={"charge": range(11), "price": Interval(-math.inf, math.inf)},
    actions=range(-2, 3),
    start=(0, 50.0),
    feasible=lambda state, buy: 0 <= state.charge + buy <= 10,
)

if __name__ == "__main__":
    agent = solve(problem, gamma=0.98)
    agent.plot().savefig("battery.png")
