import gymnasium as gym
import pytest

from edp_gym import ModelError, TabularMDP
from edp_gym.agents import A2C, DQN, PPO, SAC, MaskablePPO


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (PPO, {"n_steps": 128}),
        (MaskablePPO, {"n_steps": 128}),
        (A2C, {}),
        (DQN, {"learning_starts": 50}),
    ],
)
def test_they_learn_which_arm_pays_in_each_state(kind, options):
    model = TabularMDP([[[0.5, 0.5]] * 2] * 2, [[0, 300], [300, 0]])
    agent = kind(model, gamma=0, seed=0, **options).learn(1000)
    assert agent.policy.tolist() == [1, 0]
    assert agent.values == pytest.approx(300, rel=0.35)  # in the env's units, not the scaled ones


def test_the_callback_can_stop_them():
    agent = A2C(gym.make("CartPole-v1"), seed=0).learn(5000, callback=lambda a: a.samples < 200)
    assert 200 <= agent.samples < 210


def test_an_unsuited_space_is_refused():
    with pytest.raises(ModelError, match=r"SAC.*Box"):
        SAC(gym.make("FrozenLake-v1"))


def test_the_callers_settings_are_left_as_they_were():
    network = {"net_arch": [4]}
    agent = A2C(gym.make("FrozenLake-v1"), policy_kwargs=network)
    assert network == agent.settings["policy_kwargs"] == {"net_arch": [4]}
