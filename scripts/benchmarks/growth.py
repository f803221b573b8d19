"""How time and memory grow with ten times the size: of sweeps, fitting, simulating and reading."""

import tempfile
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import EVI, FittedEPI, MinimaxEVI
from timing import race, verdict


def sweep(kind, env):
    agent = kind(env, gamma=0.9, n=16, noise="stratified", seed=0)
    return lambda: agent.learn(iterations=1)


def table(scale, _):
    return sweep(EVI, gym.make("edp/RandomMDP-v0", n_states=20_000 * scale, branching=10))


def simulator(scale, _):
    life = {1: 5, 10: 6}[scale]
    return sweep(EVI, gym.make("edp/PerishableInventory-v0", life=life, max_order=9))


def game(scale, _):
    return sweep(MinimaxEVI, gym.make("edp/RandomGame-v0", n_states=10_000 * scale, branching=5))


def fitted_epi(scale, _):
    """Ten times the states in each iteration."""
    env = gym.make("edp/LostSales-v0", lead_time=10)
    return lambda: FittedEPI(env, average=True, batch=2**15 * scale, seed=0).learn(iterations=3)


def sample_paths(scale, _):
    problem = gym.make("edp/LostSales-v0", lead_time=4).unwrapped.problem

    def rule(state):
        return min(max(22 - state.stock - sum(state.pipeline), 0), 7)

    return lambda: edp_gym.simulate(problem, rule, steps=500, paths=1000 * scale, seed=0)


def demand_file(scale, path):
    demands = np.random.default_rng(0).poisson(20, 20_000 * scale)
    path.write_text("day,demand\n" + "".join(f"{k},{d}\n" for k, d in enumerate(demands)))
    return lambda: edp_gym.read_demand(path)


def table_file(scale, path):
    n = 5000 * scale
    rows = (f"s{s},a{a},s{(s + k) % n},0.5,{a}\n" for s, a, k in np.ndindex(n, 2, 2))
    path.write_text("state,action,next_state,probability,reward\n" + "".join(rows))
    return lambda: edp_gym.read_table(path)


def peak_bytes(build, *arguments):
    """Of building the problem and doing the work once, as Python and NumPy count it."""
    tracemalloc.start()
    build(*arguments)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for build in (table, simulator, game, fitted_epi, sample_paths, demand_file, table_file):
            sizes = {scale: (scale, Path(folder, f"{scale}.csv")) for scale in (1, 10)}
            times = race({scale: build(*size) for scale, size in sizes.items()}, repeats=3)
            small, large = (peak_bytes(build, *size) for size in sizes.values())
            print(
                f"{build.__name__}: {times[10]:.3g} s and {large / 1e6:.0f} MB at the larger size"
            )
            verdict("growth of time", times[10] / times[1], at_most=15)
            verdict("growth of memory", large / small, at_most=15)
