"""Problems as a modeller would write them. Each gives what `solve` takes, and its keywords.

Run as a program, it solves the one that is named, with its step edited by the given number.
"""

import inspect
import math
import sys

import numpy as np

from edp_gym import Array, Problem, Simulator, solve

EDIT = 0  # each step has this as a literal, by the time that it runs


def bus_engine(replacement=10.0):
    wear = np.array([0.35, 0.6, 0.05])

    def step(mileage, replace, rng):
        mileage = 0 if replace else mileage
        cost = replacement * replace + 0.003 * mileage
        return min(mileage + rng.choice(3, p=wear), 89), EDIT - cost

    return Problem(step, range(90), range(2)), {"gamma": 0.9999}


def inventory():
    def step(stock, order, rng):
        left = min(stock + order, 999) - rng.poisson(8)
        return max(left, 0), EDIT - (5 * (order > 0) + 0.1 * max(left, 0) + 4 * max(-left, 0))

    return Problem(step, range(1000), range(20)), {"gamma": 0.99}


def two_queues():
    def step(queues, route, rng):
        (first, second), u = queues, rng.random()
        if u < 0.45:
            first, second = min(first + (route == 0), 99), min(second + route, 99)
        elif u < 0.75:
            first = max(first - 1, 0)
        else:
            second = max(second - 1, 0)
        return (first, second), EDIT - queues[0] - 1.5 * queues[1]

    return Problem(step, [range(100)] * 2, range(2)), {"gamma": 0.99}


def airline():
    legs = np.vstack(
        [np.eye(4, dtype=int), [[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]]]
    )
    fares, shares = np.array([100, 120, 90, 110, 170, 180, 190, 200.0]), np.full(8, 1 / 8)

    def step(state, accept, rng):
        seats = state.seats - accept * legs[state.trip]
        return (seats, rng.choice(8, p=shares)), EDIT + accept * fares[state.trip]

    def feasible(state, accept):
        return (state.seats >= accept * legs[state.trip]).all()

    def start(rng):
        return np.full(4, 7), rng.choice(8, p=shares)

    states = {"seats": Array(range(8), 4), "trip": range(8)}
    return Problem(step, states, range(2), feasible=feasible, start=start), {"horizon": 40}


def ward():
    def step(state, admit, rng):
        staying = rng.binomial(state.beds, 0.8) + admit
        waiting = min(state.waiting - admit + rng.poisson(2), 29)
        return (staying, waiting), EDIT - state.waiting - 0.02 * state.beds**2

    def bounds(state):
        return 0, min(state.waiting, 39 - state.beds)

    states = {"beds": range(40), "waiting": range(30)}
    return Problem(step, states, range(6), action_bounds=bounds), {"average": True}


def battery():
    prices = [10, 20, 30, 45, 70]

    def step(state, flow, rng):
        move = rng.choice([-1, 0, 1], p=[0.2, 0.6, 0.2])
        price = prices[state.regime] * (1 + 0.3 * math.sin(state.hour * math.pi / 12))
        following = state.charge + flow, min(max(state.regime + move, 0), 4), (state.hour + 1) % 24
        return following, EDIT - price * flow * (1.1 if flow > 0 else 0.9)

    def feasible(state, flow):
        return 0 <= state.charge + flow < 200

    states = {"charge": range(200), "regime": range(5), "hour": range(24)}
    return Problem(step, states, range(-5, 6), feasible=feasible), {"gamma": 0.999}


def machines():
    def step(wear, repaired, rng):
        wear = wear.copy()
        if repaired < 5:
            wear[repaired] = 0
        worn = np.minimum(wear + (rng.random(5) < 0.1), 7)
        return worn, EDIT - (wear**2).sum() - 30 * (repaired < 5)

    return Problem(step, Array(range(8), 5), range(6)), {"gamma": 0.95}


def maze():
    moves = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}

    def step(cell, way, rng):
        dx, dy = moves[way] if rng.random() < 0.8 else (0, 0)
        x, y = min(max(cell[0] + dx, 0), 299), min(max(cell[1] + dy, 0), 299)
        if x % 50 == 25 and y % 100 > 10:
            x, y = cell
        return (x, y), EDIT - 1, (x, y) == (299, 299)

    return Problem(step, [range(300)] * 2, list(moves), start=(0, 0)), {"gamma": 0.999}


def reservoir():
    from scipy.stats import binom

    def step(level, release, w):
        used = min(level, 10 * release)
        return min(level - used + 10 * int(w[0]), 4999), EDIT + math.sqrt(used), False

    return Simulator(step, 5000, 25, noise=binom(20, 0.4)), {"gamma": 0.99}


def pricing():
    def step(stock, price, rng):
        sold = min(stock, rng.poisson(12 * math.exp(-price / 15)))
        return stock - sold, EDIT + price * sold, sold == stock

    prices = np.arange(5.0, 50.0, 2.5)
    return Problem(step, range(1, 2001), prices, start=2000), {"horizon": 365}


def savings():
    def step(state, spent, rng):
        employed = rng.random() < (0.95 if state.employed else 0.3)
        wealth = min(round(1.01 * (state.wealth - spent)) + (12 if employed else 3), 2999)
        return (wealth, employed), EDIT + math.log(spent)

    states = {"wealth": range(1, 3000), "employed": bool}
    problem = Problem(
        step, states, range(1, 41), feasible=lambda state, spent: spent <= state.wealth
    )
    return problem, {"gamma": 0.98}


def bandit():
    def step(counts, arm, rng):
        wins, losses = counts[2 * arm], counts[2 * arm + 1]
        won = rng.random() < (wins + 1) / (wins + losses + 2)
        counts = list(counts)
        counts[2 * arm + (not won)] += 1
        return tuple(counts), EDIT + won, sum(counts) == 30

    return Problem(step, [range(31)] * 4, range(2), start=(0, 0, 0, 0)), {"gamma": 1}


TUNED_ON = [inventory, two_queues, airline, ward, battery, machines, maze, reservoir]
HELD_OUT = [pricing, savings, bandit]

if __name__ == "__main__":
    name, edit = sys.argv[1:]
    exec(inspect.getsource(globals()[name]).replace("EDIT", edit))
    problem, keywords = globals()[name]()
    print(len(solve(problem, verbose=False, **keywords).values))
