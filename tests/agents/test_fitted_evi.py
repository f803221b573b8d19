"""Short runs of FittedEVI, against exact solvers and closed forms."""

import math

import gymnasium as gym
import numba
import numpy as np
import pytest

from edp_gym import Interval, ModelError, ModelWarning, Problem, policy_values, write_policy
from edp_gym.agents import FittedEVI, ModifiedPolicyIteration
from edp_gym.models.simulation.branching import distinct
from problems import Drift, battery


def fitted(env, iterations, **options):
    return FittedEVI(env, seed=0, width=32, **options).learn(iterations=iterations)


def test_lost_sales_comes_near_its_published_cost_within_the_feasible_orders():
    env = gym.make("edp/LostSales-v0")
    agent = fitted(env, 10, average=True)
    assert np.mean(policy_values(env, agent, average=True)) == pytest.approx(-4.3953, rel=0.005)
    assert agent.gain == pytest.approx(-4.3953, rel=0.02)
    assert agent.predict((env.observation_space.nvec[0] - 1, (0,)))[0] == 0


@pytest.mark.long
def test_a_horizon_with_named_actions():
    def step(seats, fare, rng):
        sold = int(rng.random() < math.exp(-fare / 4))
        return seats - sold, fare * sold, seats == sold

    flight = Problem(step, range(1, 6), range(2, 12, 2), start=5)
    agent, exact = (
        fitted(flight, 8, horizon=20),
        ModifiedPolicyIteration(flight, horizon=20).learn(),
    )
    assert policy_values(flight, agent, horizon=20)[-1] > 0.99 * exact.value(5)
    assert agent.value(3, t=12) == pytest.approx(exact.value(3, t=12), rel=0.03)
    assert (agent.predict(5, 19)[0], agent.predict(1, 5)[0]) == (4, 10)


@pytest.mark.long
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_continuous_actions_in_any_units(unit):
    """With cost x² + u² and x′ = x + u + noise, the best gain is −φ·variance, for the golden φ."""

    def step(x, u, rng):
        return x + unit * (u + rng.normal(0, 0.5)), -(x**2) / unit - unit * u**2

    regulator = Problem(step, Interval(-math.inf, math.inf), Interval(-2, 2), start=0.0)
    agent = fitted(regulator, 14, average=True)
    assert agent.predict(unit)[0] == pytest.approx(-0.618, abs=0.25)
    found = agent.certificate
    assert found.score / unit == pytest.approx(-1.618 / 4, rel=0.04)
    assert found.at_start[1] == math.inf


class Hookless(Drift):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)


@pytest.mark.parametrize("kind", [Drift, Hookless])
def test_an_env_by_its_hook_or_from_copies(kind):
    agent = fitted(gym.wrappers.TimeLimit(kind(0.5), 20), 6, gamma=0.9, n=4)
    assert agent.value([0.6]) - agent.value([-0.2]) == pytest.approx(0.8 / 0.55, rel=0.1)


@pytest.mark.long
def test_an_unedited_acrobot_swings_up():
    agent, env = FittedEVI(gym.make("Acrobot-v1"), seed=0).learn(40_000), gym.make("Acrobot-v1")
    observation, _ = env.reset(seed=0)
    for _ in range(400):  # random play needs about 2,000 steps
        observation, _, ended, _, _ = env.step(agent.predict(observation)[0])
        if ended:
            break
    assert ended


def test_threads_change_nothing():
    def answers():
        return fitted(battery(), 2, gamma=0.9).to_frame()

    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        alone = answers()
    finally:
        numba.set_num_threads(threads)
    assert alone.equals(answers())


def test_a_problems_agent_resumes_draws_and_acts_alone(tmp_path):
    agent = fitted(battery(), 3, gamma=0.9)
    agent.save(tmp_path / "agent")
    resumed = FittedEVI.load(tmp_path / "agent", battery()).learn(iterations=1)
    alone = FittedEVI.load(tmp_path / "agent")
    with pytest.warns(ModelWarning, match="estimates which actions are feasible"):
        assert alone.predict((0, 9.0))[0] == agent.predict((0, 9.0))[0] == 0
    assert alone.predict((2, 9.0), action_masks=[0, 1, 0])[0] == 0
    with pytest.raises(ModelError, match="Load it with its env"):
        _ = alone.certificate
    frame = agent.learn(iterations=1).to_frame()
    assert resumed.to_frame().equals(frame)
    assert list(frame) == ["charge", "price", "bought", "value"]
    assert (frame.charge + frame.bought).between(0, 3).all()
    assert [axes.get_title() for axes in agent.plot().axes[:2]] == ["bought", "value"]
    write_policy(agent, tmp_path / "policy.csv")
    assert len((tmp_path / "policy.csv").read_text().splitlines()) == len(frame) + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FittedEVI(gym.make("FrozenLake-v1")), "bare index.*PooledEVI"),
        (lambda: FittedEVI(gym.make("Pendulum-v1"), action_bins=10**4), "fewer action_bins"),
        (lambda: FittedEVI(battery(), width=10**9), "width"),
        (lambda: FittedEVI(battery()).predict((4, 1.0)), "charge"),
        (lambda: FittedEVI(battery()).value((1, math.nan)), "nan"),
        (lambda: FittedEVI(battery()).plot(), "Call learn first"),
        (lambda: fitted(gym.make("CartPole-v1"), 1, average=True), "gamma=1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_distinct_rows_are_numpys():
    rng = np.random.default_rng(0)
    rows, skipped = rng.integers(6, size=(2000, 4)) / 3, rng.random(2000) < 0.2
    firsts, places = distinct(rows, skipped)
    assert len(firsts) == len(np.unique(rows[~skipped], axis=0))
    assert (rows[firsts[places[~skipped]]] == rows[~skipped]).all()
    assert (places[skipped] == -1).all()


def test_the_order_of_labels_means_nothing_to_the_networks():
    """The best action alternates along the list, which no smooth function of the index follows."""
    names = [f"kind {k}" for k in range(60)]
    odd = tuple(names[1::2])

    def step(kind, guess, rng):
        return kind, float((kind in odd) == guess), True

    agent = FittedEVI(Problem(step, names, range(2)), gamma=1, seed=0, width=8)
    agent.learn(iterations=1)
    assert [agent.predict(name)[0] for name in names] == [0, 1] * 30
