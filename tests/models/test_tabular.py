import numpy as np
import pytest
from scipy import sparse, stats

from edp_gym import ModelError, TabularMDP, as_env
from edp_gym.agents import EPI, EVI, PolicyIteration, QLearning, ValueIteration
from problems import FOREST_P, FOREST_R, FOREST_VALUES, puterman, random_tables


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        (FOREST_P, FOREST_R),
        (FOREST_P.astype(np.float32), FOREST_R),
        (sparse.coo_matrix(FOREST_P.reshape(6, 3)), FOREST_R),
        (FOREST_P.tolist(), np.repeat(FOREST_R[:, :, None], 3, axis=2)),
    ],
)
def test_every_layout_gives_the_forests_values(transitions, rewards):
    agent = ValueIteration(TabularMDP(transitions, rewards), gamma=0.9).learn()
    assert agent.values == pytest.approx(FOREST_VALUES, abs=1e-5)


@pytest.mark.parametrize(
    ("transitions", "rewards", "keywords", "message"),
    [
        (changed(FOREST_P, (2, 1, 0), 0.9), FOREST_R, {}, "state 2, action 1.*sum to 0.9"),
        (changed(FOREST_P, (1, 0), [1.5, -0.5, 0]), FOREST_R, {}, "state 1, action 0.*negative"),
        (changed(FOREST_P, (1, 1, 2), np.nan), FOREST_R, {}, "state 1, action 1.*NaN"),
        (changed(FOREST_P, (1, 1), 0), FOREST_R, {}, "state 1, action 1.*infeasible"),
        (FOREST_P, changed(FOREST_R, (0, 1), np.nan), {}, "state 0, action 1.*NaN"),
        (FOREST_P.transpose(1, 0, 2), FOREST_R, {}, r"\(S, A, S\)"),
        (FOREST_P, FOREST_R.T, {}, "rewards must have shape"),
        (sparse.eye(4, 3), FOREST_R, {}, r"\(S·A, S\)"),
        (
            FOREST_P,
            FOREST_R,
            {"feasible": [[1, 1], [0, 0], [1, 0]]},
            "no feasible action in state 1",
        ),
        (FOREST_P, FOREST_R, {"feasible": [1, 1, 1]}, "shape"),
        (FOREST_P, FOREST_R, {"start": [0.5, 0.2, 0.1]}, "summing to 1"),
        (FOREST_P, FOREST_R, {"start": 3}, "between 0 and 2"),
        (sparse.coo_array((10**12, 10**11)), None, {}, "GiB of memory"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(transitions, rewards, keywords, message):
    with pytest.raises(ModelError, match=message):
        TabularMDP(transitions, rewards, **keywords)


def test_rounded_rows_are_rescaled_so_that_no_value_leaks():
    model = TabularMDP(np.full((3, 1, 3), 0.333333), np.ones((3, 1)))
    assert PolicyIteration(model, gamma=0.9999).learn().values == pytest.approx(10_000, abs=1e-5)


def test_the_model_keeps_its_own_copy():
    matrix, rewards = sparse.csr_array(FOREST_P.reshape(6, 3)), FOREST_R.copy()
    model = TabularMDP(matrix, rewards)
    matrix.data[:], rewards[:] = 0, 0
    assert ValueIteration(model, gamma=0.9).learn().values == pytest.approx(FOREST_VALUES)


@pytest.mark.parametrize("kind", [ValueIteration, PolicyIteration, EVI, EPI, QLearning])
def test_a_terminal_state_ends_the_value(kind):
    corridor = [[[0, 1, 0]], [[0, 0, 1]], [[0, 0, 0]]]
    model = TabularMDP(corridor, [[1], [2], [np.nan]], terminal=[False, False, True])
    assert kind(model, gamma=0.5, seed=0).learn().values == pytest.approx([2, 2, 0])


def test_draws_follow_the_table():
    transitions, rewards = random_tables(0, 6, 2)
    model = TabularMDP(transitions, rewards)
    noise = model.draw_noise(20_000, np.random.default_rng(0))
    drawn = model.transitions(np.array([4]), np.array([1]), noise).following[0]
    expected = 20_000 * transitions[4, 1]
    assert stats.chisquare(np.bincount(drawn, minlength=6), expected).pvalue > 1e-3


def test_an_env_never_plays_an_infeasible_action():
    env = as_env(puterman(bait=1000))
    env.reset(options={"state": 1})
    assert env.action_masks().tolist() == [True, False]
    assert env.step(1) == (1, -1, False, False, {"action": 0})
