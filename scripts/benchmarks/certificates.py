"""The samples and time that `solve` takes to prove a gap."""

import math
import statistics
import warnings

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import ModifiedPolicyIteration
from edp_gym.theory import evi_budget
from timing import race, seconds, show, verdict

PERISHABLE = "edp/PerishableInventory-v0"
# The env, its arguments, γ, and the samples that release ac1d1a6 takes.
TABLE = [
    ("edp/RandomMDP-v0", {}, 0.9, 4.5e5),
    ("FrozenLake8x8-v1", {}, 0.99, 4.9e8),
    ("Taxi-v4", {"is_rainy": True}, 0.99, 5.3e8),
    ("edp/CarRental-v0", {}, 0.99, 2.9e8),
    (PERISHABLE, {"life": 2}, 0.99, 9.0e7),
    (PERISHABLE, {"life": 3}, 0.99, 1.1e9),
    (PERISHABLE, {"life": 4}, 0.99, math.inf),
]


def cost(model, gamma, epsilon):
    """The median samples and seconds of three seeds."""
    agents = []

    def solve():
        agents.append(edp_gym.solve(model, gamma=gamma, epsilon=epsilon, seed=len(agents)))

    took = statistics.median(seconds(solve) for _ in range(3))
    assert all(agent.converged for agent in agents)
    return statistics.median(agent.samples for agent in agents), took


def one_percent():
    ratios = []
    for name, arguments, gamma, before in TABLE:
        model = edp_gym.as_model(gym.make(name, **arguments))
        largest = np.abs(ModifiedPolicyIteration(model, gamma=gamma).learn().values).max()
        samples, took = cost(model, gamma, largest / 100)
        print(f"  {name} {arguments}: {samples:.2g} samples, {took:.2g} s, {before / samples:.1f}×")
        ratios += [before / samples] * (before < math.inf)
    verdict("fewer than ac1d1a6, in geometric mean", statistics.geometric_mean(ratios), at_least=5)
    verdict("and at worst", min(ratios), at_least=1 / 1.2)
    verdict("life 4", took, at_most=60, unit=" s")


def by_discount(name):
    model = edp_gym.as_model(gym.make(name))

    def run(gamma):
        return lambda: edp_gym.solve(
            model, gamma=gamma, epsilon=1e-9, seed=0, max_samples=2 * 10**7
        )

    with warnings.catch_warnings(action="ignore"):
        show(race({f"{name}, γ = {g}": run(g) for g in (0.9, 0.99, 0.999, 0.9999)}, repeats=3))


if __name__ == "__main__":
    print("To prove 1% of the largest value")
    one_percent()
    print("The time of 2·10⁷ samples")
    for name in ("edp/RandomMDP-v0", "FrozenLake8x8-v1", "edp/CarRental-v0"):
        by_discount(name)
    samples, _ = cost(gym.make("edp/RandomMDP-v0"), 0.9, 0.1)
    ahead = evi_budget(epsilon=0.1, delta=0.05, gamma=0.9, n_pairs=50, max_reward=1).samples
    print(f"ε = 0.1 on the random MDP takes {samples:.2g} samples")
    verdict("fewer than the a priori budget", ahead / samples, at_least=1e5)
