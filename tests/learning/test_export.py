"""An exported module gives the actions of `predict`, and needs only NumPy."""

import ast
import enum
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import Array, Interval, ModelError, Problem, policy_values, solve
from edp_gym.agents import (
    Agent,
    FittedEPI,
    FittedEVI,
    GridEVI,
    NewsvendorEVI,
    QLearning,
)
from problems import labelled_forest, shop

SMALL = {"seed": 0, "width": 8}


class Gear(enum.Enum):
    LOW, HIGH = 1, 2


@pytest.fixture
def exported(tmp_path):
    def policy_of(agent):
        agent.export(tmp_path / "policy.py")
        tree, scope = ast.parse((tmp_path / "policy.py").read_text("utf-8")), {}
        modules = {n.module for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)}
        modules |= {a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names}
        assert modules - sys.stdlib_module_names == {"numpy"}
        exec(compile(tree, "policy.py", "exec"), scope)
        scope["policy"].account = scope["__doc__"]
        return scope["policy"]

    return policy_of


def test_a_table_by_time_is_a_policy_again(exported):
    agent = solve(problem := shop(), horizon=4, verbose=False)
    policy = exported(agent)
    assert policy_values(problem, policy, horizon=4)[0] == pytest.approx(agent.value(0))
    for bad, words in (
        ((13, 0), "stock is 13"),
        ((2.5, 0), "stock is 2.5"),
        ((0, 4), "t must be from 0 to 3"),
    ):
        with pytest.raises(ValueError, match=words):
            policy(*bad)


def test_labels_stay_text(exported, tmp_path):
    ages, acts = ["007", 'a"""\\', "né"], ["=wait", "cut"]
    table = labelled_forest(tmp_path, ages, acts)
    agent = solve(table, gamma=0.1, verbose=False)
    assert list(map(exported(agent), ages)) == ["=wait", "cut", "=wait"]
    agent.export(tmp_path / "policy.csv")
    assert "'007,'=wait" in (tmp_path / "policy.csv").read_text("utf-8-sig")


def test_a_state_may_take_any_form(exported):
    def step(state, action, rng):
        right = 1.0 * (action.gear is state.gear) + (action.price == state.price * state.x.sum())
        return state, right

    states = {"gear": Gear, "price": [0.1, 0.3], "x": Array(range(2), 2)}
    agent = solve(
        Problem(step, states, {"gear": Gear, "price": [0.3, 0.6]}), gamma=0.5, verbose=False
    )
    policy = exported(agent)
    for state in (
        (Gear.HIGH, 0.1 * 3, [1, 1]),
        {"x": (1, 1), "price": 0.3, "gear": "HIGH"},
        np.array([1, 0.3, 1, 1]),
    ):
        assert policy(state)._asdict() == {"gear": "HIGH", "price": 0.6}


def storage(actions, **more):
    def step(state, moves, rng):
        level = min(max(state.level + np.sum(moves) - rng.exponential(2), 0), 10)
        return (level, state.gear), -abs(level - 5) - np.sum(moves) * state.gear.value / 4

    return Problem(step, {"level": Interval(0, 10), "gear": Gear}, actions, **more)


def room(state):
    return 0, 10.5 - state.level


def shared(state, moves):
    return np.sum(moves) <= 2 * state.gear.value


@pytest.mark.parametrize(
    ("kind", "actions", "more", "settings"),
    [
        (
            FittedEPI,
            Array([Interval(0, 9), range(0, 8, 2)]),
            {"action_bounds": room, "feasible": shared},
            {"horizon": 5, "batch": 256},
        ),
        pytest.param(
            FittedEPI,
            range(6),
            {"feasible": shared},
            {"gamma": 0.8, "batch": 2048},
            marks=pytest.mark.long,
        ),
        pytest.param(
            FittedEVI,
            Interval(0, 9),
            {"action_bounds": room},
            {"gamma": 0.8},
            marks=pytest.mark.long,
        ),
        pytest.param(
            GridEVI,
            Interval(0, 9),
            {"action_bounds": room},
            {"gamma": 0.8, "bins": 30},
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_fitted_policy_takes_the_problems_functions(
    exported, tmp_path, kind, actions, more, settings
):
    agent = kind(
        storage(actions, **more), **({"seed": 0} if kind is GridEVI else SMALL), **settings
    ).learn(iterations=3)
    agent.save(tmp_path / "agent")
    policy, time = exported(agent), {"t": 3} if "horizon" in settings else {}
    assert all(f"{name}: the Problem's own function" in policy.account for name in more)
    states = [(level, gear) for level in np.linspace(0, 10, 60) for gear in Gear]
    known = np.array([agent.predict(state, **time)[0] for state in states]).squeeze()
    assert len(np.unique(known, axis=0)) > 2
    assert np.array([policy(s, **time, **more, enums=[Gear]) for s in states]) == pytest.approx(
        known, abs=1e-9
    )
    with pytest.raises(TypeError, match=next(iter(more))):
        policy(states[0], **time)
    if kind is FittedEPI:
        alone, both = exported(Agent.load(tmp_path / "agent")), {"action_bounds": None} | more
        assert np.array([alone(s, **time, **both, enums=[Gear]) for s in states]) == pytest.approx(
            known, abs=1e-9
        )


@pytest.mark.filterwarnings("ignore:.*(overestimat|never met)")
@pytest.mark.parametrize(
    ("name", "train"),
    [
        (
            "Pendulum-v1",
            lambda env: GridEVI(env, bins=7, action_bins=3, seed=0).learn(iterations=1),
        ),
        ("MountainCar-v0", lambda env: QLearning(env, bins=6, seed=0).learn(1000)),
        ("Blackjack-v1", lambda env: QLearning(env, seed=0).learn(1000)),
        ("CartPole-v1", lambda env: FittedEVI(env, **SMALL).learn(iterations=1)),
        ("edp/Newsvendor-v0", lambda env: NewsvendorEVI(env, seed=0).learn(iterations=3)),
    ],
)
def test_an_envs_policy(exported, name, train):
    policy, env = exported(agent := train(gym.make(name))), gym.make(name)
    seen, _ = env.reset(seed=0)
    for _ in range(20 if name.startswith("Black") else 100):
        action = agent.predict(seen, deterministic=True)[0]
        assert np.shape(policy(seen)) == np.shape(action)
        assert policy(seen) == pytest.approx(action, abs=1e-6)
        seen, _, over, *_ = env.step(action)
        seen = env.reset()[0] if over else seen


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(tmp_path):
    agent, path = solve(shop(), gamma=0.5, verbose=False), tmp_path / "model.py"
    path.write_text("step = 1")
    with pytest.raises(ModelError, match="is not an exported policy"):
        agent.export(path)
    assert path.read_text() == "step = 1"
    with pytest.raises(ModelError, match=r"not 'policy\.json'"):
        agent.export(tmp_path / "policy.json")


def test_the_command_leaves_a_module_and_a_page(cli, tmp_path):
    source = "from problems import shop\nproblem = shop()\n"
    (tmp_path / "mine.py").write_text(source)
    found = cli("solve --env mine.py:problem --average --out out --json").json
    page, lost = (
        Path(found["page"]).read_text("utf-8"),
        policy_values(shop(), Agent.load("out/agent.npz"), of="lost"),
    )
    assert f"<th>lost<td>{lost[0]:.6g}<td>exact" in page
    assert page.count("src=") == page.count('src="data:image/png') == 2
    assert runpy.run_path(found["module"])["policy"](0) == found["policy"][0]
