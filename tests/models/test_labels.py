"""Text is a label, and an integer is an index."""

import runpy

import pandas
import pytest

from edp_gym import ModelError, ModelWarning, Problem, TabularMDP, policy_values, simulate, solve
from edp_gym.agents import Agent
from problems import FOREST_VALUES, labelled_forest

COLUMNS = ["state", "action", "reward", "next_state"]
PAY = {(1, 1): 10, (1, 2): 0, (2, 1): 0, (2, 2): 50, (3, 1): 7, (3, 2): 0}


@pytest.fixture
def numbered():
    """States 1, 2, 3 and actions 1, 2. Each state stays as it is."""
    rows = [(state, action, reward, state) for (state, action), reward in PAY.items()] * 10
    log = pandas.DataFrame(rows, columns=COLUMNS)
    return TabularMDP.from_transitions(log)


def test_a_label_is_answered_in_labels(numbered, tmp_path):
    agent = solve(numbered, gamma=0.5, verbose=False)
    agent.save(tmp_path / "agent")
    agent.export(tmp_path / "policy.py")
    for asked in agent, Agent.load(tmp_path / "agent"):
        assert asked.value("1") == pytest.approx(20)
        assert asked.predict("2")[0] == "2"
        assert asked.predict(["3", "2"])[0].tolist() == ["1", "2"]
    assert agent.action_values("2").tolist() == pytest.approx([50, 100])
    assert runpy.run_path(str(tmp_path / "policy.py"))["policy"]("1") == "1"
    assert simulate(numbered, agent, steps=2, paths=1, start="3").reward.tolist() == [7, 7]


def test_an_integer_stays_an_index_and_is_warned_of(numbered, tmp_path):
    agent = solve(numbered, gamma=0.5, verbose=False)
    with pytest.warns(ModelWarning, match=r'value\("1"\)'):
        assert agent.value(1) == pytest.approx(100)
    with pytest.warns(ModelWarning, match=r'predict\("2"\)'):
        assert agent.predict(2)[0] == 0
    with pytest.warns(ModelWarning, match="lambda state"):
        assert policy_values(numbered, lambda state: 1, gamma=0.5) == pytest.approx([0, 100, 0])
    agent.export(tmp_path / "policy.py")
    with pytest.warns(UserWarning, match="index"):
        assert runpy.run_path(str(tmp_path / "policy.py"))["policy"](1) == "2"


def test_a_rule_goes_by_label(numbered):
    found = policy_values(numbered, lambda state: "2" if state == "2" else "1", gamma=0.5)
    assert found == pytest.approx([20, 100, 14])
    with pytest.raises(ModelError, match='Write "2"'):
        policy_values(numbered, lambda state: "2" if state == 2 else "1", gamma=0.5)


def test_words_need_no_warning(tmp_path):
    forest = labelled_forest(tmp_path, ["new", "worn", "old"], ["wait", "cut"])
    agent = solve(forest, gamma=0.9, verbose=False)
    assert (agent.predict("worn")[0], agent.predict(1)[0]) == ("wait", 0)
    assert agent.value("old") == agent.value(2) == pytest.approx(FOREST_VALUES[2])
    with pytest.raises(ModelError, match="Did you mean 'worn'"):
        agent.value("warn")


def machine(rows):
    table = [("good", "run", 10, "worn"), ("good", "fix", 0, "good")]
    table += [("worn", "run", 1, "worn"), ("worn", "fix", -2, "good")]
    log = [table[k] for k in rows] * 10
    return TabularMDP.from_transitions(pandas.DataFrame(log, columns=COLUMNS))


BEST = {"good": (10 - 0.9 * 2) / 0.19, "worn": (-2 + 0.9 * 10) / 0.19}


def test_an_agent_is_not_applied_to_labels_in_another_order(tmp_path):
    agent, other = solve(machine([0, 1, 2, 3]), gamma=0.9, verbose=False), machine([3, 2, 1, 0])
    with pytest.raises(ModelError, match="List them in the same order"):
        policy_values(other, agent)
    values = policy_values(other, lambda state: agent.predict(str(state))[0], gamma=0.9)
    assert values == pytest.approx([BEST["worn"], BEST["good"]])
    agent.save(tmp_path / "agent")
    with pytest.raises(ModelError, match="in another order"):
        Agent.load(tmp_path / "agent", other)


def test_nor_to_a_problem_that_lists_its_values_in_another_order():
    def problem(actions):
        return Problem(lambda s, a, rng: (s, a == "run"), range(2), actions)

    agent = solve(problem(["run", "fix"]), gamma=0.5, verbose=False)
    assert policy_values(problem(["run", "fix", "sell"]), agent) == pytest.approx([2, 2])
    with pytest.raises(ModelError, match="numbers its actions"):
        policy_values(problem(["fix", "run"]), agent)


def test_a_series_goes_by_its_index():
    policy = pandas.Series({"good": "run", "worn": "fix"})
    values = policy_values(machine([3, 2, 1, 0]), policy, gamma=0.9)
    assert values == pytest.approx([BEST["worn"], BEST["good"]])


def test_an_export_needs_a_name(numbered):
    with pytest.raises(ModelError, match="export needs a file's name"):
        solve(numbered, gamma=0.5, verbose=False).export(None)
