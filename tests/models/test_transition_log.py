"""`TabularMDP.from_transitions`."""

import numpy as np
import pandas
import pytest

from edp_gym import ModelError, ModelWarning, TabularMDP, solve
from problems import FOREST_P, FOREST_R, FOREST_VALUES

AGES, ACTS = ["young", "mid", "old"], ["wait", "cut"]
COLUMNS = ["state", "action", "reward", "next_state"]
LOG = pandas.DataFrame(
    [
        (AGES[s], ACTS[a], FOREST_R[s, a], AGES[n])
        for s, a, n in np.argwhere(FOREST_P)
        for _ in range(round(20 * FOREST_P[s, a, n]))
    ],
    columns=COLUMNS,
)


def test_a_log_with_the_true_frequencies_gives_the_true_values():
    agent = solve(
        TabularMDP.from_transitions(LOG.sample(frac=1, random_state=0)), gamma=0.9, verbose=False
    )
    assert agent.to_frame().set_index("state").value[AGES].tolist() == pytest.approx(FOREST_VALUES)
    assert "for the log, and not for the world" in str(agent.certificate)


def test_unseen_pairs_are_infeasible_and_rare_ones_are_named():
    log = pandas.DataFrame(
        [(0, 0, -1, 1, False)] * 10 + [(1, 0, -2, None, True), (1, 0, -4, 7, True)],
        columns=[*COLUMNS, "terminated"],
    )
    with pytest.warns(ModelWarning, match=r"state '1' with action '0' \(2\)"):
        table = TabularMDP.from_transitions(
            pandas.concat([log, log[:10].assign(action=1, reward=-9)]), start=0
        )
    assert table.feasible[:2].tolist() == [[True, True], [True, False]]
    assert solve(table, gamma=1, verbose=False).certificate.at_start == pytest.approx((-4, -4))


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (LOG.rename(columns={"reward": "Reward"}), "needs one column 'reward'"),
        (LOG.assign(done=False), "If 'done' marks where episodes end"),
        (LOG.assign(terminated="no"), "terminated is 'no'"),
        (LOG.assign(reward="1,5"), "In row 0, reward is '1,5'"),
        (LOG.assign(action=None), "In row 0, action is missing"),
        (LOG[LOG.state != "old"], "leads to the state 'old', but no row goes on"),
        (LOG[:0], "no rows"),
    ],
)
def test_a_bad_log_is_named(log, words):
    with pytest.raises(ModelError, match=words):
        TabularMDP.from_transitions(log)


CUT_OFF = pandas.DataFrame(
    [(0, 0, 0, 0), (0, 1, -1, 1), (1, 1, -1, 2), (2, 1, 100, 3), (0, 1, -1, 4), (4, 1, -1, 5)] * 20,
    columns=COLUMNS,
)


def test_states_with_no_row_are_named_at_once():
    with pytest.raises(ModelError, match=r"2 states, '3', '5', .* drops the 100 of 120 rows"):
        TabularMDP.from_transitions(CUT_OFF)


@pytest.mark.parametrize(("dead_ends", "value"), [("terminal", -1 + (49 - 1) / 4), ("prune", 0)])
def test_states_with_no_row_end_the_episode_or_are_pruned(dead_ends, value):
    model = TabularMDP.from_transitions(CUT_OFF, dead_ends=dead_ends)
    assert solve(model, gamma=0.5, verbose=False).value("0") == pytest.approx(value)


def test_a_log_is_read_from_a_file(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    agent = solve(TabularMDP.from_transitions(tmp_path / "log.csv"), gamma=0.9, verbose=False)
    assert [agent.value(age) for age in AGES] == pytest.approx(FOREST_VALUES)
