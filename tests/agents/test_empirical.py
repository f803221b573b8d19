import itertools

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelError, ModelWarning, Simulator, TabularMDP
from edp_gym.agents import EPI, EVI, AsyncEVI, QLearning, ValueIteration
from problems import FOREST_VALUES, forest, forest_simulator, noise_floor


def drift(state, action, w):
    return min(int((state + action) * w[0] * 2), 3), state - action * w[0], w[0] > 0.8


def by_hand(values, state, draws):
    """The paper's formula, with its sampled cost and with termination."""
    q = []
    for action in range(2):
        outcomes = [drift(state, action, [xi]) for xi in draws]
        q.append(np.mean([r + (0 if end else 0.9 * values[s]) for s, r, end in outcomes]))
    return max(q), np.argmax(q)


def test_each_evi_sweep_is_the_papers_formula_on_fresh_shared_draws():
    values, rng = [1.0, -2.0, 5.0, 30.0], np.random.default_rng(7)
    agent = EVI(Simulator(drift, 4, 2), gamma=0.9, n=5, seed=7, initial_values=values)
    for sweep in (1, 2):
        draws = rng.random(5)
        values, policy = zip(*(by_hand(values, state, draws) for state in range(4)), strict=True)
        agent.learn(iterations=1)
        assert agent.values == pytest.approx(values, abs=1e-12)
        assert (tuple(agent.policy), agent.samples) == (policy, sweep * 4 * 2 * 5)


def test_async_evi_updates_one_state_in_place_from_fresh_draws():
    values, rng = [1.0, -2.0, 5.0, 30.0], np.random.default_rng(7)
    order = [3, 1, 1, 0, 2]
    agent = AsyncEVI(
        Simulator(drift, 4, 2), gamma=0.9, n=5, seed=7, initial_values=values, order=order
    )
    for state in order + order:
        values[state], _ = by_hand(values, state, rng.random(5))
        assert agent.learn(iterations=1).values == pytest.approx(values, abs=1e-12)
    assert agent.samples == 10 * 2 * 5


def mean_error(n, noise="iid", seeds=40):
    env = gym.make("edp/RandomMDP-v0")
    optimal = ValueIteration(env, gamma=0.7).learn().values
    agents = (EVI(env, gamma=0.7, n=n, noise=noise, seed=seed) for seed in range(seeds))
    errors = [np.abs(agent.learn(iterations=35).values - optimal).max() for agent in agents]
    return np.mean(errors), np.std(errors) / np.mean(errors) / np.sqrt(seeds)


def test_the_error_falls_as_one_over_root_n():
    (few, a), (many, b) = mean_error(25), mean_error(2500)
    assert np.log(few / many) == pytest.approx(np.log(10), abs=3 * np.hypot(a, b))


def test_stratified_draws_lower_the_error():
    (plain, a), (even, b) = mean_error(100), mean_error(100, "stratified")
    assert np.log(plain / even) > np.log(2) + 3 * np.hypot(a, b)


@pytest.mark.parametrize(
    "order", ["cyclic", "random", itertools.cycle([2, 1, 0]), lambda values: values.argmin()]
)
def test_every_order_reaches_the_fixed_point(order):
    ring = TabularMDP(np.roll(np.eye(3), 1, axis=1)[:, None], np.ones((3, 1)))
    agent = AsyncEVI(ring, gamma=0.5, n=1, order=order, seed=0).learn(iterations=200)
    assert agent.values == pytest.approx(2)


@pytest.mark.parametrize(
    ("order", "message"), [("cycle", "cyclic"), ([0, 3], "between 0 and 2"), (iter([0]), "ran out")]
)
def test_bad_orders(order, message):
    with pytest.raises(ModelError, match=message):
        AsyncEVI(forest(), order=order).learn(iterations=2)


@pytest.mark.parametrize("reward_range", [(0, 2), None])
def test_epi_cuts_rollouts_at_the_papers_horizon(reward_range):
    model = Simulator(lambda s, a, w: (0, 2.0, False), 1, 1, reward_range=reward_range)
    agent = EPI(model, gamma=0.9, n=3, q=4, truncation_error=0.1).learn(iterations=1)
    horizon = next(t for t in itertools.count() if 2 * 0.9 ** (t + 1) / 0.1 < 0.1)
    assert agent.horizon == horizon == 50
    assert agent.values[0] == pytest.approx(2 * (1 - 0.9**51) / 0.1)
    assert agent.samples == 4 * 51 + 3 + (0 if reward_range else 4)


def test_epi_evaluates_the_given_policy_and_stops_by_the_papers_rule():
    start = EPI(forest(), gamma=0.9, initial_policy=[1, 1, 1]).learn(iterations=1)
    assert start.values == pytest.approx([0, 1, 2])
    agent = EPI(gym.make("CliffWalking-v1"), gamma=0.9, n=1, q=1).learn()
    assert agent.converged
    assert agent.value(36) == pytest.approx(-7.458134, abs=1e-3)


def test_epi_warns_at_its_cap():
    with pytest.warns(ModelWarning, match="cap of 3"):
        agent = EPI(forest(), gamma=0.9, max_iterations=3, seed=0).learn()
    assert (agent.converged, agent.iterations) == (False, 3)


@pytest.mark.parametrize("make", [forest, forest_simulator])
@pytest.mark.parametrize(("kind", "iterations"), [(EVI, 100), (AsyncEVI, 300), (EPI, 4)])
def test_they_solve_the_forest(make, kind, iterations):
    options = {"q": 2000} if kind is EPI else {}
    agent = kind(make(), gamma=0.9, n=2000, seed=0, **options).learn(iterations=iterations)
    assert agent.values == pytest.approx(FOREST_VALUES, abs=noise_floor(0.9, 2, 2000))
    assert not agent.policy.any()


def test_q_learning_solves_the_cliff_and_does_not_take_a_time_limit_for_an_ending():
    cliff = QLearning(gym.make("CliffWalking-v1"), gamma=0.9, seed=0).learn(100_000)
    assert cliff.value(36) == pytest.approx(-7.458134, abs=1e-3)
    steady = gym.make("edp/RandomMDP-v0", n_states=1, n_actions=1, max_episode_steps=5)
    reward = steady.unwrapped.model.reward_range[0]
    assert QLearning(steady, gamma=0.9).learn().value(0) == pytest.approx(10 * reward, rel=1e-3)
