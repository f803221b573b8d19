import gymnasium as gym
import numpy as np
import pytest

from edp_gym import as_model
from edp_gym.agents import EPI, EVI, ModifiedPolicyIteration, PolicyIteration, ValueIteration
from problems import noise_floor

REFERENCES = [
    ("FrozenLake-v1", 0.99, 0.542026),
    ("FrozenLake8x8-v1", 0.99, 0.414640),
    ("CliffWalking-v1", 0.9, -7.458134),
    ("Taxi-v4", 0.99, 6.327464),
]


@pytest.mark.parametrize("kind", [ValueIteration, PolicyIteration, ModifiedPolicyIteration])
@pytest.mark.parametrize(("env_id", "gamma", "expected"), REFERENCES)
def test_reference_values_from_the_tables(kind, env_id, gamma, expected):
    env = gym.make(env_id)
    values = kind(env, gamma=gamma).learn().values
    assert env.unwrapped.initial_state_distrib @ values == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("env_id", "gamma", "expected"), REFERENCES[2:])
def test_reference_values_through_reset_and_step(env_id, gamma, expected):
    env = gym.make(env_id)
    values = EVI(as_model(env, use_table=False), gamma=gamma, n=1).learn(iterations=25).values
    assert env.unwrapped.initial_state_distrib @ values == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("kind", "options"), [(EVI, {}), (EPI, {"q": 200})])
def test_the_slippery_lake_through_reset_and_step(kind, options):
    env = gym.make("FrozenLake-v1")
    exact = ValueIteration(env, gamma=0.5).learn().values
    agent = kind(as_model(env, use_table=False), gamma=0.5, n=200, seed=0, **options)
    assert np.abs(agent.learn(iterations=6).values - exact).max() < noise_floor(0.5, 0.5, 200)


@pytest.mark.parametrize("form", [np.array, lambda table: [*table[:2], []]])
def test_a_table_as_an_array_or_with_an_empty_terminal_row(form):
    class Steps(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(1)
        P = form([[[(1, 1, 1, False)]], [[(1, 2, 2, True)]], [[(1, 2, 0, True)]]])

        def reset(self, *, seed=None, options=None):
            self.s = 0
            return 0, {}

        def step(self, action):
            self.s += 1
            return self.s, self.s, self.s == 2, False, {}

    assert ValueIteration(Steps(), gamma=0.5).learn().values == pytest.approx([2, 2, 0])
