import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from edp_gym import ModelError
from edp_gym.agents import NewsvendorEVI
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.operators.piecewise import Piecewise
from edp_gym.experiments.scoring import scorer_for
from edp_gym.models.newsvendor import GridReference, NewsvendorModel
from edp_gym.models.noise import Noise

# (c, h, b, lowest, highest), γ, demand's limits, order-up-to level, {level: (cost, order)}
CASES = [
    (
        (1, 0.5, 4, -40, 60),
        0.95,
        (0, 20),
        17.54,
        {-10: (342.105, 27.54), 0: (292.105, 17.54), 30: (284.904, 0)},
    ),
    (
        (5, 0.2, 1, -20, 20),
        0.9,
        (0, 4),
        None,
        {-15: (190.885, 0), -10: (165.037, 11.48), 0: (105.037, 1.48)},
    ),
    ((1, 0.5, 4, -20, 20), 0.95, (25, 35), 33.77, {-10: (699.094, 40), 0: (646.053, 33.77)}),
]
EVERY_CASE = pytest.mark.parametrize(("problem", "gamma", "limits", "level", "answers"), CASES)


def make(problem=CASES[0][0], limits=(0, 20)):
    demand = stats.uniform(limits[0], limits[1] - limits[0])
    return gym.make("edp/Newsvendor-v0", **vars(NewsvendorModel(*problem)), demand=demand)


@EVERY_CASE
def test_reference_values(problem, gamma, limits, level, answers):
    env, slack = make(problem, limits), 0.01 * (limits[1] - limits[0])
    agent = NewsvendorEVI(env, gamma=gamma, n=1000, noise="stratified", seed=0).learn()
    for x, (cost, order) in answers.items():
        assert -agent.value([x]) == pytest.approx(cost, rel=0.005)
        assert agent.predict([x])[0] == pytest.approx([order], abs=slack)
    assert agent.order_up_to == pytest.approx(level, abs=slack)
    assert str(agent.rule).startswith("Order up to" if level else "Not order-up-to")
    scores = scorer_for(env, Discounted(gamma)).score(agent)
    assert scores["return"] == pytest.approx(-answers[0][0], rel=1e-4)
    assert scores["policy_error"] < scores["value_error"] < 0.005


@EVERY_CASE
def test_the_yardstick_has_them_too(problem, gamma, limits, level, answers):
    core = make(problem, limits).unwrapped
    grid = GridReference(core.model, core.demand.sources[0])
    values, policy, *_ = Discounted(gamma).optimise(grid, 1e-8)
    for x, (cost, order) in answers.items():
        assert -np.interp(x, grid.levels, values) == pytest.approx(cost, abs=0.002)
        assert np.interp(x, grid.levels, policy * grid.step) == pytest.approx(order, abs=0.02)


def test_the_judge_scores_a_poor_policy_as_the_env_plays_it():
    env = make()
    agent = NewsvendorEVI(env)
    agent.rule = agent.rule._replace(targets=np.array([8.0]))
    # The level is 0 and then 8 − D, which costs (0.5·32 + 4·72) / 20 and is made up by ordering.
    period = 15.2 + 10
    scores = scorer_for(env, Discounted(0.9)).score(agent)
    assert scores["return"] == pytest.approx(-(8 + 9 * period), rel=1e-4)
    assert scores["mean_reward"] == pytest.approx(-(8 + 199 * period), rel=1e-4)
    level, costs = env.reset(seed=0)[0], []
    for _ in range(2000):
        level, reward, *_ = env.step(agent.predict(level)[0])
        costs.append(-reward)
    assert np.mean(costs) == pytest.approx(period, abs=4 * stats.sem(costs))


@given(seed=st.integers(0, 10**6), whole=st.booleans())
def test_an_exact_update_matches_brute_force_on_non_convex_functions(seed, whole):
    """With whole numbers, breakpoints coincide and minima tie."""
    rng, fix = np.random.default_rng(seed), np.round if whole else np.asarray
    low = float(fix(rng.uniform(-8, 2)))
    high, (c, h, b) = low + 10, fix(rng.uniform(0, 2, 3))
    x = np.unique([low, high, *fix(rng.uniform(low, high, 8))])
    y, demands = fix(rng.uniform(0, 20, len(x))), fix(rng.uniform(-1, rng.choice([4, 25]), 4))

    def total(level, orders):
        following = np.clip(level + orders[:, None] - demands, low, high)
        return c * orders + max(h * level, -b * level) + 0.5 * np.interp(following, x, y).mean(1)

    noise = Noise(demands[:, None], np.full(4, 0.25), 4)
    values, rule, _ = NewsvendorModel(c, h, b, low, high).backup(Piecewise(x, y), noise, 0.5, 0)
    for level in [low, high, *rng.uniform(low, high, 50)]:
        kinks = np.clip([0, 10, *(np.add.outer(x, demands).ravel() - level)], 0, 10)
        best = total(level, kinks).min()
        assert values(level) == pytest.approx(best, abs=1e-9)
        assert total(level, rule(np.array([level])))[0] == pytest.approx(best, abs=1e-6)


def test_the_reported_pruning_error_bounds_the_real_one():
    exact_agent, pruned = (
        NewsvendorEVI(make(), gamma=0.9, n=4, seed=0, prune=prune).learn(iterations=7)
        for prune in (0, 0.05)
    )
    x, y = exact_agent.cost_to_go
    assert 1e-3 < np.abs(pruned.cost_to_go(x) - y).max() <= pruned.pruning_error <= 0.05 / 0.1
    assert exact_agent.pruning_error < 1e-9
    assert len(pruned.learn(iterations=100).cost_to_go.x) < 50 < len(x)


def test_free_stock_is_not_ordered_beyond_need():
    env = gym.make("edp/Newsvendor-v0", order_cost=0, holding_cost=0, demand=[3, 7])
    assert NewsvendorEVI(env, gamma=0.9, seed=0).learn().order_up_to == pytest.approx(7, abs=0.01)


def test_demand_as_a_spelling_an_array_or_a_file(tmp_path):
    (path := tmp_path / "sales (May).csv").write_text("demand\n4\n4\n")
    for demand in ("randint(4, 5)", [4], path, str(path)):
        env = gym.make("edp/Newsvendor-v0", demand=demand)
        env.reset(options={"state": [-2.0]})
        assert env.step([5.0])[:2] == ([-1.0], -13.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand": "gama(4)"}, "Did you mean 'gamma'"),
        ({"demand": "gamma(print(1))"}, "finite number"),
        ({"demand": "absent.csv"}, "Cannot read"),
        ({"demand": None}, "demand"),
        ({"demand": [1, -1]}, "negative"),
        ({"min_level": 60}, "below max_level"),
        ({"holding_cost": -1}, "holding_cost must be at least 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ModelError, match=message):
        gym.make("edp/Newsvendor-v0", **arguments)


def test_what_the_agent_cannot_answer_is_refused():
    with pytest.raises(ModelError, match="no wrapper"):
        NewsvendorEVI(gym.wrappers.ClipReward(make(), -1, 0))
    with pytest.raises(ModelError, match="outside the limits"):
        NewsvendorEVI(make()).predict([61.0])


def test_one_command_compares_it_with_the_baselines(cli):
    agents = ["newsvendor-evi", "q-learning", "ppo(n_steps=64)", "sac(learning_starts=120)"]
    more = [word for agent in agents for word in ("--agent", agent)]
    result = cli(
        "compare --env edp/Newsvendor-v0 --gamma 0.9 --seeds 1 --samples 128 --json", *more
    )
    assert result.status == 0
    assert all(run["value_error"] > 0 < run["policy_error"] for run in result.json["runs"])
