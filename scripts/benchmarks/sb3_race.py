"""FittedEPI against SB3's PPO and SAC, which get ten times its CPU seconds. Give names to choose.

SB3 gets every help that a user could give: the compiled step as a vector env, normalised
observations and rewards, actions narrowed to where the best lie, and a switch for not ordering.
Each setting gets half our time, and the best goes on. Its quality is the best that it ever showed.
"""

import sys
import time
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from edp_gym.adapters.task import Task
from edp_gym.agents import FittedEPI
from edp_gym.envs.joint_replenishment import GAMMA
from edp_gym.models.simulation.simulator import States
from timing import verdict

EPISODE = 200


class Course(NamedTuple):
    """`weights` are those of a path's rewards in its score. The rest is SB3's view."""

    env: str
    criterion: dict
    weights: np.ndarray
    paths: int
    actions: gym.Space
    decode: Any
    encode: Any = np.asarray


def box(width):
    return gym.spaces.Box(-1, 1, (width,))


WEEKS = GAMMA ** np.arange(3000)
COURSES = {
    "serial": Course(
        "SerialSystem",
        {"average": True},
        (np.arange(600) >= 100) / 500,
        200,
        box(3),
        lambda a: 5 + 5 * a,
    ),
    "airline": Course(
        "AirlineNetwork",
        {"horizon": 200},
        np.ones(200),
        2000,
        gym.spaces.Discrete(2),
        lambda a: a[:, None],
        lambda rows: np.hstack([np.delete(rows, 8, axis=1), rows[:, 8:9] == np.arange(20)]),
    ),
    "joint": Course(
        "JointReplenishment",
        {"gamma": GAMMA},
        WEEKS / WEEKS.sum() / (1 - GAMMA),
        64,
        box(13),
        lambda a: np.round(20 + 20 * a[:, 1:]) * (a[:, :1] > 0),
    ),
}
ON_POLICY = {"n_steps": 64, "batch_size": 512, "n_epochs": 5}
SETTINGS = {
    PPO: [
        ON_POLICY | {"gamma": 0.9, "learning_rate": 1e-3, "policy_kwargs": {"log_std_init": -1}},
        ON_POLICY | {"gamma": 0.98, "learning_rate": 3e-4, "policy_kwargs": {"log_std_init": -1}},
        ON_POLICY | {"gamma": 0.999, "learning_rate": 1e-3, "ent_coef": 0.003},
    ],
    SAC: [
        {"gamma": gamma, "learning_rate": 1e-3, "policy_kwargs": {"net_arch": [64, 64]}}
        for gamma in (0.9, 0.98)
    ],
}


def advance(simulator, states, actions, rng):
    actions = simulator.nearest_feasible(states, actions.astype(float))
    return simulator.advance(states, actions, rng.random((len(states), 1, simulator.dimension)))


def score(course, simulator, policy):
    """On the same noise for all."""
    rng, total = np.random.default_rng(1), 0.0
    states = simulator.start(course.paths, rng)
    for t, weight in enumerate(course.weights):
        step = advance(simulator, states, policy(states.rows, t), rng)
        states, total = step.states, total + weight * step.rewards.mean()
    return total


class Batched(DummyVecEnv):
    def __init__(self, course, simulator, count):
        self.course, self.simulator, self.rng = course, simulator, np.random.default_rng(0)
        shell, first = gym.Env, course.encode(simulator.start(1, self.rng).rows)
        spaces = {"observation_space": box(first.shape[1]), "action_space": course.actions}
        super().__init__([type("Spaces", (shell,), spaces)] * count)

    def reset(self):
        self.states, self.age = self.simulator.start(self.num_envs, self.rng), 0
        return self.course.encode(self.states.rows)

    def step_wait(self):
        step = advance(self.simulator, self.states, self.course.decode(self.actions), self.rng)
        self.states, self.age = States(step.states.rows), self.age + 1
        seen, over = self.course.encode(self.states.rows), self.age == EPISODE
        infos = [{} for _ in seen]
        for info, row, ended in zip(infos, seen, step.terminated, strict=True):
            if over:
                info |= {"terminal_observation": row, "TimeLimit.truncated": not ended}
        return self.reset() if over else seen, step.rewards, np.full(len(seen), over), infos


class Peer:
    def __init__(self, course, simulator, algorithm, settings):
        self.course, self.simulator, self.settings, self.curve = course, simulator, settings, []
        batched = Batched(course, simulator, 64 if algorithm is PPO else 8)
        self.env = VecNormalize(batched, gamma=settings["gamma"])
        self.model, self.seconds = algorithm("MlpPolicy", self.env, seed=0, **settings), 0.0
        self.model.set_logger(Logger(None, []))

    def act(self, rows, t):
        seen = self.env.normalize_obs(self.course.encode(rows))
        return self.course.decode(self.model.predict(seen, deterministic=True)[0])

    def train_until(self, seconds):
        while self.seconds < seconds:
            began, stint = time.process_time(), max(self.seconds / 5, 10)
            while time.process_time() - began < min(stint, seconds - self.seconds):
                self.model.learn(1024, reset_num_timesteps=False)
            self.seconds += time.process_time() - began
            self.curve.append((self.seconds, score(self.course, self.simulator, self.act)))
        return max(quality for _, quality in self.curve)


def ours(course, env, simulator):
    """CPU seconds, with compiling, and the score, whenever the policy that acts may change."""
    curve, began = [], time.process_time()

    def note(agent):
        nonlocal began
        if agent.iterations < 4 or agent.iterations % 4 == 0:
            now = time.process_time()
            curve.append((now - began, score(course, simulator, agent.actions_at)))
            began += time.process_time() - now

    FittedEPI(env, **course.criterion, seed=0).learn(callback=note)
    return curve


def race(name, course):
    env = gym.make(f"edp/{course.env}-v0")
    simulator = Task.of(env).simulator()
    curve = ours(course, env, simulator)
    print(f"{name}:", *(f"{quality:.5g} at {seconds:.0f} s;" for seconds, quality in curve))
    for algorithm in (PPO, SAC) if course.actions.shape else (PPO,):
        peers = [Peer(course, simulator, algorithm, each) for each in SETTINGS[algorithm]]
        best = max(peers, key=lambda peer: peer.train_until(curve[-1][0] / 2))
        quality = best.train_until(10 * curve[-1][0])
        took = next(seconds for seconds, found in best.curve if found == quality)
        print(f"  {algorithm.__name__}: {quality:.5g} at {took:.0f} s, with {best.settings}")
        ahead = next((seconds for seconds, found in curve if found >= quality), np.inf)
        verdict("its best quality, sooner", took / ahead, at_least=30)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or COURSES:
        race(name, COURSES[name])
