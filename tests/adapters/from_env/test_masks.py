"""Masks are read in one way everywhere, and scores are in the env's own units."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics

from edp_gym import Interval, ModelError, ModelWarning, Problem, as_env, policy_values, solve
from edp_gym.adapters.from_env.masks import joint_mask
from edp_gym.adapters.task import Task
from edp_gym.agents import PPO, GridEVI, MaskablePPO
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.experiments.scoring import scorer_for
from edp_gym.models.spaces.numbering import Numbering


def test_a_problems_joint_mask_is_not_taken_for_one_by_entry():
    problem = Problem(
        lambda s, a, rng: (0, a.x + 5.0 * a.y),
        range(2),
        {"x": range(2), "y": range(2)},
        start=0,
        feasible=lambda s, a: a.x + a.y <= 1,
    )
    wrapped = gym.wrappers.TransformReward(as_env(problem), float)
    assert solve(wrapped, gamma=0.9, verbose=False).value(0) == pytest.approx(50)


def test_a_mask_that_could_be_either_is_warned_of():
    actions, mask = Numbering(gym.spaces.MultiDiscrete([2, 2])), np.array([1, 1, 1, 0])
    with pytest.warns(ModelWarning, match="could be joint"):
        assert joint_mask(mask, actions).tolist() == [1, 0, 1, 0]
    assert joint_mask((mask[:2], mask[2:]), actions).tolist() == [1, 0, 1, 0]
    assert joint_mask(mask.reshape(2, 2), actions).tolist() == [1, 1, 1, 0]


class Trusting(gym.Env):
    observation_space = gym.spaces.Dict(action_mask=gym.spaces.MultiBinary(2))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"action_mask": np.int8([1, 0])}, {}

    def step(self, action):
        return self.reset()[0], [1.0, 5.0][action], True, False, {}


def test_a_mask_in_the_observation_counts():
    agent = solve(Trusting(), gamma=1, verbose=False)
    assert agent.certificate.at_start == pytest.approx((1, 1))
    assert agent.predict(Trusting().reset()[0])[0] == 0


class Offer(gym.Env):
    """Action 2 pays best, but is masked half the time, as the observation hardly shows."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.random(1, dtype=np.float32)
        return self.x, {}

    def action_masks(self):
        return np.array([True, True, int(self.x[0] * 1000) % 2 == 0])

    def step(self, action):
        return self.x, [1.0, -10.0, 2.0][action], True, False, {}


def test_maskable_ppo_is_scored_with_its_masks():
    agent = MaskablePPO(Offer(), gamma=0.9, seed=0, n_steps=256, learning_rate=0.003).learn(1024)
    score = scorer_for(Offer(), Discounted(0.9)).score(agent)["return"]
    assert 1 <= score < 1.5 + 4 * 0.5 / np.sqrt(500)


def test_a_maskable_ppo_from_elsewhere_is_told_the_masks():
    import sb3_contrib

    problem = Problem(
        lambda s, a, rng: (s, 1.0 * a), range(6), range(6), feasible=lambda s, a: a == s
    )
    model = sb3_contrib.MaskablePPO("MlpPolicy", as_env(problem), seed=0)
    assert policy_values(problem, model, gamma=0.5) == pytest.approx(2 * np.arange(6))


def test_a_report_says_that_actions_were_replaced(cli):
    Path("one.py").write_text(
        "from edp_gym import Problem\n"
        "one = Problem(lambda s, a, rng: (0, 0), range(1), range(3), feasible=lambda s, a: a == 0)"
    )
    assert (
        "were infeasible" in cli("train --env one.py:one --agent dqn --samples 50 --gamma 0.5").out
    )


def test_a_grid_gives_feasible_actions_between_its_nodes():
    def step(wealth, eaten, rng):
        return min(max(wealth - eaten, 0.01) * 1.03, 30.0), np.log(eaten)

    amounts = Interval(0.01, 30)
    problem = Problem(step, amounts, amounts, feasible=lambda w, c: c <= w, start=10.0)
    agent = GridEVI(problem, gamma=0, n=1, bins=8, action_bins=40, seed=0).learn(iterations=1)
    wealth = np.linspace(0.01, 30, 200)[:, None]
    eaten = agent.predict(wealth)[0]
    assert (eaten <= wealth).all()
    assert eaten.max() > 29


class Ten(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(11), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return self.t, 1.0, self.t == 10, False, {}


def test_scores_under_normalize_reward_are_in_the_envs_own_units():
    env = RecordEpisodeStatistics(NormalizeReward(Ten()))
    agent = solve(env, gamma=1, verbose=False)
    assert agent.value(0) == 10
    assert scorer_for(env, Discounted(0.9)).score(agent)["mean_reward"] == 10
    assert isinstance(env.env, NormalizeReward)
    with pytest.raises(ModelError, match="ClipReward acts on the rewards of NormalizeReward"):
        solve(gym.wrappers.ClipReward(NormalizeReward(Ten()), -1, 1), gamma=1)


def test_moving_statistics_are_refused_by_name():
    env = NormalizeObservation(gym.make("CartPole-v1"))
    with pytest.raises(ModelError, match="statistics of NormalizeObservation move"):
        solve(env, gamma=0.99, max_samples=10_000)
    env.update_running_mean = False
    assert Task(env).simulator().expensive


def test_sb3_reports_episodes_in_the_envs_own_units():
    agent = PPO(Ten(), n_steps=64, n_epochs=1, reward_scale=0.01, seed=0).learn(64)
    assert {episode["r"] for episode in agent.sb3.ep_info_buffer} == {10}
