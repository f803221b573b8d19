"""`solve` on large problems, against known scores. Give names to run only those, and seeds.

`small` and `brief` ask for 1.2 million samples or 20 seconds in place of the defaults. `again`
changes a cost and uses `start_from`. `fixed` and `crossing` are small enough for `solve` to
enumerate, so `FittedEPI` is asked for by name.
"""

import math
import sys
import time
import warnings

import gymnasium as gym
import numpy as np
from scipy import optimize, stats
from scipy.linalg import solve_discrete_are
from weakly_coupled import as_one_problem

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


def knapsack(criterion):
    """300 offers for three bins. Dynamic programming on the pooled bins gives a rule's 1,191."""

    def step(state, place, rng):
        fits = place > 0 and state.room[place - 1] >= state.size
        state.room[place - 1] -= fits * state.size
        offer = rng.integers(1, 9), rng.integers(1, 21)
        return (min(state.t + 1, 299), state.room, *offer), 1.0 * fits * state.worth, state.t == 299

    def start(rng):
        return 0, np.full(3, 60), rng.integers(1, 9), rng.integers(1, 21)

    states = {"t": range(300), "room": Array(range(61), 3)}
    states |= {"size": range(1, 9), "worth": range(1, 21)}
    return lambda: (Problem(step, states, range(4), start=start), criterion, 1191)


def hydro():
    """Four reservoirs and a thermal plant meet each month's demand. SDDP's bound is 12,797."""
    months, capacities = np.arange(12), np.array([200.0, 120, 160, 80])
    demands, yields = 170 + 30 * np.cos(np.pi * (months - 7) / 6), np.array([1.2, 0.8, 1, 0.5, 1])
    shocks = 0.45 * np.random.default_rng(0).normal(size=(12, 8, 1)) - 0.12
    shocks = shocks + 0.2 * np.random.default_rng(1).normal(size=(12, 8, 4))
    seasons = 1 + 0.8 * np.cos(np.pi * (months - 2) / 6)
    inflows, worth = np.exp(shocks) * seasons[:, None, None] * [22, 8, 18, 5], [2.5, 1.3, 1.5, 0.5]
    prices, worth = np.array([20.0, 30, 70, 680]), 45 * np.array(worth)

    def step(state, action, rng):
        out = action.release
        arriving = np.array([0, out[0], 0, out[1] + out[2]]) + inflows[state.month, rng.integers(8)]
        cost = prices @ np.maximum(action.thermal - 30.0 * np.arange(4), 0)
        return (state.month + 1, np.minimum(state.volume - out + arriving, capacities)), -cost

    turbines = Array([Interval(0, most) for most in (45, 60, 40, 110)])
    problem = Problem(
        step,
        {"month": range(13), "volume": Array([Interval(0, most) for most in capacities])},
        {"release": turbines, "thermal": Interval(0, 200)},
        start=(0, capacities / 2),
        action_bounds=lambda state: (0, (state.volume, 200.0)),
        action_constraints=lambda state: (yields, demands[state.month], demands[state.month]),
        final_reward=lambda state: worth @ state.volume,
    )
    return problem, {"horizon": 12}, -12_797


def wind_farm():
    """A battery behind a cable, for a week. On a fine grid, the optimum is 179,647."""
    hours = np.arange(24)
    peaks = (18, 8, 2.5), (35, 19, 2.5), (-15, 3, 3)
    prices = 50 + sum(top * np.exp(-(((hours - at) / width) ** 2)) for top, at, width in peaks)

    def step(state, power, rng):
        sold = min(40 / (1 + math.exp(-state.wind)) + power, 25)
        charge = state.charge - max(power / 0.93, power * 0.93)
        price, wind = rng.normal(0.85 * state.price, 6), rng.normal(0.92 * state.wind, 0.5)
        income = (prices[state.hour] + state.price) * sold - 2 * abs(power)
        return ((state.hour + 1) % 24, charge, price, wind), income

    def bounds(state):
        return (state.charge - 40) / 0.93, state.charge * 0.93

    states = {"hour": range(24), "charge": Interval(0, 40), "price": LINE, "wind": LINE}
    problem = Problem(step, states, Interval(-10, 10), start=(0, 20, 0, 0), action_bounds=bounds)
    return problem, {"horizon": 168}, 179_647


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
    "knapsack": knapsack({"gamma": 1}),
    "timed": knapsack({"horizon": 300}),
    "fleet": lambda: (as_one_problem(12), AVERAGE, -215.9),  # that of the index policy
    "hydro": hydro,
    "wind": wind_farm,
    "fixed": fixed_cost,
    "crossing": shipped(
        "CrissCross", AVERAGE, -2.8288, arrival_rate=0.6, second_rate=1.0, buffers=30
    ),
}


BUDGETS = {"small": {"max_samples": 1_200_000}, "brief": {"max_seconds": 20}}


def timed_solve(label, env, criterion, known, seed, **more):
    began, used = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if label in ("fixed", "crossing"):
            agent = FittedEPI(env, **criterion, seed=seed).learn()
        else:
            agent = edp_gym.solve(env, **criterion, seed=seed, verbose=False, **more)
        found = agent.certificate
    work = (
        f"{time.perf_counter() - began:.0f} s, {time.process_time() - used:.0f} CPU s, "
        f"{agent.samples / 1e6:.2f} + {found.samples / 1e6:.2f} million samples, "
        f"{peak_gigabytes():.2f} GB"
    )
    score, margin = found.score, found.margin
    if label == "six":
        gains = long_run_costs(highest_first) - long_run_costs(agent.actions_at)
        score, margin = known + gains.mean(), 2 * gains.std() / len(gains) ** 0.5
    elif more:  # its own certificate has had little to spend
        with warnings.catch_warnings(action="ignore"):
            found = edp_gym.certify(env, agent, seed=0, max_samples=5_000_000)
        score, margin = found.score, found.margin
    print(
        f"{label}, seed {seed}, {list(more)}: {score:.6g} ± {margin:.2g}, "
        f"{(score - known) / abs(known):+.2%} against {known:.6g}, in {work}",
        *(str(warning.message)[:80] for warning in caught),
        sep="\n  ",
        flush=True,
    )
    return agent


def highest_first(jobs):
    return 2 - (jobs.reshape(-1, 2, 3)[..., ::-1] > 0).argmax(axis=2)


def long_run_costs(policy, paths=1000, steps=40_000):
    """For the six classes, which mix too slowly for a certificate."""
    rng, jobs, costs = np.random.default_rng(0), np.zeros((paths, 6), int), np.zeros(paths)
    rates, onward = np.array([1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1]), np.array([3, 4, 5, 1, 6, 6])
    served, changed, arrivals = np.zeros((paths, 2), int), np.arange(paths), 9 / 140
    for t in range(steps):
        if len(changed):
            served[changed] = policy(jobs[changed]) + np.array([0, 3])
        u = rng.random(paths) * (2 * arrivals + 1.5) - 2 * arrivals
        k = np.where(u < 0.5, *served.T)
        done = (u >= 0) & (u - 0.5 * (k > 2) < rates[k]) & (jobs[np.arange(paths), k] > 0)
        joins = np.where(done, onward[k], np.select([u < -arrivals, u < 0], [0, 2], 6))
        jobs[done, k[done]] -= 1
        jobs[joins < 6, joins[joins < 6]] += 1
        changed, costs = np.flatnonzero(done | (u < 0)), costs + (4 * t >= steps) * jobs.sum(axis=1)
    return costs / (0.75 * steps)


def again(seed):
    """The serial system with unbounded stocks, before and after backorders become twice as dear."""

    def serial(penalty):
        def step(state, order, rng):
            store = state.store + order[0] - rng.normal(5, 1)
            depot, plant = state.depot + order[1] - order[0], state.plant + state.sent - order[1]
            cost = max(7 * store, -penalty * store) + 4 * depot + 2 * plant
            return (store, depot, plant, order[2]), -cost

        def bounds(state):
            return 0, (state.depot, state.plant, 30.0)

        states = {"store": LINE, "depot": POSITIVE, "plant": POSITIVE, "sent": Interval(0, 30)}
        orders = Array(Interval(0, 30), 3)
        return Problem(step, states, orders, start=(5, 5, 5, 5), action_bounds=bounds)

    first = timed_solve("unbounded", serial(37.12), AVERAGE, -47.66, seed)
    paths = edp_gym.simulate(serial(37.12), first, steps=10_000, paths=200, seed=0)
    costs = -paths.groupby("path").reward.mean()
    print(f"  over 10,000 steps, paths cost {costs.mean():.4g}, and {costs.max():.4g} at most")
    cold = timed_solve("dearer", serial(74.24), AVERAGE, first.certificate.score, seed)
    timed_solve("dearer", serial(74.24), AVERAGE, cold.certificate.score, seed, start_from=first)


if __name__ == "__main__":
    budgets = [budget for word, budget in BUDGETS.items() if word in sys.argv] or [{}]
    names = [*PROBLEMS, "again"]
    for name in [word for word in sys.argv if word in names] or names:
        for seed in [int(word) for word in sys.argv if word.isdigit()] or range(3):
            for budget in budgets:
                again(seed) if name == "again" else timed_solve(
                    name, *PROBLEMS[name](), seed, **budget
                )
