"""How often the bounds from the start miss, where the answers are known."""

import warnings

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym import Interval, Problem
from edp_gym.adapters.task import Task
from edp_gym.agents import FittedEVI, ModifiedPolicyIteration
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.evaluation.certificates.start_bounds import bounds_at_start

DELTA, SEEDS, SAMPLES = 0.05, 200, 500_000


def seats():
    def step(left, fare, rng):
        sold = int(rng.random() < np.exp(-fare / 4))
        return left - sold, fare * sold, left == sold

    return Problem(step, range(1, 6), range(2, 12, 2), start=5)


def rare_loss(reward_range=None):
    """The normal approximation's worst case: one path in 2,000 loses 1,000."""

    def step(t, action, rng):
        return t, 1 - 1000.0 * (rng.random() < 5e-5)

    return Problem(step, range(1), range(1), start=0, reward_range=reward_range)


def one_action(step, start=0.0):
    """A continuous state, so that nothing is enumerated."""
    return Problem(step, Interval(0, np.inf), range(1), start=start)


def claim(sigma):
    return one_action(lambda s, a, rng: (0.0, -rng.lognormal(0, sigma), True))


def loan():
    """Borrow about 10⁶, and then pay about 111,200 in every step: −800 at γ = 0.9."""
    return one_action(lambda s, a, rng: (1.0, rng.normal(-111_200 if s else 1e6, 1000)))


def queue(load):
    """M/M/1, uniformised, from empty. Its mean length is load / (1 − load)."""
    arrival = load / (1 + load)
    return one_action(lambda s, a, rng: (s + 1 if rng.random() < arrival else max(s - 1, 0.0), -s))


def coin(chance):
    """With few paths, all of them often win."""
    return one_action(lambda s, a, rng: (0.0, float(rng.random() < chance), True))


def two_kinds():
    """A machine is fast or slow for ever. Its cost per hour is 10 or 1."""

    def step(kind, action, rng):
        return kind, -10.0, {"hours": rng.exponential(1.0 + 9 * kind)}

    return Problem(step, range(2), range(1), duration="hours")


def late_optimum():
    """Research succeeds after 2,000 steps on average, and then doubles the gain to 2."""

    def step(firm, research, rng):
        is_found, market = rng.random() < 1 / 2000, rng.uniform(0.5, 1.5)
        patent = 1 if firm.patent or (research and is_found) else 0
        return (patent, market), firm.market * (1 + firm.patent) - 0.6 * research

    return Problem(
        step, {"patent": range(2), "market": Interval(0.5, 1.5)}, range(2), start=(0, 1.0)
    )


def cover_late_optimum(seeds=10):
    firm = late_optimum()
    values = FittedEVI(firm, average=True, seed=0).learn(iterations=3)
    asked = {"average": True, "values": values, "max_samples": 3 * 10**7}
    upper = np.array(
        [
            edp_gym.certify(firm, lambda s: 0, seed=seed, **asked).at_start[1]
            for seed in range(seeds)
        ]
    )
    print(
        f"An optimum that settles late: of {seeds}, {(upper < 2).sum()} upper bounds miss, and "
        f"{np.isinf(upper).sum()} are withheld",
        flush=True,
    )


def count_warnings(name, states, step, criterion, seeds=20):
    """How often the test of other actions says that always taking action 0 can be improved."""
    task, criterion = Task(Problem(step, states, range(2), start=0.0)), criterion_of(**criterion)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rng in map(np.random.default_rng, range(seeds)):
            bounds_at_start(task, lambda s: 0, None, criterion, DELTA, rng, 2 * 10**6)
    count = sum("can be improved" in str(warning.message) for warning in caught)
    print(f"{name}: of {seeds} tests of other actions, {count} warn", flush=True)


def upkeep(damaged, skips, rng):
    """Upkeep costs 1 a day, and is optimal: damage is rare, but costs 2 a day for ever."""
    is_damaged = damaged > 0 or (skips == 1 and rng.random() < 0.002)
    return 1.0 * is_damaged, -2.0 if damaged else skips - 1.0


def purchase(income, buys, rng):
    """The first action decides whether each later week earns 1 or 2."""
    return income or 1.0 + buys, income


def cover_own_score(name, problem, criterion, known, samples, seeds=SEEDS):
    """The lower bound alone, with no values, and so no control variate."""
    task, criterion = Task(problem), criterion_of(**criterion)
    with warnings.catch_warnings(action="ignore"):
        lower = np.array(
            [
                bounds_at_start(task, lambda s: 0, None, criterion, DELTA, rng, samples).at_start[0]
                for rng in map(np.random.default_rng, range(seeds))
            ]
        )
    print(
        f"{name}: of {seeds}, {(lower > known).sum()} lower bounds miss, and "
        f"{np.isinf(lower).sum()} are withheld. The median is {np.median(lower):.5g}, "
        f"below {known:.5g}",
        flush=True,
    )


def cover(name, env, criterion, best=None):
    """Without an exact score for the policy, a lower bound misses only if it passes the optimum."""
    agent = FittedEVI(env, seed=0, **criterion).learn(iterations=15)
    own = best
    if best is None:
        exact = ModifiedPolicyIteration(env, **criterion).learn()
        start = exact.states.index(edp_gym.as_env(env).reset(seed=0)[0])
        best, own = exact.values[start], edp_gym.policy_values(env, agent, **criterion)[start]
    asked = {"delta": DELTA, "max_samples": SAMPLES}
    lower, upper = np.transpose(
        [edp_gym.certify(env, agent, seed=seed, **asked).at_start for seed in range(SEEDS)]
    )
    print(
        f"{name}: of {SEEDS}, {(lower > own).sum()} lower and {(upper < best).sum()} upper bounds "
        f"miss, and {np.isinf(upper).sum()} are infinite. The median is "
        f"[{np.median(lower):.5g}, {np.median(upper):.5g}], around {own:.5g} and {best:.5g}",
        flush=True,
    )


def main():
    print(f"Each side may miss {SEEDS * DELTA / 2:g} times on average.")
    for sigma in (1, 1.5):
        mean = -np.exp(sigma**2 / 2)
        cover_own_score(f"Lognormal, σ = {sigma}, 30 paths", claim(sigma), {"gamma": 1}, mean, 150)
    cover_own_score("Flows that nearly cancel", loan(), {"gamma": 0.9}, -800, 50_000)
    declared = rare_loss((-999, 1))
    cover_own_score("A rare loss, in a declared range", declared, {"horizon": 10}, 9.5, 50_000)
    cover_own_score("A queue at load 0.95", queue(0.95), {"average": True}, -19, 10**6, seeds=20)
    for chance, samples in (0.8, 10), (0.98, 100):
        cover_own_score(f"A win with chance {chance}", coin(chance), {"gamma": 1}, chance, samples)
    cover_own_score("Paths that settle apart", two_kinds(), {"average": True}, -5.5, 10**6)
    cover_late_optimum()
    count_warnings("Optimal upkeep", Interval(0, 1), upkeep, {"gamma": 0.999})
    count_warnings("A poor first step", Interval(0, 2), purchase, {"horizon": 52})
    cover("Two-price call", gym.make("edp/BermudanOption-v0", assets=2), {"gamma": 1}, 13.9018)
    cover("Seats", seats(), {"horizon": 20})
    cover("Lost sales", gym.make("edp/LostSales-v0", lead_time=1), {"gamma": 0.8})
    cover("A rare loss", rare_loss(), {"horizon": 10})


if __name__ == "__main__":
    main()
