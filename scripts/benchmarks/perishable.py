"""Time to a policy within 0.1% of optimal in all 161,051 states of perishable inventory."""

import functools
import itertools
import os
import statistics

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import EVI, ModifiedPolicyIteration
from timing import cold, fastest, race, show, verdict

GAMMA, SEEDS = 0.99, 5
MODEL = edp_gym.as_model(gym.make("edp/PerishableInventory-v0", life=5, issue="fifo"))


@functools.cache
def optimal():
    return ModifiedPolicyIteration(MODEL, gamma=GAMMA, tolerance=0.01).learn().values


def fewest_sweeps(solve):
    """`solve` with the least number of sweeps that gives the quality, or None if 4 do not."""
    for sweeps in range(1, 5):
        achieved = edp_gym.policy_values(MODEL, solve(sweeps), gamma=GAMMA, tolerance=0.01)
        if np.abs(achieved / optimal() - 1).max() <= 0.001:
            return functools.partial(solve, sweeps)
    return None


def ours(n, seed, sweeps):
    agent = EVI(MODEL, gamma=GAMMA, n=n, noise="stratified", seed=seed)
    return agent.learn(iterations=sweeps).policy


def all_seeds(n):
    return {seed: fewest_sweeps(functools.partial(ours, n, seed)) for seed in range(SEEDS)}


def mdpax(max_demand, batch):
    # mdpax spreads its work over JAX's devices, so each core is made one.
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.cpu_count()}"
    from mdpax.problems import DeMoorSingleProductPerishable
    from mdpax.solvers import ValueIteration

    shelf = {"max_useful_life": 5, "issue_policy": "fifo", "max_demand": max_demand}
    solver = ValueIteration(
        DeMoorSingleProductPerishable(**shelf),
        gamma=GAMMA,
        max_batch_size=batch,
        verbose=0,
        jax_double_precision=False,
    )
    zeros = solver.values

    def solve(sweeps):
        solver.values = zeros
        return np.asarray(solver.solve(sweeps).policy).ravel()

    return solve


def main():
    cold("edp-gym, 3 sweeps", lambda: ours(8, 0, 3))
    cold("mdpax, 2 sweeps and its policy", lambda: mdpax(100, 1024)(2))
    sizes = {n: all_seeds(n) for n in (6, 8, 12, 16)}
    good = [n for n in sizes if all(sizes[n].values())]
    n, _ = fastest({n: lambda n=n: [run() for run in sizes[n].values()] for n in good})
    seeds = sizes[n]
    print(f"  edp-gym takes n = {n}, and sweeps by seed: {[s.args[-1] for s in seeds.values()]}")

    def tuned(max_demand):
        solvers = {batch: mdpax(max_demand, batch) for batch in (64, 256, 1024, 4096)}
        batch, _ = fastest({k: functools.partial(solve, 1) for k, solve in solvers.items()})
        return fewest_sweeps(solvers[batch])

    cut = next(k for k in itertools.count(4) if fewest_sweeps(mdpax(k, 1024)))
    peers = {"mdpax": tuned(100), f"mdpax with demand cut at {cut}": tuned(cut)}
    times = race(seeds | peers)
    own = statistics.median(times.pop(seed) for seed in seeds)
    show({"edp-gym": own} | times)
    for name, took in times.items():
        verdict(f"sooner than {name}, {peers[name].args[0]} sweeps", took / own, at_least=100)


if __name__ == "__main__":
    main()
