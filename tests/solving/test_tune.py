"""`tune`, against published optima."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from edp_gym import Array, Interval, ModelError, ModelWarning, Problem, policy_values, tune
from problems import FOREST_VALUES, Forest, shop


def reorder(stock, s, S):
    return max(S - stock, 0) if stock <= s else 0


@pytest.mark.parametrize(
    ("mean", "best", "cost"),
    [
        pytest.param(10, (6, 40), 35.02156, marks=pytest.mark.long),
        pytest.param(22, (16, 68), 51.6323, marks=pytest.mark.long),
        (23, (17, 52), 52.75674),
    ],
)
def test_zheng_and_federgruen(mean, best, cost):
    def step(stock, order, rng):
        left = max(stock + order - rng.poisson(mean), -70)
        return left, -64 * (order > 0) - max(left, -9 * left)

    problem = Problem(
        step, range(-70, 81), range(151), start=0, action_bounds=lambda x: (0, 80 - x)
    )
    found = tune(problem, reorder, {"s": range(4, 20), "S": range(35, 75)}, average=True)
    assert tuple(found.parameters.values()) == best
    assert found.score == found.trials.score[0] == pytest.approx(-cost, abs=1e-5)
    assert "all 640 candidates" in str(found)
    assert "That is the optimum over all policies" in str(found)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*ruled out")  # the env caps the inventory position
@pytest.mark.parametrize(
    ("penalty", "lead_time", "cost"), [(4, 6, 5.037), (4, 10, 5.274), (19, 10, 10.666)]
)
def test_capped_base_stock(penalty, lead_time, cost):
    env = gym.make("edp/LostSales-v0", lead_time=lead_time, penalty=penalty)
    domains = {"level": range(30, 40) if lead_time == 6 else range(45, 64), "cap": range(3, 7)}

    def rule(state, level, cap):
        return min(cap, max(level - state.sum(), 0))

    found = tune(env, rule, domains, average=True, seed=0)
    assert abs(found.score + cost) < np.ptp(found.interval) < 0.01 * cost


@pytest.mark.long
def test_echelon_levels():
    def rule(s, a, b, c):
        short = a - s.store, b - s.store - s.depot, c - s.store - s.depot - s.plant - s.in_transit
        return (
            min(max(short[0], 0), s.depot),
            min(max(short[1], 0), s.plant),
            min(max(short[2], 0), 30),
        )

    domains = {"a": Interval(0, 20), "b": Interval(0, 30), "c": Interval(0, 50)}
    found = tune(
        gym.make("edp/SerialSystem-v0").unwrapped.problem, rule, domains, average=True, seed=0
    )
    assert [*found.parameters.values()] == pytest.approx([6.49, 12.02, 22.71], abs=0.1)


@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.long
def test_continuous_parameters_are_scored_on_fresh_noise(count):
    means = np.linspace(5, 40, count)

    def step(state, stock, rng):
        left = stock - rng.normal(means, 2)
        return 0, -np.maximum(left, -9 * left).sum()

    problem, levels = (
        Problem(step, range(1), Array(Interval(0, 60), count)),
        Array(Interval(0, 60), count),
    )
    found = tune(
        problem, lambda x, S: S, {"S": levels}, horizon=1, seed=0, max_samples=400_000 * count**2
    )
    assert found.parameters["S"] == pytest.approx(means + 2 * stats.norm.ppf(0.9), abs=0.25)
    assert abs(found.score + 20 * count * stats.norm.pdf(stats.norm.ppf(0.9))) < np.ptp(
        found.interval
    )
    assert found.score not in found.trials.score.tolist()
    assert "The optimum is not known" in str(found)


def test_an_env_and_the_gap_to_its_optimum():
    found = tune(Forest(), lambda age, cut: int(age >= cut), {"cut": range(3)}, gamma=0.9)
    assert found.optimum == pytest.approx(FOREST_VALUES[0])
    assert found.score == pytest.approx(policy_values(Forest(), found.policy, gamma=0.9)[0])
    assert f"{FOREST_VALUES[0] - found.score:.4g} (" in str(found)


def test_labels_and_the_time():
    problem = Problem(lambda s, a, rng: (min(s + 1, 4), a * (1.5 - s)), range(5), range(2), start=0)

    def rule(state, t, side, when):
        return int(t < when) if side == "early" else int(t >= when)

    found = tune(problem, rule, {"side": ["late", "early"], "when": range(5)}, horizon=5)
    assert (found.parameters, found.score) == ({"side": "early", "when": 2}, 2)


def test_only_a_forbidden_action_that_is_reached_rules_a_candidate_out():
    with pytest.warns(
        ModelWarning, match=r"2 of 9 .* level=14: At stock 0, the policy takes order 14"
    ):
        found = tune(shop(), lambda x, level: level - x, {"level": range(6, 15)}, gamma=0.9)
    assert found.parameters == {"level": 6}  # though it would order −1 at a stock of 7
    assert found.trials.score.isna().tolist() == [False] * 7 + [True] * 2


@pytest.mark.parametrize(
    ("rule", "domains", "words"),
    [
        (lambda x, k: 99, {"k": range(3)}, "No parameters were found .* takes order 99"),
        (lambda x, k: 0, {"q": range(3)}, r"function of \(state, q\)"),
        (lambda x, k: 0, {"k": Interval(0, np.inf)}, "Give it finite ends"),
        (lambda x, k: 0, range(3), "must be a dict of domains"),
    ],
)
def test_bad_input_is_named(rule, domains, words):
    with pytest.raises(ModelError, match=words):
        tune(shop(), rule, domains, gamma=0.9)


@pytest.mark.parametrize(
    ("levels", "words"), [(range(5), "of all"), (Interval(0, 4), "found among")]
)
def test_the_best_of_all_is_claimed_only_if_all_were_scored(levels, words):
    problem = Problem(lambda s, a, rng: (s, -abs(a - 2)), range(2), range(5))
    best = tune(problem, lambda s, level: int(level), {"level": levels}, gamma=0.5, seed=0)
    assert str(best).startswith(f"The best {words} ")
