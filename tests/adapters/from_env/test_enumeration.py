"""An unedited env's exact table, from every path of its draws."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelError, policy_values
from edp_gym.adapters.from_env.model_finder import ModelFinder
from edp_gym.agents import EVI, PolicyIteration
from problems import FOREST_VALUES, Forest, HookedForest


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("FrozenLake-v1", {}), ("CliffWalking-v1", {}), ("Taxi-v4", {"is_rainy": True})],
)
def test_it_gives_the_table_that_gymnasium_lists(name, arguments):
    env = gym.make(name, **arguments)
    model, found, listed = ModelFinder(env).enumerated(), Counter(), Counter()
    for pair, following, chance, reward, ended in zip(*model.outcomes(), strict=True):
        found[*divmod(pair, model.n_actions), None if ended else following, reward] += chance
    for state, action in np.argwhere(model.feasible):
        for chance, following, reward, ended in env.unwrapped.P[state][action]:
            listed[state, action, None if ended else following, reward] += chance
    assert len(found) >= 64
    assert dict(found) == pytest.approx(dict(+listed), abs=1e-12)


def burning(burns, kind=HookedForest):
    return type("Burning", (kind,), {"burns": burns})()


@pytest.mark.parametrize(
    "env",
    [
        Forest(),
        HookedForest(),
        burning(lambda env: env.np_random.choice([True, False], p=[0.1, 0.9])),
        burning(lambda env: (env.np_random.integers([2, 5]) == 0).all()),
        burning(lambda env: (env.np_random.random(2) < [0.2, 0.5]).all(), Forest),
    ],
)
def test_an_env_gains_the_exact_solvers(env):
    agent = PolicyIteration(env, gamma=0.9).learn()
    assert [agent.value(age) for age in range(3)] == pytest.approx(FOREST_VALUES)
    assert policy_values(env, agent, gamma=0.9) == pytest.approx(agent.values)
    assert EVI(env, n=5, seed=0).learn(iterations=1).samples == 30


class Risky(HookedForest):
    def step(self, action):
        ruin = action == 1 and self.np_random.random() < 1e-6
        return self.age, action - 2e6 * ruin, False, False, {}


def test_a_disaster_of_one_in_a_million_counts():
    agent = PolicyIteration(Risky(), gamma=0.5).learn()
    assert agent.predict(0)[0] == 0
    assert policy_values(Risky(), lambda age: 1, gamma=0.5)[0] == pytest.approx(-2)


@pytest.mark.parametrize(
    ("burns", "why"),
    [
        (lambda env: env.np_random.normal() < -1.2816, "continuous distribution"),
        (lambda env: int(10 * env.np_random.random()) == 0, "used as a number"),
        (lambda env: env.np_random.power(1) < 0.1, "calls power"),
        (
            lambda env: type(env.np_random) is np.random.Generator and env.np_random.random() < 0.5,
            "natural play disagrees",
        ),
    ],
)
def test_otherwise_it_says_why_and_points_to_sampling(burns, why):
    with pytest.raises(ModelError, match=f"{why}.*Use an agent that samples"):
        PolicyIteration(burning(burns))


def test_hidden_state_is_not_enumerated():
    with pytest.raises(ModelError, match="Use an agent that samples"):
        PolicyIteration(gym.make("Blackjack-v1"))


def test_a_run_on_such_an_env_has_exact_errors(cli):
    result = cli("train --env problems:Forest --agent evi --gamma 0.9 --iterations 9 --json")
    assert result.json["policy_error"] == pytest.approx(0, abs=1e-7)
    assert result.json["return"] == pytest.approx(FOREST_VALUES[0])
