"""`solve` and `check` on envs as people write them."""

import json
import runpy
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from edp_gym import ModelError, ModelWarning, check_hook, solve
from edp_gym.adapters.from_env.copying import Copier
from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.task import Task
from edp_gym.agents import Agent, FittedEPI, ModifiedPolicyIteration, PooledEVI
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.solving.checking import check
from problems import scalars

pytestmark = pytest.mark.filterwarnings("ignore:Training was cut short")

CHANCES, PRICES = (0.7, 0.45), (3.0, 5.0)


class Seats(gym.Env):
    """Three seats and five days. A day's price sells one seat with some chance."""

    action_space = spaces.Discrete(2)

    def __init__(self, dtype=np.float32, unit=1.0):
        self.observation_space, self.unit = spaces.Box(0, 5 * unit, (2,), dtype), unit

    def seen(self):
        return np.array([self.seats, self.days], self.observation_space.dtype)

    def draw(self):
        return self.np_random.random()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seats, self.days = 3 * self.unit, 5 * self.unit
        return self.seen(), {}

    def step(self, action):
        sold = self.draw() < CHANCES[action]
        self.seats, self.days = self.seats - sold * self.unit, self.days - self.unit
        over = min(self.seats, self.days) < self.unit / 2
        return self.seen(), sold * PRICES[action], over, False, {}


def worth(seats, days):
    if not seats or not days:
        return 0
    sold, unsold = worth(seats - 1, days - 1), worth(seats, days - 1)
    return max(
        p * (price + sold) + (1 - p) * unsold for p, price in zip(CHANCES, PRICES, strict=True)
    )


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1), (np.float32, 0.2), (float, 0.1)])
def test_floats_that_take_few_values_get_a_table(dtype, unit, tmp_path):
    agent = solve(Seats(dtype, unit), gamma=1, verbose=False)
    assert agent.certificate.at_start == pytest.approx((worth(3, 5),) * 2)
    assert len(agent.to_frame()) == 12
    agent.save(tmp_path / "agent")
    agent.export(tmp_path / "policy.py")
    exported = runpy.run_path(tmp_path / "policy.py")["policy"]
    for loaded in (
        Agent.load(tmp_path / "agent"),
        Agent.load(tmp_path / "agent", Seats(dtype, unit)),
    ):
        assert loaded.value([2 * unit, 3 * unit]) == pytest.approx(worth(2, 3))
        with pytest.warns(ModelWarning, match="never met.*nearest"):
            assert loaded.value([2.2 * unit, 2.9 * unit]) == pytest.approx(worth(2, 3))
    with pytest.warns(ModelWarning, match="never met"):
        assert agent.predict([9.0, 9.0])[0] == exported([9.0, 9.0]) == 1


class Global(Seats):
    def draw(self):
        return np.random.random()  # noqa: NPY002


@pytest.mark.filterwarnings("ignore:The policy earns")
def test_global_draws_are_sampled_and_a_seed_fixes_them():
    before, found = np.random.get_state()[1].tolist(), []  # noqa: NPY002
    for _ in range(2):
        with pytest.warns(ModelWarning, match=r"self\.np_random.*exact"):
            found.append(solve(Global(), gamma=1, seed=0, max_samples=10_000, verbose=False))
    assert isinstance(found[0], PooledEVI)
    # Each chance is from a hundred strata, so it is right to within 0.01.
    assert found[0].value([3, 5]) == pytest.approx(worth(3, 5), abs=0.01 * 5 * 5)
    assert str(found[0].certificate) == str(found[1].certificate)
    assert before == np.random.get_state()[1].tolist()  # noqa: NPY002


class Chase(gym.Env):
    """The goal is drawn again until it is elsewhere, so the two are 7/3 steps apart on average."""

    observation_space, action_space = spaces.MultiDiscrete([6, 6]), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.goal = int(self.np_random.integers(6))
        while self.goal == self.at:
            self.goal = int(self.np_random.integers(6))
        return np.array([self.at, self.goal]), {}

    def step(self, action):
        self.at = min(max(self.at + 2 * action - 1, 0), 5)
        return np.array([self.at, self.goal]), -1.0, self.at == self.goal, False, {}


def test_a_reset_that_draws_again_has_an_exact_start():
    assert solve(Chase(), gamma=1, verbose=False).certificate.at_start == pytest.approx(
        (-7 / 3,) * 2
    )


class Tiring(gym.Env):
    """Naming the light pays 1, less a hidden fatigue. An episode's best total is 7.75."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.light = 0, int(self.np_random.integers(2))
        return self.light, {}

    def step(self, action):
        reward = float(action == self.light) * (1 - self.t / 20)
        self.t, self.light = self.t + 1, int(self.np_random.integers(2))
        return self.light, reward, self.t == 10, False, {"hit": reward > 0}


def test_hidden_state_costs_only_the_proof(capsys):
    agent = solve(Tiring(), gamma=1, seed=0, max_samples=12_000, progress_bar=False)
    found, said = agent.certificate, capsys.readouterr().out
    assert "(FittedEPI), since the observation is not the whole state" in said.splitlines()[0]
    assert (found.score, found.at_start[1]) == (pytest.approx(7.75), np.inf)
    assert len(found.baselines) == 2
    for name, (score, margin) in found.baselines.items():
        assert score == pytest.approx(7.75 / 2, abs=2 * margin)
        assert name in said
    assert agent.samples + found.samples < 1.1 * 12_000


class Pump(gym.Env):
    """It has a method called state, which only reports."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Box(0, 1, (1,))

    def state(self):
        return {"level": self.level}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.t = 0.0, 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.level, self.t = float(action[0]), self.t + 1
        return np.float32([self.level]), 2.0, False, self.t == 10, {}


@pytest.mark.parametrize(
    ("criterion", "score"),
    [({"average": True}, 2), ({"gamma": 1}, 20), ({"gamma": 0.9}, 20 * (1 - 0.9**10))],
)
def test_a_policy_that_is_no_better_is_said_so_and_a_score_ends_at_truncation(criterion, score):
    with pytest.warns(ModelWarning, match="no better than"):
        found = solve(Pump(), **criterion, seed=0, max_samples=1000, verbose=False).certificate
    assert found.score == pytest.approx(score)
    assert "where the env truncates" in str(found)
    assert "between" not in str(found)


def test_an_env_whose_data_end_at_its_time_limit():
    class Prices(Pump):
        def step(self, action):
            self.t += 1
            return np.float32([self.t / 9]), [1.0, 2.0, 4.0][self.t - 1], False, False, {}

    with pytest.warns(ModelWarning, match="no better than"):
        agent = solve(
            gym.wrappers.TimeLimit(Prices(), 3), gamma=0.5, max_samples=500, verbose=False
        )
    assert agent.certificate.score == pytest.approx(3)


def locked():
    env = Seats()
    env.lock = threading.Lock()
    return env


def talking():
    space = spaces.Dict(light=spaces.Discrete(2), words=spaces.Text(5))
    return gym.wrappers.TransformObservation(
        Tiring(), lambda x: {"light": x, "words": "ab"[x]}, space
    )


class Wide(Seats):
    action_space = spaces.Discrete(40)

    def step(self, action):
        self.seats += self.np_random.poisson(3) - 3
        self.days += self.np_random.poisson(3) - 3
        return self.seen() % 100, 0.0, False, False, {}


@pytest.mark.filterwarnings("ignore::edp_gym.errors.ModelWarning")
@pytest.mark.parametrize(
    ("make", "kind", "why"),
    [
        (Seats, ModifiedPolicyIteration, "can be enumerated"),
        (Global, PooledEVI, "global generator"),
        (Tiring, FittedEPI, "not the whole state"),
        (talking, FittedEPI, "not the whole state"),
        (locked, FittedEPI, "cannot be put back"),
        (Wide, FittedEPI, "too many states"),
        (Pump, FittedEPI, "continuous"),
    ],
)
def test_check_names_the_method_that_solve_takes(make, kind, why, capsys):
    report = check(Task(make()), criterion_of(0.5))
    assert type(solve(make(), gamma=0.5, max_samples=2500, progress_bar=False)) is kind
    assert capsys.readouterr().out.splitlines()[0] == report.reason
    assert why in report.reason


def test_a_fault_fails_the_check_and_costs_solve_only_its_table():
    env = gym.wrappers.TransformObservation(Chase(), lambda x: x + 1, None)
    with pytest.raises(ModelError, match="is outside"):
        check(Task(env), criterion_of())
    with pytest.warns(ModelWarning, match="no table.*is outside"):
        agent = solve(env, gamma=0.9, seed=0, max_samples=12_000, verbose=False)
    assert agent.predict([2, 5])[0] == 1
    assert check_hook(Pump()).method == "fitted-epi"


def test_a_table_is_said_to_go_past_the_envs_own_time_limit():
    class Idle(Tiring):
        def step(self, action):
            self.t += 1
            return 0, 1.0, False, self.t == 10, {}

    assumed = solve(Idle(), gamma=0.9, verbose=False).certificate.assumptions
    assert "limit of 10 steps is lifted" in assumed[-1]
    assert assumed[-1].endswith(f"this policy earns {10 * (1 - 0.9**10):.4g}")


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, lambda x: pd.Series(x[:, 0])])
def test_snapshots_share_a_table_until_it_changes(kind):
    env = Seats()
    env.reset()
    env.prices = kind(np.ones((9000, 10)))
    copier = Copier(env, Generators(env))
    assert (copier.changed(), len(copier.dump()) < 1000) == ([], True)
    getattr(env.prices, "iloc", env.prices)[5] = 2
    assert (copier.changed(), len(copier.dump()) > 9000) == (["prices"], True)


OWN_FILE = """
import os
import gymnasium as gym
import numpy as np

STEPS = []


class Ten(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return int(action), 1.0, False, self.t == 10, {}


class Chatty(Ten):
    def step(self, action):
        print("a step")
        os.write(1, b"from C")
        return super().step(action)


class Counted(Ten):
    action_space = gym.spaces.Box(0, 1, (1,))

    def step(self, action):
        os.environ["STEPS"] = str(int(os.environ["STEPS"]) + 1)
        self.t += 1
        return 0, float(action[0]), self.t == 20, False, dict.fromkeys("abcdef", 2.5)
"""


def test_an_episodes_reward_ends_at_the_envs_own_truncation(cli):
    Path("own.py").write_text(OWN_FILE)
    result = cli("train --env own.py:Ten --agent q-learning --gamma 0.9 --samples 300 --out run")
    assert scalars("run")["eval/mean_reward"][-1][1] == 10
    assert "--horizon 10." in result.out


def test_an_envs_prints_never_reach_the_json(tmp_path):
    (tmp_path / "own.py").write_text(OWN_FILE)
    command = [sys.executable, "-m", "edp_gym", "check", "--env", "own.py:Chatty", "--json"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(result.stdout)["method"] == "mpi"
    assert "a step" in result.stderr


def test_the_bounds_come_before_the_page_which_keeps_within_the_budget(cli, monkeypatch, capsys):
    import os

    from edp_gym.experiments.reports import policy_page

    def write_page(*given, write=policy_page.write_page):
        assert "Expected return: 20 ±" in capsys.readouterr().out
        before = int(os.environ["STEPS"])
        write(*given)
        assert 0 < int(os.environ["STEPS"]) - before <= 4000 / 10

    monkeypatch.setattr(policy_page, "write_page", write_page)
    monkeypatch.setenv("STEPS", "0")
    Path("own.py").write_text(OWN_FILE)
    assert cli("solve --env own.py:Counted --gamma 1 --max-samples 4000 --out run").status == 0
    assert "<tr><th>f<td>2.5<td>over" in Path("run/policy.html").read_text()
    assert int(os.environ["STEPS"]) < 1.5 * 4000  # with the checks, which are no samples


@pytest.mark.parametrize("line", ["from corner_shop.settings import *", "from ..settings import *"])
def test_a_file_imports_its_own_package(cli, line, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("src/corner_shop/envs").mkdir(parents=True)
    files = {
        "__init__.py": "",
        "envs/__init__.py": "",
        "settings.py": OWN_FILE,
        "envs/till.py": line,
    }
    for name, text in files.items():
        Path("src/corner_shop", name).write_text(text)
    assert cli("check --env src/corner_shop/envs/till.py:Ten --json").json["states"] == 2


def test_a_budget_too_small_for_an_iteration_is_told_with_settings_that_fit(cli):
    study = "compare --env FrozenLake-v1 --gamma 0.9 --seeds 1 --samples 5000 --json"
    said = cli(study, "--agent", "evi", "--agent", "epi(q=20)").err
    assert "evi on FrozenLake-v1: An iteration takes about 6,400 samples" in said
    assert said.index("For 10 iterations, use n=7, or else 64,000 samples") < said.index("100%")
    settings = said.rpartition("use ")[2].partition(", or else")[0]
    result = cli(study, "--agent", "evi(n=7)", "--agent", f"epi({settings}, epsilon=0)")
    assert "An iteration takes" not in result.err
    assert min(run["iteration"] for run in result.json["runs"]) >= 5
