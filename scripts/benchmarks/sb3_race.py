"""FittedEPI against SB3's PPO and SAC, in CPU seconds to within 2% of the best known policy.

Give names to choose. SB3 gets every help that a user could give: the compiled step as a vector env,
normalised observations and rewards, actions narrowed to where the best lie, and a switch for not
ordering. The quickest of its settings counts. Compiling is left out for both.
"""

import sys
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from edp_gym.adapters.task import Task
from edp_gym.agents import FittedEPI
from edp_gym.envs.joint_replenishment import GAMMA
from edp_gym.models.simulation.simulator import States
from timing import Judge, sooner, time_to_quality

EPISODE, CAP = 200, 45


class Course(NamedTuple):
    """`weights` are those of a path's rewards in its score. The rest is SB3's view."""

    env: str
    threshold: float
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
        -47.66 * 1.02,
        {"average": True},
        (np.arange(600) >= 100) / 500,
        200,
        box(3),
        lambda a: 5 + 5 * a,
    ),
    "airline": Course(
        "AirlineNetwork",
        28_381 * 0.98,
        {"horizon": 200},
        np.ones(200),
        2000,
        gym.spaces.Discrete(2),
        lambda a: a[:, None],
        lambda rows: np.hstack([np.delete(rows, 8, axis=1), rows[:, 8:9] == np.arange(20)]),
    ),
    "joint": Course(
        "JointReplenishment",
        -20_728 * 1.02,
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


def theirs(course, simulator, algorithm, settings, cap):
    def act(rows, t):
        seen = env.normalize_obs(course.encode(rows))
        return course.decode(model.predict(seen, deterministic=True)[0])

    judge = Judge(course.threshold, cap, first_look=2)
    batched = Batched(course, simulator, 64 if algorithm is PPO else 8)
    env = VecNormalize(batched, gamma=settings["gamma"])
    model = algorithm("MlpPolicy", env, seed=0, **settings)
    model.learn(10**9, lambda *_: judge.goes_on(lambda: score(course, simulator, act)))
    return judge.report(f"{algorithm.__name__} at γ = {settings['gamma']}")


def race(name, course):
    print(f"{name}, to {course.threshold:.5g}")
    env, quickest = gym.make(f"edp/{course.env}-v0"), np.inf
    simulator = Task.of(env).simulator()
    score(course, simulator, FittedEPI(env, **course.criterion).learn(iterations=1).actions_at)
    ours = time_to_quality(
        "FittedEPI",
        lambda: FittedEPI(env, **course.criterion, seed=0),
        lambda agent: score(course, simulator, agent.actions_at),
        *(course.threshold, CAP),
    )
    for algorithm in (PPO, SAC) if course.actions.shape else (PPO,):
        for settings in SETTINGS[algorithm]:
            took = theirs(course, simulator, algorithm, settings, min(quickest, CAP))
            quickest = min(quickest, took)
    sooner("SB3", quickest, ours, at_least=30)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or COURSES:
        race(name, COURSES[name])
