"""Every way of evaluating a policy gives it its masks and its recurrent state."""

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelError, Problem, as_env, compare_policies, policy_values
from edp_gym.adapters.task import Task
from edp_gym.agents import MaskablePPO
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.experiments.scoring import SimulatedScorer


def pick():
    """Action 2 is forbidden in state 1. The nearest to it is the worst."""
    return Problem(
        lambda s, a, rng: (s, (1.0, -10.0, 2.0)[a], True),
        range(2),
        range(3),
        start=1,
        feasible=lambda s, a: s + a < 3,
    )


class Greedy:
    def predict(self, observation, state=None, deterministic=False, action_masks=True):
        scores = np.where(action_masks, np.add.outer(0 * observation, [1, -10, 2]), -np.inf)
        return scores.argmax(axis=-1), None


@pytest.mark.parametrize("wrap", [lambda p: p, lambda p: gym.Wrapper(as_env(p))])
def test_a_policy_that_takes_masks_gets_them(wrap):
    assert policy_values(wrap(pick()), Greedy(), gamma=1).tolist() == [1]
    found = compare_policies(wrap(pick()), Greedy(), lambda s: 2, gamma=1, max_samples=1)
    assert found.scores == (1, -10)


class Continuous(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1, dtype=np.float32), {}

    def action_masks(self):
        return np.array([True, True, False])

    def step(self, action):
        return np.zeros(1, np.float32), (1.0, -10.0, 2.0)[action], True, False, {}


def test_a_runs_simulated_score_is_with_the_masks():
    agent = MaskablePPO(Continuous(), seed=0)
    agent.sb3.policy.action_net.bias.data += agent.sb3.policy.action_net.bias.new_tensor([5, 0, 9])
    assert SimulatedScorer(Task(Continuous()), criterion_of(1)).score(agent)["return"] == 1


def test_a_recurrent_state_follows_its_path_while_others_terminate():
    class RepeatsTheFirst:
        def predict(self, observation, state=None, deterministic=False):
            first = observation[:, 1] if state is None else state
            return first, first

    def step(state, guess, rng):
        return (state.secret, 0), float(guess == state.secret), rng.random() < 0.5

    def start(rng):
        return (rng.integers(5),) * 2

    problem = Problem(step, {"secret": range(5), "shown": range(5)}, range(5), start=start)
    found = compare_policies(
        problem, RepeatsTheFirst(), lambda s: s.secret, gamma=1, max_samples=2000, seed=0
    )
    assert found.interval == (0, 0)


@pytest.mark.parametrize(("rule", "words"), [(lambda: 0, "argument"), (lambda s: None, "None")])
def test_a_rule_that_takes_or_gives_nothing_is_named(rule, words):
    with pytest.raises(ModelError, match=words):
        policy_values(Problem(lambda s, a, rng: (s, a), range(2), range(2)), rule, gamma=0.5)
