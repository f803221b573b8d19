"""Sampling an ordinary env: against a bare loop, and on two workers if it is slow."""

import time

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import EVI, PooledEVI
from timing import cold, race, show, verdict


class Queue(gym.Env):
    """About the least that an env with the hook can do, so that any overhead shows."""

    observation_space, action_space = gym.spaces.Discrete(25), gym.spaces.Discrete(2)
    delay = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.length = (options or {}).get("state", 0)
        return self.length, {}

    def step(self, action):
        if self.delay:
            until = time.thread_time() + self.delay
            while time.thread_time() < until:
                pass
        change = self.np_random.poisson(2) - self.np_random.poisson(1 + 2 * action)
        self.length = int(min(max(self.length + change, 0), 24))
        return self.length, -float(self.length + 3 * action), False, False, {}


def hooked_lake():
    return edp_gym.ResetToState(gym.make("FrozenLake8x8-v1"), lambda e, s: setattr(e, "s", s))


def against_a_bare_loop(title, env, n=100):
    agent = EVI(edp_gym.as_model(env, use_table=False), n=n, seed=0)
    pairs = np.argwhere(agent.feasible).tolist()

    def bare():
        for state, action in pairs:
            for _ in range(n):
                env.reset(options={"state": state})
                env.step(action)

    print(f"{title}: a sweep of {len(pairs) * n:,} samples")
    show(times := race({"edp-gym": lambda: agent.learn(iterations=1), "bare": bare}, repeats=15))
    verdict("time against the bare loop", times["edp-gym"] / times["bare"], at_most=1.3)


def on_two_workers():
    model = edp_gym.as_model(env := Queue())
    env.delay = 0.001

    def learn():
        return PooledEVI(model, gamma=0.9, n=40, seed=0).learn(iterations=2).values

    print("PooledEVI on 4,000 steps that each compute for 1 ms")
    alone = race({"one process": learn}, repeats=3)
    with edp_gym.use_workers(2):
        values = cold("two workers", learn)
        spread = race({"two workers": learn}, repeats=3)
    np.testing.assert_array_equal(values, learn())
    show(times := alone | spread)
    verdict("faster on two workers", times["one process"] / times["two workers"], at_least=1.7)


if __name__ == "__main__":
    against_a_bare_loop("FrozenLake8x8 with ResetToState", hooked_lake())
    against_a_bare_loop("A small queue with no wrappers", Queue())
    on_two_workers()
