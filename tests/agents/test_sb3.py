import gymnasium as gym
import pytest

from edp_gym import ModelError, TabularMDP, as_env, policy_values
from edp_gym.agents import A2C, DQN, EVI, PPO, SAC, MaskablePPO, SB3Agent
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.experiments.scoring import scorer_for
from problems import forest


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


class Cue(gym.Env):
    """Shows 1 or 2, then a blank, and pays for naming what it showed."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.asked = int(self.np_random.integers(2)), False
        return self.cue + 1, {}

    def step(self, action):
        over, self.asked = self.asked, True
        return 0, float(over and action == self.cue), over, False, {}


def test_a_recurrent_agent_keeps_its_memory_and_has_no_table():
    from stable_baselines3.common.evaluation import evaluate_policy

    network = {"lstm_hidden_size": 8, "net_arch": []}
    options = {"n_steps": 64, "batch_size": 64, "learning_rate": 0.03, "policy_kwargs": network}
    agent = SB3Agent(Cue(), algorithm="sb3_contrib:RecurrentPPO", seed=0, n_epochs=4, **options)
    agent.learn(640)
    assert evaluate_policy(agent, Cue(), n_eval_episodes=20, warn=False)[0] == 1
    assert scorer_for(Cue(), Discounted(0.5), agent.remembers).score(agent)["return"] == 0.5
    with pytest.raises(ModelError, match="episode so far"):
        policy_values(forest(), agent, gamma=0.5)


@pytest.mark.parametrize("kind", [MaskablePPO, EVI])
def test_the_masked_evaluation_of_sb3_contrib(kind):
    from sb3_contrib.common.maskable.evaluation import evaluate_policy

    agent = kind(as_env(forest()), seed=0)
    assert agent.predict([0, 1], action_masks=[[0, 1], [1, 0]])[0].tolist() == [1, 0]
    assert evaluate_policy(agent, as_env(forest()), 1, warn=False)[0] >= 0
