"""Fleets of unlike machines, under average reward: large ones, and small ones beside learners."""

import subprocess
import sys
import time

import numpy as np

import edp_gym
from edp_gym import Array, Problem
from edp_gym.agents import PPO, FittedEPI
from edp_gym.envs.fleet import LOSS, Fleet, fleet
from timing import peak_gigabytes, seconds, verdict

CPU_SECONDS = 45  # for each learner


def solved(machines):
    return edp_gym.solve(fleet(machines, machines // 4), average=True, seed=0, verbose=False)


def as_one_problem(machines):
    """The same fleet, which `FittedEPI` simulates far faster in this form than as an env."""
    rng, loss = np.random.default_rng(1), np.array(LOSS)
    wear = rng.uniform(0.15, 0.45, machines).round(2)
    output, visit = rng.uniform(50, 200, machines).round(), rng.uniform(20, 60, machines).round()

    def step(level, repair, rng):
        worn = np.minimum(level + (rng.random(machines) < wear), 4)
        is_fixed = (repair == 1) & (rng.random(machines) < 0.7)
        return np.where(is_fixed, 0, worn), -(output * loss[level] + visit * repair).sum()

    spaces = Array(range(5), machines), Array(range(2), machines)

    def crews(level):
        return np.ones(machines), 0, machines // 4

    return Problem(step, *spaces, start=np.zeros(machines, int), action_constraints=crews)


def gain(machines, agent):
    """From 20 paths of 600 steps, less the first 100."""
    envs = [Fleet(machines) for _ in range(20)]
    states, total = [env.reset(seed=k)[0] for k, env in enumerate(envs)], 0.0
    for t in range(600):
        actions = agent.predict(np.array(states), deterministic=True)[0]
        states, rewards, *_ = zip(*map(Fleet.step, envs, actions), strict=True)
        total += np.mean(rewards) * (t >= 100)
    return total / 500


def beside_learners(machines):
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    began = time.perf_counter()
    ours = solved(machines)
    print(f"{machines} machines: at most {ours.bound:.2f}, in {time.perf_counter() - began:.2g} s")
    agents = {"solve": ours, "FittedEPI": FittedEPI(as_one_problem(machines), average=True, seed=0)}
    for rate in 3e-4, 1e-3:  # as a VecEnv, so that it chooses each machine's action on its own
        envs = VecNormalize(
            make_vec_env(Fleet, 8, env_kwargs={"machines": machines}), norm_obs=False, gamma=0.9
        )
        settings = {"n_steps": 256, "batch_size": 256, "n_epochs": 4, "gae_lambda": 0.8}
        agents[f"PPO at {rate}"] = PPO(envs, gamma=0.9, seed=0, learning_rate=rate, **settings)
    for name, agent in agents.items():
        if agent is not ours:
            agent.learn(iterations=1)  # compiling is not timed
            end = time.process_time() + CPU_SECONDS
            agent.learn(10**10, callback=lambda _, end=end: time.process_time() < end)
        earned = gain(machines, agent)
        print(f"  {name}: {earned:.1f}, which is {earned / ours.bound - 1:.1%} from the bound")


if __name__ == "__main__" and sys.argv[1:]:
    agent = solved(int(sys.argv[1]))
    verdict("gap", 100 * agent.certificate.gap / abs(agent.bound), at_most=1, unit="%")
    verdict("memory", peak_gigabytes(), at_most=1, unit=" GB")
elif __name__ == "__main__":
    for machines in 1000, 10_000:
        print(f"{machines:,} machines, from a new process", flush=True)
        command = [sys.executable, __file__, str(machines)]
        took = seconds(lambda command=command: subprocess.run(command, check=True))
        verdict("time", took, at_most=30 * machines / 1000, unit=" s")
    for machines in 12, 100:
        beside_learners(machines)
