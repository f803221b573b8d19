import gymnasium as gym
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from edp_gym import ModelError, check_hook
from edp_gym.agents import GridEVI, QLearning
from edp_gym.models.spaces.grids import Grid, interpolation
from problems import Drift


def mean_return(agent, env_id, episodes):
    envs = gym.make_vec(env_id, episodes, vectorization_mode="sync")
    observations, _ = envs.reset(seed=0)
    totals, going = np.zeros(episodes), np.ones(episodes, bool)
    while going.any():
        observations, rewards, terminated, truncated, _ = envs.step(agent.predict(observations)[0])
        totals += going * rewards
        going &= ~(terminated | truncated)
    return totals.mean()


@pytest.mark.parametrize(
    ("env_id", "least"),
    [
        ("MountainCar-v0", -105),
        ("CartPole-v1", 475),
        ("Pendulum-v1", -180),
        ("MountainCarContinuous-v0", 90),
    ],
)
@pytest.mark.long
def test_classic_control_with_no_arguments(env_id, least):
    agent = GridEVI(gym.make(env_id)).learn(iterations=1)
    score = mean_return(agent, env_id, 100)
    print(env_id, score, agent.samples)
    assert score >= least


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_linear_problem_with_a_known_value(noise):
    agent = GridEVI(Drift(noise), gamma=0.8, n=20, bins=5, bounds=(-2, 2), seed=0).learn()
    deviation = 0.8 * (noise / np.sqrt(3) / 0.6) / np.sqrt(400) / 0.2
    assert agent.value([0.3]) == pytest.approx(0.3 / 0.6, abs=3 * deviation + 1e-5)
    assert (agent.converged, agent.samples) == ((False, 2000) if noise else (True, 10))


def test_interpolation_is_scipys():
    rng, grid = np.random.default_rng(0), Grid(gym.spaces.Box(0, 1, (3,)), (2, 5, 3))
    values, points = rng.normal(size=grid.shape), rng.random((50, 3))
    expected = RegularGridInterpolator([np.linspace(0, 1, n) for n in grid.shape], values)(points)
    assert interpolation(grid, points) @ values.ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Drift(), "unbounded.*bounds="),
        (Drift(dimensions=12), "12 dimensions would have 13,841,287,201 nodes"),
        (gym.make("Acrobot-v1"), "not its observation"),
        (
            gym.wrappers.TransformObservation(gym.make("MountainCar-v0"), np.negative, None),
            "wrapper",
        ),
        (gym.make("FrozenLake-v1"), "use EVI"),
    ],
)
def test_refusals(env, message):
    with pytest.raises(ModelError, match=message):
        GridEVI(env)


def test_a_continuous_env_can_be_checked_and_given_to_q_learning():
    assert "GridEVI" in check_hook(gym.make("CartPole-v1")).way_in
    agent = QLearning(Drift(), gamma=0, bins=11, bounds=(0, 1), seed=0).learn(20_000)
    assert agent.value([0.1]) == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize(("draw", "error"), [("random", 0.29 / 8**1.5), ("normal", 1 / 8**0.5)])
def test_stratified_noise_spreads_uniforms_and_shares_no_luck_between_nodes(draw, error):
    class Lottery(Drift):
        def step(self, action):
            reward = getattr(self.np_random, draw)() - 0.5 * (draw == "random")
            return self.x, reward, True, False, {}

    grid = {"bins": 400, "bounds": [(0, 1)], "n": 8, "noise": "stratified"}
    values = GridEVI(Lottery(), gamma=0.5, seed=0, **grid).learn(iterations=1).values
    assert values.std() == pytest.approx(error, rel=0.15)
    assert abs(values.mean()) < 4 * error / 400**0.5
