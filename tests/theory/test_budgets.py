import math

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelError, TabularMDP, policy_values, theory
from edp_gym.agents import EPI, EVI, AsyncEVI, MinimaxEVI, NewsvendorEVI, ShapleyIteration
from problems import random_tables, solve_by_lp

PAPER = {"epsilon": 0.1, "delta": 0.05, "gamma": 0.9, "max_reward": 1}
EASY = {"epsilon": 1.0, "delta": 0.1, "gamma": 0.5, "max_reward": 1}


def test_the_errata_counterexample_breaks_the_printed_budget_and_not_ours():
    goal = {"epsilon": 0.1, "delta": 0.1, "gamma": 0.99, "n_pairs": 1, "max_reward": 1}
    printed = theory.printed_evi_budget(**goal, n=4 * theory.printed_evi_budget(**goal).n)

    def error(budget):  # nothing is random, so one draw does what any n does
        agent = EVI(TabularMDP([[[1]]], [[-1]]), gamma=0.99, n=1)
        return abs(agent.learn(iterations=budget.iterations).values[0] + 100)

    assert (printed.iterations, error(printed)) == (19, pytest.approx(82.6, abs=0.05))
    assert error(theory.evi_budget(**goal)) <= 0.1


def test_the_budget_of_the_errata():
    budget = theory.evi_budget(**PAPER, n_pairs=50)
    assert budget.iterations == 57
    assert budget.n == math.ceil(2 * (9 / 0.005) ** 2 * math.log(2 * 50 * 57 / 0.05))
    assert budget.samples == pytest.approx(2.15e11, rel=0.01)
    wider = theory.evi_budget(**PAPER, n_pairs=50, random_rewards=True)
    assert wider.n == pytest.approx(budget.n / 0.81)


def test_agents_that_keep_to_their_budgets_are_within_epsilon():
    transitions, rewards = random_tables(0, 3, 2)
    model, rewards = TabularMDP(transitions, np.tanh(rewards)), np.tanh(rewards)
    optimal, far = solve_by_lp(transitions, rewards, 0.5), {"initial_values": -2}
    for kind, budget in [
        (EVI, theory.evi_budget(**EASY, n_pairs=6)),
        (AsyncEVI, theory.async_evi_budget(**EASY, n_states=3, n_actions=2)),
    ]:
        agent = kind(model, gamma=0.5, n=budget.n, seed=0, **far)
        agent.learn(iterations=budget.iterations)
        assert (np.abs(agent.values - optimal).max() <= 1, agent.samples) == (True, budget.samples)
    budget = theory.epi_budget(**EASY | {"epsilon": 2}, n_states=3, n_pairs=6)
    settings = {"n": budget.n, "q": budget.q, "truncation_error": budget.truncation_error}
    agent = EPI(model, gamma=0.5, seed=0, epsilon=0, **settings)
    agent.learn(iterations=budget.iterations)
    np.testing.assert_allclose(policy_values(model, agent, gamma=0.5), optimal, atol=1e-6)
    assert agent.samples == pytest.approx(budget.samples, rel=0.2)


def test_the_budgets_for_a_game_and_the_newsvendor(cli):
    [row] = cli("bounds --env edp/RandomGame-v0 --gamma 0.5 --epsilon 0.5 --json").json["budgets"]
    env = gym.make("edp/RandomGame-v0")
    agent = MinimaxEVI(env, gamma=0.5, n=row["n"], seed=0).learn(iterations=row["iterations"])
    assert agent.samples == row["samples"]
    assert np.abs(agent.values - ShapleyIteration(env, gamma=0.5).learn().values).max() <= 0.5

    costs = {"order_cost": 1, "holding_cost": 1, "backorder_cost": 2}
    levels = {"min_level": -1, "max_level": 1}
    budget = theory.newsvendor_budget(epsilon=2, delta=0.1, gamma=0.5, **costs, **levels)
    # κ* = 8, so k = 4. The slope is at most 4 over a width of 2, and each sweep may err by 0.5.
    assert (budget.iterations, budget.n) == (4, math.ceil(32 * math.log(2 * 4 / 0.1)))
    env = gym.make("edp/Newsvendor-v0", demand=[1.0], **costs, **levels)
    agent = NewsvendorEVI(env, gamma=0.5, n=budget.n, seed=0).learn(iterations=4)
    assert agent.value([0.0]) == pytest.approx(-2, abs=2)  # order 1 each period


@pytest.mark.parametrize("extreme", [{"epsilon": 1e-200}, {"gamma": 1 - 1e-12}, {"delta": 1e-300}])
def test_nothing_overflows(extreme):
    for function in (theory.epi_budget, theory.printed_epi_budget):
        usual, huge = (
            function(**goal, n_states=10, n_pairs=50) for goal in (PAPER, PAPER | extreme)
        )
        assert huge.samples > usual.samples


def test_without_a_future_one_sweep_of_one_draw_is_exact():
    assert theory.evi_budget(**PAPER | {"gamma": 0}, n_pairs=50) == theory.SampleBudget(1, 1, 50)


@pytest.mark.parametrize("bad", [{"epsilon": 0}, {"delta": 1}, {"gamma": 1}, {"n_pairs": 0.5}])
def test_bad_goals_are_named(bad):
    with pytest.raises(ModelError, match=next(iter(bad))):
        theory.evi_budget(**PAPER | {"n_pairs": 50} | bad)


def test_bounds_shows_both(cli):
    rows = cli("bounds --env edp/RandomMDP-v0 --max-reward 1 --gamma 0.9 --json").json["budgets"]
    found = {(row["agent"], row["holds"]): row for row in rows}
    assert found["evi", True]["iterations"] == 57
    assert found.keys() >= {("evi", False), ("epi", False), ("epi", True), ("async-evi", True)}
    assert "does not hold" in cli("bounds --epsilon 1e-200").out
    assert "newsvendor-evi" in cli("bounds --env edp/Newsvendor-v0").out
