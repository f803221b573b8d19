"""Value error on the random MDP from 10,000 samples of each pair, under both kinds of draw."""

import itertools

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import EVI, PolicyIteration, PooledEVI, SyncQLearning
from timing import verdict

GAMMA, SAMPLES, SEEDS = 0.9, 10_000, 20
MODEL = edp_gym.as_model(gym.make("edp/RandomMDP-v0"))
OPTIMAL = PolicyIteration(MODEL, gamma=GAMMA).learn().values
STEPS = [
    *({"step_size": step} for step in ("harmonic", "rescaled", 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)),
    *({"step_size": "polynomial", "exponent": power} for power in (0.5, 0.6, 0.7)),
]


def error(kind, **settings):
    agents = (kind(MODEL, gamma=GAMMA, seed=1 + seed, **settings) for seed in range(SEEDS))
    found = [agent.learn(SAMPLES * MODEL.n_pairs).values for agent in agents]
    return np.abs(found - OPTIMAL).max(axis=1).mean() / OPTIMAL.max()


def best(kind, noise, sizes, steps=({},)):
    grid = [{"n": n, **step} for n, step in itertools.product(sizes, steps)]
    least, k = min((error(kind, noise=noise, **point), k) for k, point in enumerate(grid))
    print(f"  {kind.__name__}, {noise}: {least:.4%} with {grid[k]}")
    return least


if __name__ == "__main__":
    print(f"Mean over {SEEDS} seeds. Q-learning gets the best of its grid, on these very seeds")
    q, pooled = {}, {}
    for noise in ("iid", "stratified"):
        best(EVI, noise, [10])
        q[noise] = best(SyncQLearning, noise, [1, 10, 40, 100], STEPS)
        pooled[noise] = best(PooledEVI, noise, [1000])
    verdict("stratified PooledEVI against Q-learning", q["iid"] / pooled["stratified"], at_least=20)
