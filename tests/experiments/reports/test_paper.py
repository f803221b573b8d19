from pathlib import Path

import pytest


def test_the_papers_experiment(cli):
    result = cli("paper --instances 3 --out paper --json").json
    claims = {row["claim"]: row for row in result["claims"]}
    assert claims["EVI beats Q-learning, 1/k steps"]["100 iterations"] == "yes"
    assert claims["EVI beats Q-learning, tuned steps"]["200,000 samples"] == "no"
    errors = {row["agent"]: row for row in result["value_error"]}
    assert errors["VI"]["10 iterations"] == pytest.approx(0.9**10, rel=0.1)
    assert Path("paper/paper.png").read_bytes().startswith(b"\x89PNG")
