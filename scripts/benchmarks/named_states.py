"""What names cost: a `Problem` against the same problem packed by hand into a `Simulator`."""

import multiprocessing
import time

import gymnasium as gym
import numpy as np
from scipy.stats import poisson, rv_discrete

import edp_gym
from edp_gym import Problem, Simulator
from edp_gym.agents import EVI
from timing import cold, peak_gigabytes, race, verdict


def lost_sales():
    def named(state, order, rng):
        demand = rng.poisson(5)
        left = max(state.stock - demand, 0)
        cost = left + 9 * max(demand - state.stock, 0)
        return (min(left + state.due[0], 39), (*state.due[1:], order)), -cost

    def packed(state, order, w):
        demand, (stock, due) = int(w[0]), divmod(state, 9**4)
        left, (arriving, later) = max(stock - demand, 0), divmod(due, 9**3)
        cost = left + 9 * max(demand - stock, 0)
        return min(left + arriving, 39) * 9**4 + later * 9 + order, -1.0 * cost, False

    problem = Problem(named, {"stock": range(40), "due": [range(9)] * 4}, range(9))
    return problem, Simulator(packed, n_states=40 * 9**4, n_actions=9, noise=poisson(5))


def criss_cross():
    def packed(state, serve, w):
        x1, x2, x3, event = state // 51**2, state // 51 % 51, state % 51, int(w[0])
        jobs = x1 + x2 + x3
        if event == 0:
            x1 = min(x1 + 1, 50)
        elif event == 1:
            x3 = min(x3 + 1, 50)
        elif event == 2:
            x2 = max(x2 - 1, 0)
        elif serve == 1 and x1 > 0 and x2 < 50:
            x1, x2 = x1 - 1, x2 + 1
        elif serve == 2 and x3 > 0:
            x3 -= 1
        return (x1 * 51 + x2) * 51 + x3, -1.0 * jobs, False

    events = rv_discrete(values=(range(4), np.array([0.6, 0.6, 1, 2]) / 4.2))
    env = gym.make("edp/CrissCross-v0", arrival_rate=0.6, second_rate=1, buffers=50)
    return env, Simulator(packed, n_states=51**3, n_actions=3, noise=events)


def perishable(demand=lambda rng: round(rng.gamma(4))):
    def named(stock, order, rng):
        wanted = demand(rng)
        e, d, c, b, a = stock
        lost, waste = max(wanted - sum(stock), 0), max(a - wanted, 0)
        b = min(b, max(a + b - wanted, 0))
        c = min(c, max(sum(stock[2:]) - wanted, 0))
        d = min(d, max(sum(stock[1:]) - wanted, 0))
        e = min(e, max(sum(stock) - wanted, 0))
        return (order, e, d, c, b), -(3 * order + 5 * lost + 7 * waste + b + c + d + e)

    problem = Problem(named, [range(11)] * 5, range(11))
    return problem, gym.make("edp/PerishableInventory-v0", life=5, issue="fifo")


def perishable_from_listed_chances():
    distribution = gym.make("edp/PerishableInventory-v0").unwrapped.model.distribution.full_support
    chances = np.bincount(distribution.points[:, 0].astype(int), distribution.weights)
    return perishable(lambda rng: rng.choice(len(chances), p=chances))


def car_rental():
    def named(cars, action, rng):
        moved = action - 5
        first, second = min(cars[0] - moved, 20), min(cars[1] + moved, 20)
        rented = min(first, rng.poisson(3)), min(second, rng.poisson(4))
        first = min(first - rented[0] + rng.poisson(3), 20)
        second = min(second - rented[1] + rng.poisson(2), 20)
        return (first, second), 10 * sum(rented) - 2 * abs(moved)

    def feasible(cars, action):
        return -cars[1] <= action - 5 <= cars[0]

    problem = Problem(named, [range(21)] * 2, range(11), feasible=feasible)
    return problem, gym.make("edp/CarRental-v0")


def sweeps(build):
    print(build.__name__.replace("_", " ").capitalize())
    problem, simulator = build()
    for n, noise in ((10, "stratified"), (100, "iid")):
        agents = {
            name: EVI(env, gamma=0.5, n=n, noise=noise, seed=0)
            for name, env in (("Problem", problem), ("Simulator", simulator))
        }
        for name, agent in agents.items():
            cold(name, lambda agent=agent: agent.learn(iterations=8))
        np.testing.assert_allclose(*(agent.values.mean() for agent in agents.values()), rtol=0.25)
        t = race({name: agent._iterate for name, agent in agents.items()}, repeats=15, stint=0.1)
        what = f"{agent.model.n_states:,} states, n = {n} {noise}, {1e3 * t['Problem']:.3g} ms"
        verdict(what, t["Problem"] / t["Simulator"], at_most=1.5)


def reach():
    began = time.perf_counter()
    model = edp_gym.as_model(gym.make("edp/LostSales-v0", lead_time=6, penalty=19))
    print(f"Finding {model.n_states:,} reachable states: {time.perf_counter() - began:.3g} s, cold")
    verdict("peak memory of the process", peak_gigabytes(), at_most=1, unit=" GB")


if __name__ == "__main__":
    alone = multiprocessing.get_context("spawn").Process(target=reach)
    alone.start()
    alone.join()
    for build in (lost_sales, criss_cross, perishable, perishable_from_listed_chances, car_rental):
        sweeps(build)
