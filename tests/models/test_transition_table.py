import csv
import warnings

import numpy as np
import openpyxl
import pytest

from edp_gym import ModelError, ModelWarning, read_table, write_policy
from edp_gym.agents import ValueIteration
from edp_gym.files import sheets

CLEAN = """state,action,next_state,probability,reward
früh,wait,früh,0.5,5
früh,wait,late,0.5,5
früh,go,late,1,10
late,wait,late,1,-1
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def solve(path, **options):
    model = read_table(path, **options)
    return dict(
        zip(model.states.labels, ValueIteration(model, gamma=0.95).learn().values, strict=True)
    )


def written(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("0,5", "50 %"),
        CLEAN.replace("\n", "\r").replace("0.5", "1/2").replace(",", ", "),
        "Machine, version 2\n,,,,\n" + CLEAN.replace("\n", "\n\n") + "NoiseSource: shop floor\n",
        CLEAN.replace("state,action,next_state", '"State",ACTION,Next State'),
        CLEAN.replace("reward", "Cost ($)")
        .replace(",5\n", ",-5\n")
        .replace("10", "(10)")
        .replace("-1", "$1.00"),
        CLEAN.replace(
            "früh,go,late,1,10", "früh,go,late,0.25,10\nfrüh,go,late,0.75,10\nlate,go,late,0,99"
        ),
    ],
)
def test_spreadsheet_spellings_give_putermans_values(content, tmp_path):
    assert solve(written(tmp_path, content)) == pytest.approx({"früh": -8.571429, "late": -20})


def test_a_guessed_code_page_is_said_aloud(tmp_path):
    with pytest.warns(ModelWarning, match="cp1252.*früh"):
        assert "früh" in solve(written(tmp_path, GERMAN.encode("cp1252")))
    assert "рано" in solve(
        written(tmp_path, CLEAN.replace("früh", "рано").encode("cp1251")), encoding="cp1251"
    )


def test_a_workbook_with_an_ending(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Title"],
        [],
        ["State", "Action", "Next state", "Probability", "Cost", "Terminated"],
        [1, "go", 0, 1, 2.5, False],
        [0, "go", "done", 1, 4, True],
    ]:
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    assert solve(tmp_path / "table.xlsx") == pytest.approx(
        {"1": -2.5 - 0.95 * 4, "0": -4, "done": 0}
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("go,late", "go,lat"), "line 4.*Did you mean 'late'"),
        (CLEAN.replace("1,10", "1,"), "line 4: reward is empty"),
        (CLEAN.replace("1,10", "1,ten"), "line 4: reward is 'ten'"),
        (CLEAN.replace("1,10", "1,10,5"), "line 4.*more cells"),
        (CLEAN.replace("1,10", "0.9,10"), "state 'früh', action 'go'.*sum to 0.9"),
        (CLEAN.replace("1,10", "100,10"), "line 4: the probability is 100"),
        (CLEAN.replace("früh,go", ",go"), "line 4: state is empty"),
        (CLEAN.replace("probability", "chance"), "no header with probability"),
        (CLEAN.replace("reward", "reward,cost"), "exactly one of reward and cost"),
        (
            "state;action;next_state;probability;reward\na;b;a;1;1.234",
            "line 2.*1.234 or 1234.*decimal",
        ),
        ("", "no header"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        read_table(written(tmp_path, content))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "table.csv").open("wb") as file:
        file.truncate(100 * sheets.SIZE_LIMIT)
    with pytest.raises(ModelError, match="limit is 50 MB"):
        read_table(tmp_path / "table.csv")


def test_a_mistyped_array_is_not_ignored(tmp_path):
    np.savez(tmp_path / "t.npz", transitions=[[[1]]], rewards=[[1]], terminals=[True])
    with pytest.raises(ModelError, match="Did you mean 'terminal'"):
        read_table(tmp_path / "t.npz")


def test_the_policy_comes_back_under_labels_that_stay_text(tmp_path):
    labels = {
        "plain ü": "plain ü",
        "-3": "-3",
        "=1+1": "'=1+1",
        "007": "'007",
        "1-2": "'1-2",
        "@a": "'@a",
        "MAR1": "'MAR1",
    }
    rows = [
        f"{label},{action},{label},1,{pay}"
        for label in labels
        for action, pay in (("no", 0), ("+yes", 1))
    ]
    model = read_table(written(tmp_path, "\n".join([CLEAN.splitlines()[0], *rows])))
    ValueIteration(model, gamma=0.5).learn().save(tmp_path / "agent.npz")
    with warnings.catch_warnings(action="error"):
        write_policy(ValueIteration.load(tmp_path / "agent.npz"), tmp_path / "policy.csv")
    with (tmp_path / "policy.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["state", "action", "value"],
            *([text, "'+yes", "2"] for text in labels.values()),
        ]


HEADER = "state,action,next_state,probability,reward"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (f"{HEADER}\nworn,run,worn,1,0\nWorn,fix,worn,1,1", "line 3.*'Worn' and 'worn'"),
        (f"{HEADER}\nin use,run,in use,1,0\nin_use,fix,in use,1,1", "'in_use' and 'in use'"),
        (f"{HEADER}\nworn,run,worn,1,0\nwron,fix,worn,1,1", "'wron'. Is it 'worn'"),
        (f"{HEADER}\na,run,b,1,0\nb,Run,a,1,1", "actions 'Run' and 'run'"),
        (f"{HEADER},is_terminal\na,go,a,1,1,1", "'is_terminal'.*'terminated'"),
        (f"{HEADER},game over\na,go,a,1,1,1", "'game over' is not used"),
    ],
)
def test_a_near_miss_or_an_unused_column_is_named(rows, message, tmp_path):
    (tmp_path / "table.csv").write_text(rows)
    with pytest.raises((ModelError, ModelWarning), match=message):
        read_table(tmp_path / "table.csv")
