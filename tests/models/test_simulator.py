import itertools
import tracemalloc

import numpy as np
import pytest
from gymnasium.spaces import MultiDiscrete
from scipy import stats

from edp_gym import ModelError, ModelWarning, Simulator, as_env
from edp_gym.agents import EPI, EVI, AsyncEVI, ModifiedPolicyIteration, QLearning, ValueIteration
from problems import FOREST_VALUES, forest_simulator, forest_step

SAMPLERS = [EVI, EPI, AsyncEVI, QLearning]


class Opaque:
    """An object that Numba knows nothing of."""

    def __call__(self, state, action, w):
        return forest_step(state, action, w)


@pytest.mark.parametrize(
    "noise",
    [
        stats.bernoulli(0.1),
        np.array([1.0] + [0.0] * 9),
        [1] + [0] * 9,
        stats.rv_discrete(values=([0, 7], [0.9, 0.1])),
        [stats.bernoulli(0.1), stats.poisson(2)],
    ],
)
def test_exact_solvers_run_on_discrete_noise(noise):
    agent = ValueIteration(Simulator(forest_step, 3, 2, noise=noise), gamma=0.9).learn()
    assert agent.values == pytest.approx(FOREST_VALUES, abs=1e-7)


def test_exact_solvers_build_no_matrix():
    def step(state, action, w):
        return (state + action + int(w[0])) % 20_000, w[0], False

    model = Simulator(step, 20_000, 4, noise=stats.randint(0, 200))
    agent = ValueIteration(model, gamma=0.5).learn(iterations=1)
    tracemalloc.start()
    values = ValueIteration(agent.model, gamma=0.5).learn().values
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert values == pytest.approx(199)
    assert peak < 20_000 * 4 * 200  # a byte for each entry of the matrix


def test_a_rare_ending_is_not_overlooked():
    def step(state, action, w):
        return state, 1.0, w[0] > 0

    model = Simulator(step, 500, 1, noise=stats.bernoulli(1e-6))
    values = ModifiedPolicyIteration(model, gamma=0.9).learn().values
    assert values == pytest.approx(1 / (1 - 0.9 * (1 - 1e-6)), abs=1e-8)


def test_exact_solvers_refuse_continuous_noise():
    with pytest.raises(ModelError, match=r"not discrete.*EVI"):
        ValueIteration(Simulator(forest_step, 3, 2))


@pytest.mark.parametrize("kind", [*SAMPLERS, ValueIteration])
def test_a_step_that_cannot_be_compiled_warns_once_and_gives_the_same_answer(kind):
    slow = Simulator(Opaque(), 3, 2, noise=stats.bernoulli(0.1), reward_range=(0, 4))
    with pytest.warns(ModelWarning, match="runs in Python.*Opaque") as caught:
        agent = kind(slow, gamma=0.5, seed=1).learn(iterations=3).learn(iterations=3)
    assert len(caught) == 1
    compiled = kind(forest_simulator(), gamma=0.5, seed=1).learn(iterations=6)
    assert agent.values == pytest.approx(compiled.values, abs=1e-12)


def test_numbas_own_reason_is_passed_on():
    def step(state, action, w):
        return 0, float(np.apply_along_axis(np.sum, 0, w)), False

    with pytest.warns(ModelWarning, match="apply_along_axis"):
        EVI(Simulator(step, 1, 1), n=2).learn(iterations=1)


def faulty(fault):
    table = np.zeros(5)

    def step(state, action, w):
        if state != 937 or action != 1:
            return 937.0, 0.0, False
        if fault == "index":
            return 0.0, table[state], False
        following = 1000.0 if fault == "high" else -1.0 if fault == "low" else 0.0
        reward = np.nan if fault == "nan" else 9.0 if fault == "range" else 0.0
        return 0.5 if fault == "half" else following, reward, False

    return Simulator(step, 1000, 2, reward_range=(0, 1))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("high", "next state 1000"),
        ("low", "next state -1"),
        ("half", "next state 0.5"),
        ("nan", "NaN"),
        ("range", "outside reward_range"),
        ("index", "IndexError"),
    ],
)
def test_a_bad_outcome_names_its_pair_in_compiled_code(fault, message):
    model = faulty(fault)
    assert model.compiled
    with pytest.raises(ModelError, match=f"state 937, action 1.*{message}"):
        EVI(model, n=500).learn(iterations=1)


@pytest.mark.parametrize("kind", [EPI, QLearning])
def test_rollouts_and_trajectories_name_the_pair_too(kind):
    options = {"initial_policy": np.ones(1000), "q": 1} if kind is EPI else {}
    with pytest.raises(ModelError, match=r"state 937, action 1.*NaN"):
        kind(faulty("nan"), seed=0, **options).learn(500)


def test_a_step_with_randomness_of_its_own_is_refused():
    ticks = itertools.count()
    with pytest.raises(ModelError, match="randomness from w"):
        EVI(Simulator(lambda s, a, w: (0, next(ticks), False), 1, 1)).learn(iterations=1)


def test_infeasible_pairs_are_never_simulated_or_counted():
    def step(state, action, w):
        return state - action, 1.0 * action, False

    model = Simulator(step, 3, 3, feasible=lambda state, action: action <= state)
    agent = EVI(model, gamma=0.5, n=7).learn(iterations=2)
    assert (agent.samples, agent.policy.tolist()) == (2 * 7 * 6, [0, 1, 2])


def test_observations_are_numbered_in_row_major_order():
    space = MultiDiscrete([2, 3], start=[1, 0])
    env = as_env(Simulator(lambda s, a, w: (s + 1, 0, False), 6, 1, observation_space=space))
    env.reset(options={"state": [1, 2]})
    assert env.step(0)[0].tolist() == [2, 0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_states": 10**13}, "GiB of memory"),
        ({"n_actions": 0}, "at least 1"),
        ({"noise": stats.poisson}, "valid scalar parameters"),
        ({"noise": stats.poisson(-1)}, "valid scalar parameters"),
        ({"noise": np.array([1, np.nan])}, "NaN"),
        ({"noise": np.ones((4, 2))}, "as a list"),
        ({"reward_range": (1, 0)}, "lowest, highest"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ModelError, match=message):
        Simulator(forest_step, **{"n_states": 3, "n_actions": 2} | keywords)
