import gymnasium as gym
import numpy as np
import pytest

from edp_gym import Simulator, as_env
from edp_gym.adapters.task import Task
from edp_gym.agents import EVI, PolicyIteration, QLearning
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.experiments.scoring import SimulatedScorer, scorer_for
from problems import FOREST_VALUES, forest


class Steady(gym.Env):
    """Pays 1 for ever."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 1.0, False, False, {}


def test_exact_scores_of_a_known_policy():
    agent = EVI(forest(), gamma=0.9, seed=0, initial_values=30)
    agent.policy[:] = 1  # always cut, which is worth (0, 1, 2)
    scores = scorer_for(as_env(forest()), Discounted(0.9)).score(agent)
    assert scores["return"] == pytest.approx(1)
    assert scores["mean_reward"] == pytest.approx(1, abs=4 * np.sqrt(2 / 3 / 1000))
    assert scores["value_error"] == pytest.approx((30 - FOREST_VALUES[0]) / FOREST_VALUES[2])
    assert scores["policy_error"] == pytest.approx((FOREST_VALUES[2] - 2) / FOREST_VALUES[2])


@pytest.mark.parametrize(
    ("env", "limit"),
    [
        (Steady(), 1000),
        (gym.wrappers.TimeLimit(Steady(), 5), 5),
        (gym.wrappers.TransformReward(gym.wrappers.TimeLimit(Steady(), 5), abs), 5),
        (as_env(Simulator(lambda s, a, w: (0, 1.0, False), 1, 1), max_episode_steps=5), 5),
    ],
)
def test_a_time_limit_cuts_the_episode_but_not_the_return(env, limit):
    for judge in (scorer_for(env, Discounted(0.9)), SimulatedScorer(Task(env), Discounted(0.9))):
        scores = judge.score(QLearning(Steady(), gamma=0.9).learn(10))
        assert (scores["return"], scores["mean_reward"]) == (pytest.approx(10, rel=1e-3), limit)


def test_a_value_in_a_terminal_state_is_no_error():
    env = gym.make("FrozenLake-v1")
    agent, judge = PolicyIteration(env, gamma=0.9).learn(), scorer_for(env, Discounted(0.9))
    agent.values[5] = 3  # a hole
    assert judge.score(agent)["value_error"] < 1e-6
    agent.values[14] = 0  # the state with the highest value
    assert judge.score(agent)["value_error"] == pytest.approx(1)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.ClipReward(env, 0, 1)])
def test_each_seed_is_judged_on_episodes_of_its_own(wrap):
    env = wrap(as_env(Simulator(lambda state, action, w: (0, w[0], True), 1, 1)))
    agents = [QLearning(env, seed=seed) for seed in (0, 0, 1, 2)]
    returns = [scorer_for(env, Discounted(0.9)).score(agent)["return"] for agent in agents]
    assert (returns[0], len(set(returns))) == (returns[1], 3)
    assert returns == pytest.approx([0.5] * 4, abs=4 * 0.29 / 200**0.5)
