"""The samples and time that `solve` takes to prove a gap."""

import statistics
import warnings

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import ModifiedPolicyIteration
from timing import race, seconds, show, verdict

PERISHABLE = "edp/PerishableInventory-v0"
# The env, its arguments and γ.
TABLE = [
    ("edp/RandomMDP-v0", {}, 0.9),
    ("FrozenLake8x8-v1", {}, 0.99),
    ("Taxi-v4", {"is_rainy": True}, 0.99),
    ("edp/CarRental-v0", {}, 0.99),
    (PERISHABLE, {"life": 2}, 0.99),
    (PERISHABLE, {"life": 3}, 0.99),
    (PERISHABLE, {"life": 4}, 0.99),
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
    for name, arguments, gamma in TABLE:
        model = edp_gym.as_model(gym.make(name, **arguments))
        largest = np.abs(ModifiedPolicyIteration(model, gamma=gamma).learn().values).max()
        samples, took = cost(model, gamma, largest / 100)
        print(f"  {name} {arguments}: {samples:.2g} samples, {took:.2g} s")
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
