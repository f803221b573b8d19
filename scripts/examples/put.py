"""When to exercise a put with 50 dates (Longstaff and Schwartz, 2001). It is worth 4.4778."""

import math

from edp_gym import Interval, Problem, solve

STRIKE, RATE, VOLATILITY, DATES = 40.0, 0.06, 0.2, 50
DRIFT, SPREAD = (RATE - VOLATILITY**2 / 2) / DATES, VOLATILITY / math.sqrt(DATES)


def step(state, exercise, rng):
    if exercise or state.t == DATES:
        return state, math.exp(-RATE * state.t / DATES) * max(STRIKE - state.price, 0.0), True
    return (state.t + 1, state.price * rng.lognormal(DRIFT, SPREAD)), 0.0, False


states = {"t": range(DATES + 1), "price": Interval(0, math.inf)}
problem = Problem(
    step,
    states,
    actions=range(2),
    start=(0, 36.0),
    feasible=lambda state, exercise: not exercise or state.price < STRIKE,
)

if __name__ == "__main__":
    agent = solve(problem, gamma=1)
    agent.plot().savefig("put.png")
