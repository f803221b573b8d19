"""Lost sales at lead time 10: the time to a policy that beats the best capped base-stock rule."""

import functools
import statistics
import tempfile
import time

import gymnasium as gym
import numpy as np

from edp_gym.agents import PPO, FittedEPI, FittedEVI
from timing import cold, sooner, time_to_quality

LEAD_TIME, TO_BEAT, CAP, SEEDS = 10, 5.274, 150, 3


def make():
    return gym.make("edp/LostSales-v0", lead_time=LEAD_TIME)


def gain(agent):
    """From 200 paths of 600 steps, less the first 100. The standard error is about 0.02."""
    rng, rows, total = np.random.default_rng(0), np.zeros((200, LEAD_TIME), int), 0.0
    room = agent.observation_space.nvec[0] - 1
    for t in range(600):
        orders = np.minimum(agent.predict(rows, deterministic=True)[0], room - rows.sum(axis=1))
        left = rows[:, 0] - rng.poisson(5, len(rows))
        total += np.maximum(left, -4 * left).mean() * (t >= 100)
        rows = np.column_stack([np.maximum(left, 0) + rows[:, 1], rows[:, 2:], orders])
    return -total / 500


def fitted(kind, seed):
    build = functools.partial(kind, make(), average=True, seed=seed)
    return time_to_quality(kind.__name__, build, gain, -TO_BEAT, CAP)


def ppo(seed, **settings):
    tuned = {"training_gamma": 0.97, "reward_scale": 0.02, "learning_rate": 1e-3}
    tuned |= {"batch_size": 256} | settings
    agent = PPO(make(), average=True, seed=seed, **tuned)  # untimed: it tries to list the states
    return time_to_quality("ppo", lambda: agent, gain, -TO_BEAT, CAP)


def dcl(seed, n=1000, m=200, h=40, level=54):
    """It improves on a base-stock rule, generation by generation. Its own comparer judges it."""
    import dynaplex
    from dynaplex.models.lost_sales import BaseStockPolicy, LostSalesFeaturizer, LostSalesMDP

    mdp = LostSalesMDP(4.0, 1.0, LEAD_TIME, dynaplex.DiscreteDist.poisson(5.0))
    comparer, took = dynaplex.PolicyComparer(mdp, number_of_trajectories=200, horizon=500), 0.0
    with tempfile.TemporaryDirectory() as root:
        began = time.perf_counter()
        loop = dynaplex.DCL(
            mdp,
            BaseStockPolicy(mdp, level),
            features=LostSalesFeaturizer,
            **{"n": n, "m": m, "h": h, "seed": seed, "root": root},
            **{"machine": None, "gen0": dynaplex.Shape(workers=2), "checks": False},
            verbose=False,
        )
        for generation in range(1, 100):
            agent = loop.run(generations=generation)[-1]
            took += time.perf_counter() - began
            cost, began = comparer.assess(agent).mean, time.perf_counter()
            if cost < TO_BEAT or took > CAP:
                break
    print(f"  dcl: {cost:.4g} after {generation} generations and {took:.4g} s")
    return took if cost < TO_BEAT else np.inf


def main():
    for kind in FittedEVI, FittedEPI:  # `solve` takes the latter
        cold(kind.__name__, functools.partial(kind(make(), average=True).learn, iterations=2))
        ours = statistics.median(fitted(kind, seed) for seed in range(SEEDS))
    cold("dcl", lambda: dcl(SEEDS))
    # DCL's later generations are far slower than its first, so its median would flatter us.
    for peer in (dcl, ppo):
        sooner(f"the best seed of {peer.__name__}", min(map(peer, range(SEEDS))), ours, at_least=5)


if __name__ == "__main__":
    main()
