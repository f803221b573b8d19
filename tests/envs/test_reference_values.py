import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelError, policy_values
from edp_gym.agents import EVI, ModifiedPolicyIteration, PolicyIteration


def test_car_rental():
    env = gym.make("edp/CarRental-v0")
    agent = PolicyIteration(env, gamma=0.9).learn()
    values = [agent.value([cars, cars]) for cars in (0, 10, 20)]
    assert values == pytest.approx([421.414, 574.948, 636.990], abs=1e-3)
    env.reset(options={"state": [2, 0]})
    assert np.flatnonzero(env.unwrapped.action_masks()).tolist() == [5, 6, 7]


def test_perishable_inventory_has_the_published_policy():
    agent = PolicyIteration(gym.make("edp/PerishableInventory-v0"), gamma=0.99).learn()
    assert agent.value([0, 0]) == pytest.approx(-1603.597, abs=1e-3)
    assert (agent.policy.reshape(11, 11)[:9, :9].T == [3, 3, 3, 2, 1, 0, 0, 0, 0]).all()


@pytest.mark.parametrize(
    ("life", "expected"), [(3, -1479.059), pytest.param(5, -1477.165, marks=pytest.mark.long)]
)
def test_perishable_inventory_under_fifo_and_evi_within_a_thousandth(life, expected):
    env = gym.make("edp/PerishableInventory-v0", life=life, issue="fifo")
    optimal = ModifiedPolicyIteration(env, gamma=0.99, tolerance=1e-4).learn().values
    assert optimal[0] == pytest.approx(expected, abs=1e-3)
    agent = EVI(env, gamma=0.99, n=200, noise="stratified", seed=0).learn(iterations=8)
    assert policy_values(env, agent, gamma=0.99, tolerance=1e-3) == pytest.approx(optimal, rel=1e-3)


@pytest.mark.parametrize(
    ("issue", "observation", "cost"),
    [("fifo", [7, 5, 2, 2], 3 * 7 + 4), ("lifo", [7, 5, 0, 2], 3 * 7 + 2 + 7 * 2)],
)
def test_one_period_with_an_order_in_transit(issue, observation, cost):
    env = gym.make("edp/PerishableInventory-v0", life=3, lead_time=2, issue=issue, demand=[3])
    env.reset(options={"state": [5, 2, 3, 2]})
    following, reward, *_ = env.step(7)
    assert (following.tolist(), reward) == (observation, -cost)


def test_random_mdp_instances():
    def table(**keywords):
        outcomes = gym.make("edp/RandomMDP-v0", **keywords).unwrapped.model.outcomes()
        return dict(zip(zip(*outcomes[:2], strict=True), outcomes.probabilities, strict=True))

    assert len(table()) == 50 * 10
    assert table(instance=1) == table(instance=1) != table()
    assert (np.bincount([pair for pair, _ in table(n_states=30, branching=3)]) == 3).all()


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("edp/RandomMDP-v0", {"n_states": 10**11}, "GiB"),
        ("edp/RandomMDP-v0", {"branching": 11}, "exceeds"),
        ("edp/PerishableInventory-v0", {"life": 15}, "GiB"),
        ("edp/PerishableInventory-v0", {"issue": "fifi"}, "'fifo'"),
    ],
)
def test_bad_arguments(env_id, keywords, message):
    with pytest.raises(ModelError, match=message):
        gym.make(env_id, **keywords)
