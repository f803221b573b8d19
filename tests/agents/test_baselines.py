"""PooledEVI, and the other agents of the paper's experiment."""

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import TabularMDP, as_model
from edp_gym.agents import ActorCritic, OptimisticPI, PooledEVI, SyncQLearning
from problems import FOREST_VALUES, HookedForest, forest, forest_simulator, solve_by_lp


@pytest.mark.parametrize("make", [forest, forest_simulator, HookedForest])
def test_pooled_evi_solves_the_empirical_model(make):
    # Ten stratified draws have exactly one fire in them, so the empirical model is the true one.
    agent = PooledEVI(make(), gamma=0.9, n=10, noise="stratified", seed=0).learn(iterations=3)
    np.testing.assert_allclose(agent.values, FOREST_VALUES, rtol=1e-5)
    assert agent.samples == 180


def test_pooled_evi_keeps_each_transition_once_and_passes_the_noise_floor():
    model = as_model(gym.make("edp/RandomMDP-v0"))
    outcomes = model.outcomes()
    rewards = outcomes.rewards.reshape(10, 5, 10)[..., 0]
    optimal = solve_by_lp(outcomes.probabilities.reshape(10, 5, 10), rewards, 0.9)

    def error(kind, iterations, **settings):
        agents = [kind(model, gamma=0.9, seed=seed, **settings) for seed in range(3)]
        found = [agent.learn(iterations=iterations).values for agent in agents]
        return np.abs(found - optimal).max(axis=1).mean(), agents[0]

    pooled, agent = error(PooledEVI, 10, n=1000, noise="stratified")
    assert 20 * pooled < error(SyncQLearning, 1000, n=10, step_size=0.05)[0]
    assert len(agent._pool.following) <= 500


@pytest.mark.parametrize(
    ("rule", "steps"),
    [
        ("harmonic", [1, 1 / 2]),
        ("polynomial", [1, 2**-0.6]),
        ("rescaled", [1, 1 / 1.1]),
        (0.3, [0.3] * 2),
    ],
)
def test_two_synchronous_updates_by_hand(rule, steps):
    agent = SyncQLearning(TabularMDP([[[1], [1]]], [[1, 2]]), gamma=0.9, step_size=rule)
    q = np.zeros(2)
    for step in steps:
        q += step * ([1, 2] + 0.9 * q.max() - q)
    np.testing.assert_allclose(agent.learn(iterations=2).q[0], q)


@pytest.mark.parametrize(
    ("kind", "iterations"), [(SyncQLearning, 4000), (ActorCritic, 4000), (OptimisticPI, 500)]
)
def test_the_baselines_find_the_optimum(kind, iterations):
    agent = kind(forest(), gamma=0.9, seed=0).learn(iterations=iterations)
    assert not agent.policy.any()
    # A return's standard deviation is below 6, and each agent averages 400 or more.
    np.testing.assert_allclose(agent.values, FOREST_VALUES, atol=4 * 6 / 20)
