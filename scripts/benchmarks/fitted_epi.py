"""Plain `solve` on large problems, against known scores. Give names to run only those, and seeds.

`portfolio` and `fixed` played no part in choosing FittedEPI's defaults. The last two are small
enough for `solve` to enumerate, so that agent is asked for by name.
"""

import math
import sys
import time

import gymnasium as gym
import numpy as np
from scipy import optimize, stats
from scipy.linalg import solve_discrete_are

import edp_gym
from edp_gym import Array, Interval, Problem
from edp_gym.agents import FittedEPI
from edp_gym.envs.joint_replenishment import GAMMA
from timing import peak_gigabytes

LINE, POSITIVE, AVERAGE = Interval(-np.inf, np.inf), Interval(0, np.inf), {"average": True}


def saving():
    def step(wealth, spent, rng):
        return (wealth - spent) * math.exp(rng.normal(0.03, 0.1)), math.log(spent)

    problem = Problem(
        step, POSITIVE, POSITIVE, start=10.0, action_bounds=lambda w: (1e-6 * w, 0.999 * w)
    )
    return problem, {"gamma": 0.9}, -6.782


def regulator():
    rng, one, root = np.random.default_rng(0), np.eye(8), 0.95**0.5
    drift, control = rng.normal(size=(8, 8)), 0.5 * one + rng.normal(0, 0.3, (8, 8))
    drift *= 1.05 / np.abs(np.linalg.eigvals(drift)).max()

    def step(x, u, rng):
        return drift @ x + control @ u + rng.normal(0, 0.5, size=8), -(x @ x + 0.5 * (u @ u))

    cost = solve_discrete_are(root * drift, root * control, one, 0.5 * one)
    problem = Problem(step, Array(LINE, 8), Array(Interval(-10, 10), 8), start=np.ones(8))
    return problem, {"gamma": 0.95}, -cost.sum() - 0.25 * 19 * np.trace(cost)


def six_classes():
    rates, arrivals, onward = (
        (1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1.0),
        9 / 140,
        (3, 4, 5, 1, -1, -1),
    )

    def step(jobs, served, rng):
        u, cost = rng.random() * (2 * arrivals + 1.5) - 2 * arrivals, jobs.sum()
        k = served[0] if u < 0.5 else 3 + served[1]
        if u < 0:
            jobs[0 if u < -arrivals else 2] += 1
        elif u - 0.5 * (k > 2) < rates[k] and jobs[k]:
            jobs[k] -= 1
            if onward[k] >= 0:
                jobs[onward[k]] += 1
        return jobs, -cost

    def busy(jobs, served):
        first = jobs[served[0]] > 0 or not jobs[:3].any()
        return first and (jobs[3 + served[1]] > 0 or not jobs[3:].any())

    states = Array(range(10_000), 6)
    return Problem(step, states, [range(3)] * 2, start=[0] * 6, feasible=busy), AVERAGE, -14.28


def twenty_items():
    """Each has a base-stock level of its own."""
    means = np.linspace(2, 40, 20)
    spreads = means**0.5

    def step(stock, order, rng):
        left = stock + order - rng.normal(means, spreads)
        return left, -np.maximum(left, -9 * left).sum()

    problem = Problem(step, Array(LINE, 20), Array(Interval(0, 100), 20), start=np.zeros(20))
    return problem, AVERAGE, -10 * stats.norm.pdf(stats.norm.ppf(0.9)) * spreads.sum()


def portfolio():
    """Over 30 years, with log utility of the final wealth. The best shares never change."""
    drifts, spreads = np.array([0.01, 0.03]), np.array([0.25, 0.4])

    def step(wealth, shares, rng):
        return wealth * (1.02 + shares @ (np.exp(rng.normal(drifts, spreads)) - 1.02)), 0.0

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    first, second = np.exp(drifts[:, None] + spreads[:, None] * nodes) - 1.02

    def loss(x):
        return (
            -weights @ np.log(1.02 + x[0] * first[:, None] + x[1] * second) @ weights / (2 * np.pi)
        )

    best = optimize.minimize(loss, [0.2, 0.2], bounds=[(0, 0.5)] * 2).fun
    problem = Problem(
        step, POSITIVE, Array(Interval(0, 0.5), 2), start=1.0, final_reward=lambda w: math.log(w)
    )
    return problem, {"horizon": 30}, -30 * best


def fixed_cost():
    """Zheng and Federgruen's, with a mean demand of 22."""

    def step(stock, order, rng):
        left = max(stock + order - rng.poisson(22), -300)
        return left, -64 * (order > 0) - max(left, -9 * left)

    problem = Problem(
        step, range(-300, 301), range(200), start=0, action_bounds=lambda x: (0, 300 - x)
    )
    return problem, AVERAGE, -51.6323


def shipped(name, criterion, known, **arguments):
    return lambda: (gym.make(f"edp/{name}-v0", **arguments), criterion, known)


PROBLEMS = {
    "airline": shipped("AirlineNetwork", {"horizon": 200}, 28_381),
    "saving": saving,
    "serial": shipped("SerialSystem", AVERAGE, -47.66),
    "joint": shipped("JointReplenishment", {"gamma": GAMMA}, -20_728),
    "regulator": regulator,
    "six": six_classes,
    "lost": shipped("LostSales", AVERAGE, -4.999, lead_time=10),
    "twenty": twenty_items,
    "portfolio": portfolio,
    "fixed": fixed_cost,
    "crossing": shipped(
        "CrissCross", AVERAGE, -2.8288, arrival_rate=0.6, second_rate=1.0, buffers=30
    ),
}


def run(name, seed):
    env, criterion, known = PROBLEMS[name]()
    began, used = time.perf_counter(), time.process_time()
    if name in ("fixed", "crossing"):
        agent = FittedEPI(env, **criterion, seed=seed).learn()
    else:
        agent = edp_gym.solve(env, **criterion, seed=seed, verbose=False)
    found = agent.certificate
    print(
        f"{name}, seed {seed}: {found.score:.6g} ± {found.margin:.2g}, "
        f"{(found.score - known) / abs(known):+.2%} against {known:.6g}, in "
        f"{time.perf_counter() - began:.0f} s, {time.process_time() - used:.0f} CPU s and "
        f"{peak_gigabytes():.2f} GB",
        *found.reasons[1:],
        sep="\n  ",
        flush=True,
    )


if __name__ == "__main__":
    for name in [word for word in sys.argv if word in PROBLEMS] or PROBLEMS:
        for seed in [int(word) for word in sys.argv if word.isdigit()] or range(3):
            run(name, seed)
