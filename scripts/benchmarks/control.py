"""Gymnasium's control tasks: `solve` against the SB3 zoo's settings, in CPU seconds to a score.

Give names to choose. Judging stops the clock, and so does `solve`'s certificate.
"""

import sys
import time

import gymnasium as gym
import numpy as np
import torch

from edp_gym.agents import DQN, PPO
from edp_gym.criteria.choosing import criterion_of
from edp_gym.solving.methods import Request
from edp_gym.solving.solve import solve_with
from timing import verdict

CAP, SEEDS = 200, 3
CARTPOLE = {"n_envs": 8, "n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98}
CARTPOLE |= {"n_epochs": 20, "learning_rate": lambda x: 1e-3 * x, "clip_range": lambda x: 0.2 * x}
CAR = {"n_envs": 1, "learning_rate": 4e-3, "batch_size": 128, "buffer_size": 10_000, "gamma": 0.98}
CAR |= {"target_update_interval": 600, "train_freq": 16, "gradient_steps": 8}
CAR |= {"exploration_fraction": 0.2, "exploration_final_eps": 0.07}
CAR |= {"policy_kwargs": {"net_arch": [256, 256]}}
PUSHED = {"normalize": True, "batch_size": 256, "n_steps": 8, "gamma": 0.9999, "use_sde": True}
PUSHED |= {"learning_rate": 7.77e-5, "ent_coef": 0.00429, "clip_range": 0.1, "gae_lambda": 0.9}
PUSHED |= {"max_grad_norm": 5, "vf_coef": 0.19}
PUSHED |= {"policy_kwargs": {"log_std_init": -3.29, "ortho_init": False}}
ACROBOT = {"normalize": True, "n_envs": 16, "n_steps": 256, "gae_lambda": 0.94, "n_epochs": 4}
PENDULUM = {"n_envs": 4, "n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "use_sde": True}
# The score to reach, and the zoo's algorithm, settings and steps.
TASKS = {
    "CartPole-v1": (475, PPO, CARTPOLE, 100_000),
    "MountainCar-v0": (-110, DQN, CAR, 120_000),
    "MountainCarContinuous-v0": (90, PPO, PUSHED, 20_000),
    "Acrobot-v1": (-100, PPO, ACROBOT, 1_000_000),
    "Pendulum-v1": (-170, PPO, PENDULUM | {"sde_sample_freq": 4}, 100_000),
}


def score(name, agent, episodes=30):
    envs = gym.make_vec(name, episodes, "sync")
    seen, totals, going = envs.reset(seed=0)[0], np.zeros(episodes), np.ones(episodes, bool)
    while going.any():
        seen, rewards, terminated, truncated, _ = envs.step(
            agent.predict(seen, None, None, True)[0]
        )
        totals, going = totals + going * rewards, going & ~terminated & ~truncated
    return totals.mean()


class Judge:
    """A callback that notes when the score is first reached."""

    def __init__(self, name, stops):
        self.name, self.stops, self.began = name, stops, time.process_time()
        self.judged, self.reached, self.best = 0.0, np.inf, -np.inf

    def __call__(self, agent):
        now = time.process_time()
        if self.reached == np.inf and now - self.began > 1.15 * self.judged:
            self.judged, self.best = now - self.began, max(self.best, score(self.name, agent))
            self.reached = self.judged if self.best >= TASKS[self.name][0] else np.inf
            self.began += time.process_time() - now
        return not self.stops or (self.reached == np.inf and self.judged < CAP)


def ours(name, seed):
    def train(method):
        judge(method.agent.learn(method.samples, iterations=method.iterations, callback=judge))
        method.finish()
        return method.agent

    judge = Judge(name, stops=False)
    agent = solve_with(gym.make(name), Request(criterion_of(0.99), seed), train)
    whole = time.process_time() - judge.began
    print(
        f"  {type(agent).__name__}: there in {judge.reached:.3g} s, and done in {whole:.3g} s with "
        f"{score(name, agent, 100):.4g}"
    )
    return judge.reached


def race(name):
    print(name)
    slowest, (_, kind, settings, steps) = max(ours(name, k) for k in range(SEEDS)), TASKS[name]
    peer = kind(gym.make(name), seed=0, **settings)
    peer.learn(steps, callback=(judge := Judge(name, stops=True)))
    print(f"  {kind.__name__}: there in {judge.reached:.3g} s. Its best was {judge.best:.4g}")
    verdict("sooner, at least", judge.judged / slowest, at_least=10)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or TASKS:
        race(name)
