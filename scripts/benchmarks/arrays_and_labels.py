"""An EVI sweep of a step written with arrays or labels, against the same step in plain numbers."""

import enum

import numpy as np

from edp_gym import Array, Problem
from edp_gym.agents import EVI
from timing import cold, race, verdict

MEANS, HOLDING = np.array([0.8, 1.5, 0.4]), np.array([1.0, 2.0, 0.5])


def joint_replenishment():
    def arrays(stock, order, rng):
        net = stock + order - rng.poisson(MEANS)
        left, lost = np.maximum(net, 0), np.maximum(-net, 0).sum()
        return left, -(4 * order.any() + HOLDING @ left + 6 * lost), {"lost": lost}

    def scalars(stock, order, rng):
        a = stock[0] + order[0] - rng.poisson(0.8)
        b = stock[1] + order[1] - rng.poisson(1.5)
        c = stock[2] + order[2] - rng.poisson(0.4)
        left, lost = (max(a, 0), max(b, 0), max(c, 0)), max(-a, 0) + max(-b, 0) + max(-c, 0)
        ordered = order[0] > 0 or order[1] > 0 or order[2] > 0
        return left, -(4 * ordered + 1.0 * left[0] + 2.0 * left[1] + 0.5 * left[2] + 6 * lost)

    def bounds(stock):
        return 0, (14 - stock[0], 14 - stock[1], 14 - stock[2])

    return (
        Problem(arrays, Array(range(15), 3), Array(range(3), 3), action_bounds=bounds),
        Problem(scalars, [range(15)] * 3, [range(3)] * 3, action_bounds=bounds),
    )


def pipeline():
    def arrays(state, order, rng):
        demand = rng.poisson(4)
        left = max(state[0] - demand, 0)
        following = np.concatenate([state[1:], [order]])
        following[0] = min(following[0] + left, 11)
        return following, -left - 4 * max(demand - state[0], 0)

    def scalars(state, order, rng):
        demand = rng.poisson(4)
        left = max(state[0] - demand, 0)
        following = min(state[1] + left, 11), state[2], state[3], order
        return following, -left - 4 * max(demand - state[0], 0)

    return Problem(arrays, Array(range(12), 4), range(8)), Problem(
        scalars, [range(12)] * 4, range(8)
    )


def ageing():
    def arrays(stock, order, rng):
        kept = np.where(rng.random(4) < 0.2, stock // 2, stock)
        kept[:-1] = kept[1:]
        kept[-1] = order
        return np.clip(np.roll(kept, 1), 0, 9), -(kept > 5).sum() - kept.max()

    def scalars(stock, order, rng):
        rng.random()
        b = stock[1] // 2 if rng.random() < 0.2 else stock[1]
        c = stock[2] // 2 if rng.random() < 0.2 else stock[2]
        d = stock[3] // 2 if rng.random() < 0.2 else stock[3]
        following = min(order, 9), min(b, 9), min(c, 9), min(d, 9)
        return following, -((b > 5) + (c > 5) + (d > 5) + (order > 5)) - max(b, c, d, order)

    return Problem(arrays, Array(range(10), 4), range(8)), Problem(
        scalars, [range(10)] * 4, range(8)
    )


def maintenance(conditions, choices):
    good, worn, broken = conditions
    _, repair, replace = choices
    costs = dict(zip(choices, (0.0, 3.0, 8.0), strict=True))

    def step(state, action, rng):
        condition, age, spares = state
        fails = rng.random() < age / 400
        if action == replace:
            return (good, 0, max(spares - 1, 0)), -costs[action]
        if action == repair and condition != broken:
            condition = good
        elif fails:
            condition = worn if condition == good else broken
        return (condition, min(age + 1, 199), spares), 5.0 * (condition != broken) - costs[action]

    return Problem(step, [conditions, range(200), range(100)], choices)


def strings():
    named = maintenance(["good", "worn", "broken"], ["run", "repair", "replace"])
    return named, maintenance(range(3), range(3))


def enums():
    kinds = enum.Enum("Condition", "GOOD WORN BROKEN"), enum.Enum("Choice", "RUN REPAIR REPLACE")
    return maintenance(*kinds), maintenance(range(3), range(3))


def sweeps(build, at_most):
    print(build.__name__.replace("_", " ").capitalize())
    agents = {
        name: EVI(problem, gamma=0.5, n=20, seed=0)
        for name, problem in zip(("natural", "plain"), build(), strict=True)
    }
    for name, agent in agents.items():
        cold(name, lambda agent=agent: agent.learn(iterations=8))
    np.testing.assert_allclose(*(agent.values for agent in agents.values()), rtol=1e-9)
    t = race({name: agent._iterate for name, agent in agents.items()}, repeats=9, stint=0.1)
    verdict(f"a sweep of {1e3 * t['natural']:.3g} ms", t["natural"] / t["plain"], at_most=at_most)


if __name__ == "__main__":
    for build in (joint_replenishment, pipeline, ageing):
        sweeps(build, 2)
    for build in (strings, enums):
        sweeps(build, 1.1)
