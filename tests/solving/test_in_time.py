"""`solve` on Gymnasium's control tasks, and under `max_seconds`."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelWarning, TabularMDP, deadline, policy_values, simulate, solve
from edp_gym.adapters.from_env.env_grid import grid_settings
from edp_gym.agents import GridEVI


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "threshold"),
    [
        ("CartPole-v1", 475),
        ("MountainCar-v0", -110),
        ("MountainCarContinuous-v0", 90),
        ("Acrobot-v1", -100),
        ("Pendulum-v1", -170),
    ],
)
def test_gymnasiums_thresholds(name, threshold):
    agent = solve(env := gym.make(name), gamma=0.99, seed=0, verbose=False)
    paths = simulate(env, agent, steps=env.spec.max_episode_steps, paths=100, seed=1)
    assert paths.reward.sum() / 100 >= threshold


class Slider(gym.Env):
    """It ends beyond ±1, and a step costs the distance from 0."""

    observation_space, action_space = gym.spaces.Box(-10, 10, (1,), float), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([0.5 - 1e-4 * self.np_random.random()])
        return self.state.copy(), {}

    def step(self, action):
        self.state = self.state + (action - 1) / 8
        ended = abs(self.state[0]) > 1
        return self.state.copy(), -abs(self.state[0]) - 9 * ended, bool(ended), False, {}


def test_an_env_with_few_dimensions_gets_a_grid_whatever_its_name():
    agent = solve(Slider(), gamma=0.5, seed=0, max_samples=20_000, verbose=False)
    assert isinstance(agent, GridEVI)
    assert agent.settings["bounds"] == [pytest.approx([-1, 1.2])]
    assert agent.certificate.score == pytest.approx(-(3 + 2 / 2 + 1 / 4) / 8, abs=1e-3)


def test_an_angle_is_one_dimension_and_noise_gets_no_grid():
    assert np.shape(grid_settings(gym.make("Pendulum-v1"))["bounds"]) == (2, 2)
    assert grid_settings(gym.make("edp/Newsvendor-v0")) is None


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the clock takes a second."""
    monkeypatch.setattr(
        deadline, "time", type("Clock", (), {"monotonic": itertools.count().__next__})
    )


def test_an_exact_solution_that_runs_out_of_time_has_true_bounds(ticking):
    rng = np.random.default_rng(0)
    moves = np.eye(200)[(np.arange(200)[:, None] + [1, 2, 199]) % 200]
    table = TabularMDP(moves, rng.random((200, 3)))
    with pytest.warns(ModelWarning, match="stopped at its time limit.*Raise max_seconds"):
        agent = solve(table, gamma=0.999, max_seconds=1, verbose=False)
    found, best = agent.certificate, solve(table, gamma=0.999, verbose=False).values
    assert (found.lower <= policy_values(table, agent)).all()
    assert (best <= found.upper).all()
    assert 0.01 < found.gap < np.inf


@pytest.mark.filterwarnings("ignore:The policy earns", "ignore:Training was cut short")
@pytest.mark.parametrize("name", ["edp/Newsvendor-v0", "FrozenLake8x8-v1"])
def test_a_sampling_method_that_runs_out_of_time_has_bounds(ticking, name):
    asked = {"epsilon": 1e-4} if "Lake" in name else {}
    agent = solve(gym.make(name), gamma=0.5, seed=0, max_seconds=1, verbose=False, **asked)
    assert agent.iterations == 1
    assert np.isfinite(agent.certificate.at_start[0])
