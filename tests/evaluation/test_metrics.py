"""`simulate`, `policy_values(of=...)` and `action_values`."""

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import Interval, ModelError, Problem, policy_values, simulate, solve
from edp_gym.agents import EPI, Agent, FittedEVI, PooledEVI
from problems import (
    FOREST_P,
    FOREST_VALUES,
    Forest,
    chain_score,
    labelled_forest,
    shop,
    shop_tables,
)

CRITERIA = pytest.mark.parametrize(
    "asked", [{"gamma": 0.9}, {"average": True}, {"horizon": 6}], ids=str
)
SHOP, (MOVES, MEANS), STOCKS = shop(), shop_tables(), np.arange(13)


def rule(stock):
    return 7 - stock if stock <= 2 else 0


ORDERS = np.array(list(map(rule, STOCKS)))


class Burning(Forest):
    def step(self, action):
        age, outcome = self.age, super().step(action)
        return *outcome[:4], {"burnt": age * (not action and not self.age), "note": "text"}


def test_paths_follow_the_step_and_the_policy():
    paths = simulate(SHOP, rule, steps=200, paths=20, start=5, seed=0)
    assert list(paths) == ["path", "t", "stock", "order", "reward", "terminated", "lost", "left"]
    assert paths.t.tolist() == list(range(200)) * 20
    assert (paths.order == ORDERS[paths.stock]).all()
    assert (paths.stock == paths.groupby("path").left.shift(fill_value=5)).all()
    assert (paths.reward == -(paths.left + 4 * paths.lost + 5 * (paths.order > 0))).all()
    demand = paths.stock + paths.order - paths.left + paths.lost
    assert abs(demand.mean() - 3) < 4 * np.sqrt(1.5 / len(demand))


def test_a_seed_gives_all_policies_the_same_noise_compiled_or_not():
    def demands(policy, steps):
        paths = simulate(SHOP, policy, steps=steps, paths=10, seed=3).query("t < 30")
        return (paths.stock + paths.order - paths.left + paths.lost).tolist()

    agent = solve(SHOP, gamma=0.9, verbose=False)
    assert (
        demands(rule, 30) == demands(agent, 30) == demands(rule, 5000) == demands(lambda x: 0, 30)
    )


def test_labels_times_endings_and_rare_metrics():
    def step(mode, act, rng):
        return "off", 1.0, act == "stop", {"rare": 2} if mode == "on" else {}

    problem = Problem(step, ["on", "off"], ["go", "stop"], start="on")
    paths = simulate(problem, lambda mode, t: "stop" if t == 2 else "go", steps=9)
    assert paths["mode"].tolist() == ["on", "off", "off"]
    assert paths.act.tolist() == ["go", "go", "stop"]
    assert paths.terminated.tolist() == [False, False, True]
    assert paths.rare.fillna(-1).tolist() == [2, -1, -1]


def test_an_env_gives_the_numbers_in_its_info():
    paths = simulate(Burning(), lambda age: 0, steps=300, seed=0)
    assert list(paths)[2:] == ["state", "action", "reward", "terminated", "burnt"]
    assert (paths.burnt == paths.state * (paths.state.shift(-1) == 0))[:-1].all()
    assert paths.burnt.any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: simulate(SHOP, lambda x: 12, steps=9, seed=0),
            "takes order 12, which is not feas",
        ),
        (lambda: simulate(SHOP, rule, steps=9, start=13), "In start, stock is 13"),
        (lambda: simulate(Burning(), lambda x: 0, steps=9, start=2), "does not heed"),
        (lambda: policy_values(SHOP, rule, gamma=0.9, of="lots"), "'lots'. Did you mean 'lost'"),
        (lambda: policy_values(Burning(), [0, 0, 0], gamma=0.9, of="note"), "'note' is 'text'"),
        (lambda: policy_values(SHOP, lambda x, t: 0, gamma=0.9), "takes t, so it needs a horizon"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ModelError, match=words):
        call()


@CRITERIA
def test_a_metric_is_scored_as_a_reward_would_be(asked):
    known = chain_score(MOVES[STOCKS, ORDERS], MEANS["lost"][STOCKS, ORDERS], **asked)
    assert policy_values(SHOP, rule, **asked, of="lost") == pytest.approx(known, abs=1e-8)


def test_a_metric_leaves_the_final_reward_out():
    problem = Problem(
        lambda s, a, rng: (0, 1, {"x": 2}), range(1), range(1), final_reward=lambda s: 50
    )
    assert [policy_values(problem, [0], horizon=3, of=of)[0] for of in ("x", "reward")] == [6, 53]


def test_an_envs_metric_is_exact_too():
    known = chain_score(FOREST_P[:, 0], 0.1 * np.arange(3), gamma=0.9)
    assert policy_values(Burning(), [0, 0, 0], gamma=0.9, of="burnt") == pytest.approx(known)


def test_a_metric_that_cannot_be_enumerated_is_an_estimate_and_says_so():
    def step(state, action, rng):
        return 0, 0.0, {"size": rng.exponential(2.0)}

    found = policy_values(
        Problem(step, range(1), range(1)), lambda s: 0, horizon=5, of="size", seed=0
    )
    assert abs(found - 10) < 4 * np.sqrt(20 / (found.samples / 5))
    assert found.interval[0] < found < found.interval[1] < found + 0.05
    assert "Monte Carlo estimate" in f"{found}"


@CRITERIA
def test_action_values_are_exact(asked):
    agent, later = solve(SHOP, **asked, verbose=False), np.zeros(13)
    for _ in range(3 if "horizon" in asked else 3000):
        later = np.nanmax(MEANS["reward"] + asked.get("gamma", 1) * MOVES @ later, axis=1)
    known = (MEANS["reward"] + asked.get("gamma", 1) * MOVES @ later)[4, :9]
    q = agent.action_values(4, t=2)
    assert (q.name, q.index.name, q.index.tolist()) == ("Q", "order", list(range(9)))
    assert q.max() == pytest.approx(agent.value(4, t=2), abs=1e-7)
    assert (q - q.max()).tolist() == pytest.approx(known - known.max(), abs=1e-7)


def test_a_sampling_agents_action_values_are_its_policys_own_by_label(tmp_path):
    table = labelled_forest(tmp_path, ["young", "mid", "old"], ["wait", "cut"])
    agent = PooledEVI(table, gamma=0.9, seed=0).learn()
    known = {"wait": FOREST_VALUES[2], "cut": 2 + 0.9 * FOREST_VALUES[0]}
    assert agent.action_values("old").to_dict() == pytest.approx(known)
    agent.save(tmp_path / "a")
    with pytest.raises(ModelError, match="Load the agent with its env"):
        Agent.load(tmp_path / "a").action_values("old")


def test_action_values_allow_for_durations():
    def step(state, slow, rng):
        return 0, (3.0, 8.0)[slow], {"hours": (1, 4)[slow]}

    problem = Problem(step, range(1), range(2), duration="hours")
    assert solve(problem, gamma=0.5, verbose=False).action_values(0).tolist() == pytest.approx(
        [3 + 64 / 15, 128 / 15]
    )
    assert solve(problem, average=True, verbose=False).action_values(0).tolist() == pytest.approx(
        [0, -4]
    )


def test_fitted_action_values_are_named_as_estimates():
    problem = Problem(lambda x, a, rng: (x, x * a + rng.normal()), Interval(0, 1), range(3))
    q = FittedEVI(problem, horizon=1, seed=0).learn(iterations=1).action_values(0.5)
    assert q.name == "estimated Q"
    assert q.tolist() == pytest.approx([0, 0.5, 1], abs=4 / np.sqrt(2048))


def test_an_env_that_is_only_sampled_has_estimated_action_values():
    class Noisy(Forest):
        def step(self, action):
            age, reward, *rest = super().step(action)
            return age, reward + self.np_random.normal(0, 0.1), *rest

    agent = EPI(Noisy(), gamma=0.5, q=2, n=2, seed=0).learn(iterations=1)
    q = agent.action_values(2)
    assert q.name == "estimated Q"
    assert q[1] == pytest.approx(2 + agent.values[0] / 2, abs=4 * 0.1 / np.sqrt(200))


def test_agents_and_certificates_show_as_tables():
    agent = solve(gym.make("FrozenLake-v1"), gamma=0.9, verbose=False)
    assert "between 0.0688909 and 0.068891" in agent.certificate._repr_html_()
    assert "Gymnasium&#x27;s own code" in agent._repr_html_()


def test_a_table_too_large_to_hold_is_refused_before_any_step():
    problem = Problem(lambda s, a, rng: ((s + rng.integers(2)) % 6, 1.0), range(6), range(2))
    with pytest.raises(ModelError, match="Use fewer steps or paths"):
        simulate(problem, lambda s: 0, steps=10**6, paths=10**5)
