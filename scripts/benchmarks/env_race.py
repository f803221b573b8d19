"""`solve` on unedited envs, against SB3, in CPU seconds to a threshold that is fixed here.

Give names to choose. SB3 has vector envs and normalisation, with the zoo's settings where there are
some, and otherwise the best of a small search. Judging stops the clock. The CPU seconds of `solve`
include its checks, and its worker processes.
"""

import contextlib
import importlib
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import psutil
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import plain_envs
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.solving.methods import Request
from edp_gym.solving.solve import solve_with
from timing import Judge, peak_gigabytes, sooner

CAP, SEEDS = 120, 3


class Course(NamedTuple):
    """`cost` scores a policy, in place of episodes. `wrapper` is a help that only SB3 gets."""

    make: Callable[[], gym.Env]
    threshold: float
    settings: list[dict[str, Any]]
    average: bool = False
    cost: Any = None
    wrapper: Any = None
    episodes: int = 20


def named(name, package=None):
    def make():
        if package and name not in gym.registry:
            getattr(importlib.import_module(package), "register_envs", int)()
        return gym.make(name)

    return make


def falling(first):
    return lambda left: first * left


def image_and_direction(env):
    return gym.wrappers.FlattenObservation(
        gym.wrappers.FilterObservation(env, ["image", "direction"])
    )


def narrowed(env):
    """Orders of 0 to 10, where the best lie."""
    space = gym.spaces.Box(-1, 1, (3,), np.float32)
    return gym.wrappers.TransformAction(env, lambda action: 5 + 5 * action, space)


def limited(kind):
    return lambda: gym.wrappers.TimeLimit(kind(), 200)


def ppo(samples, n_envs, n_steps, **others):
    return {"samples": samples, "n_envs": n_envs, "n_steps": n_steps, **others}


# fmt: off
STOCKS = {"batch_size": 512, "n_epochs": 5, "policy_kwargs": {"log_std_init": -1}}
STOCK_SEARCH = [
    ppo(2e6, 64, 32, gamma=0.95, gae_lambda=0.8, learning_rate=falling(2e-3), **STOCKS),
    ppo(2e6, 64, 64, gamma=0.9, gae_lambda=0.9, learning_rate=falling(1e-3), **STOCKS),
    ppo(1e6, 32, 32, gamma=0.9, gae_lambda=0.7, learning_rate=falling(2e-3), **STOCKS),
]
LANDER = ppo(1e6, 16, 1024, gae_lambda=0.98, gamma=0.999, n_epochs=4, ent_coef=0.01)
BALANCE = ppo(1e6, 1, 32, batch_size=32, gamma=0.999, learning_rate=2.22e-4, clip_range=0.4,
              n_epochs=5, gae_lambda=0.9, max_grad_norm=0.3, vf_coef=0.198)
REACH = ppo(1e6, 1, 512, batch_size=32, gamma=0.9, learning_rate=1.04e-4, clip_range=0.3,
            n_epochs=5, gae_lambda=1.0, max_grad_norm=0.9, vf_coef=0.95)
VECTOR = ppo(2e6, 16, 128, batch_size=256, n_epochs=5, learning_rate=1e-3, gae_lambda=0.9)
POLE = ppo(1e5, 8, 32, batch_size=256, gae_lambda=0.8, gamma=0.98, n_epochs=20, normalize=False,
           learning_rate=falling(1e-3), clip_range=falling(0.2))
CAR = {"algorithm": DQN, "samples": 1.2e5, "n_envs": 1, "normalize": False, "learning_rate": 4e-3,
       "batch_size": 128, "buffer_size": 10_000, "learning_starts": 1000, "gamma": 0.98,
       "target_update_interval": 600, "train_freq": 16, "gradient_steps": 8,
       "exploration_fraction": 0.2, "exploration_final_eps": 0.07,
       "policy_kwargs": {"net_arch": [256, 256]}}
PUSHED = ppo(2e4, 1, 8, batch_size=256, gamma=0.9999, use_sde=True, learning_rate=7.77e-5,
             ent_coef=0.00429, clip_range=0.1, gae_lambda=0.9, max_grad_norm=5, vf_coef=0.19,
             policy_kwargs={"log_std_init": -3.29, "ortho_init": False})
SWING = ppo(1e5, 4, 1024, gamma=0.9, learning_rate=1e-3, use_sde=True, sde_sample_freq=4,
            normalize=False)
COURSES = {
    "lost-sales": Course(limited(plain_envs.LostSales), -1.01 * 6.8359, STOCK_SEARCH, True,
                         plain_envs.lost_sales_cost),
    "serial": Course(limited(plain_envs.SerialSystem), -1.03 * 47.66, STOCK_SEARCH, True,
                     plain_envs.serial_cost, narrowed),
    "inverted-pendulum": Course(named("InvertedPendulum-v5"), 950, [BALANCE, VECTOR], episodes=10),
    "lander": Course(named("LunarLander-v3"), 200, [LANDER]),
    "continuous-lander": Course(named("LunarLanderContinuous-v3"), 200, [LANDER]),
    "reacher": Course(named("Reacher-v5"), -6, [VECTOR | {"gamma": 0.9}, REACH], episodes=50),
    "door-key": Course(named("MiniGrid-DoorKey-5x5-v0", "minigrid"), 0.9,
                       [ppo(1e5, 8, 128, learning_rate=2.5e-4)], wrapper=image_and_direction),
    "breakout": Course(named("MinAtar/Breakout-v1", "minatar.gym"), 10,
                       [VECTOR | {"ent_coef": 0.01, "gae_lambda": 0.95}], episodes=100),
    "cart-pole": Course(named("CartPole-v1"), 475, [POLE]),
    "acrobot": Course(named("Acrobot-v1"), -100, [ppo(1e6, 16, 256, gae_lambda=0.94, n_epochs=4)],
                      episodes=50),
    "pendulum": Course(named("Pendulum-v1"), -170, [SWING], episodes=30),
    "continuous-car": Course(named("MountainCarContinuous-v0"), 90, [PUSHED], episodes=10),
    "mountain-car": Course(named("MountainCar-v0"), -110, [CAR]),
}
# fmt: on


def cpu_seconds():
    """Of this process, and of its workers, whether they have ended or not."""
    total = time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            total += sum(child.cpu_times()[:2])
    return total


def scorer(course, wrapper=None):
    envs = [(wrapper or (lambda env: env))(course.make()) for _ in range(course.episodes)]

    def score(policy):
        if course.cost:
            decode = getattr(envs[0], "func", np.asarray)
            return -course.cost(lambda states: decode(policy(states)))
        going, total = {env: env.reset(seed=k)[0] for k, env in enumerate(envs)}, 0.0
        while going:
            for env, action in zip(list(going), policy(list(going.values())), strict=True):
                going[env], reward, terminated, truncated, _ = env.step(action)
                total += reward
                if terminated or truncated:
                    del going[env]
        return total / len(envs)

    return score


def ours(course, seed):
    def train(method):
        def score():
            return score_of(lambda observations: method.agent.predict(observations)[0])

        budget = {"total_timesteps": method.samples, "iterations": method.iterations}
        method.agent.learn(**budget, callback=lambda _: judge.goes_on(score))
        judge.goes_on(score, anyway=True)
        judge.report(type(method.agent).__name__)

    score_of, criterion = scorer(course), criterion_of(average=course.average)
    judge = Judge(course.threshold, CAP, cpu_seconds, first_look=0.4)
    solve_with(course.make(), Request(criterion, seed), train)
    return judge.reached


def theirs(course, cap, samples, n_envs, algorithm=PPO, normalize=True, **settings):
    def policy(observations):
        seen = envs.normalize_obs(np.array(observations, np.float32))
        return model.predict(seen, deterministic=True)[0]

    def score():
        return score_of(policy)

    score_of, wrap = scorer(course, course.wrapper), course.wrapper or (lambda env: env)
    judge = Judge(course.threshold, cap, first_look=0.4)
    envs = DummyVecEnv([lambda: floats(wrap(course.make()))] * n_envs)
    gamma = settings.get("gamma", 0.99)
    envs = VecNormalize(envs, norm_obs=normalize, norm_reward=normalize, gamma=gamma)
    model = algorithm("MlpPolicy", envs, seed=0, **settings)
    model.learn(int(samples), callback=lambda *_: judge.goes_on(score))
    judge.goes_on(score, anyway=True)
    return judge.report(algorithm.__name__)


def floats(env):
    return (
        gym.wrappers.DtypeObservation(env, np.float32)
        if env.observation_space.dtype != np.float32
        else env
    )


def race(name, course):
    print(name)
    slowest, quickest = max(ours(course, seed) for seed in range(SEEDS)), np.inf
    print(f"  At most {peak_gigabytes():.2f} GB so far, with SB3's imports")
    for settings in course.settings:
        quickest = min(quickest, theirs(course, min(quickest, CAP), **settings))
    sooner("SB3", quickest, slowest, at_least=5 if course.cost else 1)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="stable_baselines3|gymnasium")
    for name in sys.argv[1:] or COURSES:
        race(name, COURSES[name])
