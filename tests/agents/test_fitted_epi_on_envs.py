"""Fitted policy iteration on envs as people write them, against optima that are known."""

import random
import runpy
import threading
import time

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from gymnasium.utils import EzPickle
from scipy.stats import norm

from edp_gym import ModelError, ModelWarning, certify, use_workers
from edp_gym.adapters.task import Task
from edp_gym.agents import Agent, FittedEPI
from edp_gym.learning.fitting import parallel_walks

SMALL = {"seed": 0, "width": 16}
MODULES_OWN = np.random.default_rng()
FRACTILE = 20 + 4 * norm.ppf(0.8)


class Stall(gym.Env):
    """The newsvendor, day after day. The best order is the 0.8 quantile of the demand."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = spaces.Box(0, 200, (1,), np.float32)

    def demand(self):
        return self.np_random.normal(20, 4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.day, left = self.day + 1, action[0] - self.demand()
        return np.float32([left]), -max(left, -4 * left), False, self.day == 50, {}


def stall(demand=None, **attributes):
    env = type("Other", (Stall,), {"demand": demand} if demand else {})()
    vars(env).update(attributes)
    return env


def order(agent):
    return agent.predict(np.zeros(1, np.float32))[0][0]


def from_numpy(self):
    return np.random.normal(20, 4)  # noqa: NPY002


def closing_over_itself():
    env = Stall()
    env.demand = lambda: env.np_random.normal(20, 4)
    return env


SOURCES = {
    "a closure": closing_over_itself,
    "its own generator": stall,
    "np.random": lambda: stall(from_numpy),
    "random": lambda: stall(lambda self: random.gauss(20, 4)),
    "its module's generator": lambda: stall(lambda self: MODULES_OWN.normal(20, 4)),
    "a generator that ignores the seed": lambda: stall(
        lambda self: self.rng.normal(20, 4), rng=np.random.default_rng(1)
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_box_action_finds_the_critical_fractile_and_a_seed_fixes_it(source):
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    agent = FittedEPI(SOURCES[source](), gamma=0.5, **SMALL).learn(5000)
    assert order(agent) == order(FittedEPI(SOURCES[source](), gamma=0.5, **SMALL).learn(5000))
    assert order(agent.learn(10_000)) == pytest.approx(FRACTILE, abs=1)
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


@pytest.mark.parametrize("source", SOURCES)
def test_a_group_meets_the_same_noise_and_groups_do_not(source):
    simulator, rng = Task(SOURCES[source]()).simulator(copies=True), np.random.default_rng(0)
    with simulator.running():
        uniforms = rng.random((2, 1, 1))[[0, 0, 1, 1]]
        demands = -simulator.advance(
            simulator.start(4, rng), np.zeros((4, 1)), uniforms
        ).states.rows
    assert demands[0] == demands[1] != demands[2] == demands[3]


class InItsClass(Stall):
    left = [0.0]  # noqa: RUF012

    def reset(self, *, seed=None, options=None):
        self.left[0] = 0.0
        return super().reset(seed=seed)

    def step(self, action):
        _, *rest = outcome = super().step(action)
        observation, self.left[0] = np.float32(self.left), outcome[0][0]
        return observation, *rest


class Counting(Stall):
    episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        return super().reset(seed=self.episodes)


class AlwaysSeeded(Stall):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7)


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda: stall(lock=threading.Lock()), "cannot be copied"),
        (InItsClass, "copies do not play as it does"),
        (Counting, "a seed of its own"),
        (lambda: stall(lambda self: time.time_ns() % 97), "two different episodes"),
        (AlwaysSeeded, "a seed of its own"),
    ],
)
def test_what_copies_would_get_wrong_is_played_in_turn(make, why):
    assert why in Task(make()).simulator(copies=True).why_one_instance


def test_an_env_that_cannot_be_copied_is_learnt_all_the_same():
    agent = FittedEPI(stall(lock=threading.Lock()), gamma=0.5, **SMALL).learn(15_000)
    assert order(agent) == pytest.approx(FRACTILE, abs=2)


class Rebuilt(Stall, EzPickle):
    """A copy is built from the first arguments. The bonus is too late for a short check to see."""

    def __init__(self):
        EzPickle.__init__(self)
        self.bonus = 0.0

    def step(self, action):
        observation, _, _, over, info = super().step(action)
        return observation, self.bonus * over, over, False, info


def test_copies_have_what_was_set_after_the_env_was_built():
    env = Rebuilt()
    env.bonus = 3.0
    agent = FittedEPI(env, gamma=1, **SMALL)
    assert certify(env, agent, max_samples=2000).score == 3


def test_copies_share_a_large_table_that_never_changes():
    env = stall(prices=pd.DataFrame(np.ones((20_000, 10))))
    simulator = Task(env).simulator(copies=True)
    with simulator.running():
        visits = simulator.start(2, np.random.default_rng(0)).visits
    assert visits[0].instance.env is not env
    assert visits[0].instance.env.prices is env.prices is visits[1].instance.env.prices


class Matching(gym.Env):
    """Each entry of the action pays 1 if it is what the picture shows, and −1 is never allowed."""

    def __init__(self, entries, values, masked=False):
        self.shape, self.masked = (entries, values), masked
        self.action_space = spaces.MultiDiscrete([values] * entries)
        picture = spaces.Box(0, 255, (*self.shape, 1), np.uint8)
        self.observation_space = spaces.Dict(picture=picture, turn=spaces.Discrete(5))

    def action_masks(self):
        barred = (self.wanted + 1) % self.shape[1]
        return (np.arange(self.shape[1]) != barred[:, None]).ravel() | (not self.masked)

    def deal(self):
        self.wanted = self.np_random.integers(self.shape[1], size=self.shape[0])
        picture = 255 * np.eye(self.shape[1], dtype=np.uint8)[self.wanted, :, None]
        return {"picture": picture, "turn": self.turn % 5}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = 0
        return self.deal(), {}

    def step(self, action):
        assert self.action_masks().reshape(self.shape)[range(self.shape[0]), action].all()
        reward, self.turn = float((action == self.wanted).mean()), self.turn + 1
        return self.deal(), reward, self.turn == 5, False, {}


@pytest.mark.parametrize(("entries", "values"), [(1, 4), (2, 3), (4, 4), (13, 2)])
def test_pixels_in_a_dict_and_masked_entries(entries, values, tmp_path):
    env = Matching(entries, values, masked=True)
    agent = FittedEPI(env, gamma=0.1, seed=0, width=32).learn(3000 + 1000 * entries)
    assert certify(env, agent, max_samples=500).score > 0.95 * 1.1111
    agent.export(tmp_path / "policy.py")
    agent.save(tmp_path / "agent")
    exported, loaded = (
        runpy.run_path(tmp_path / "policy.py")["policy"],
        Agent.load(tmp_path / "agent"),
    )
    for seed in range(5):
        observation, mask = env.reset(seed=seed)[0], ~env.action_masks()
        only = (env.wanted + 1) % values
        assert (loaded.predict(observation, action_masks=mask)[0] == only).all()
        assert (exported(observation, action_masks=mask) == only).all()
    with pytest.warns(ModelWarning, match="pass action_masks"):
        agent.predict(observation)


class Toll(gym.Env):
    """Staying pays 1. Leaving pays 3 and ends the episode or, if it is `endless`, pays 0."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, endless=False, rent=1.0):
        self.endless, self.rent = endless, rent

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        leaves = bool(action) and not self.endless
        return int(action), 3.0 if leaves else self.rent * (1 - action), leaves, False, {}


@pytest.mark.parametrize(
    ("env", "criterion", "best"),
    [
        (Toll(), {"gamma": 0.5}, 3),
        (Toll(), {"gamma": 0.9}, 10),
        (gym.wrappers.TimeLimit(Toll(), 2), {"gamma": 0.9}, 10),  # truncation ends no value
        (Toll(rent=-1), {"gamma": 1}, 3),
        (Toll(), {"horizon": 4}, 6),
        (Toll(endless=True), {"average": True}, 1),
    ],
)
def test_every_criterion(env, criterion, best):
    agent = FittedEPI(env, **criterion, **SMALL).learn(12_000)
    assert certify(env, agent, max_samples=100).score == pytest.approx(best, rel=1e-3)
    assert (agent.gain or agent.value(0)) == pytest.approx(best, rel=0.1)


def test_whole_quantities_beside_a_category():
    class Mixed(Toll):
        action_space = spaces.Dict(
            kind=spaces.Discrete(3, start=5), size=spaces.Box(0, 99, (), int)
        )

        def step(self, action):
            assert self.action_space.contains({k: np.asarray(x) for k, x in action.items()})
            return 0, -abs(action["size"] - 70) - 9.0 * (action["kind"] != 6), True, False, {}

    action, _ = FittedEPI(Mixed(), gamma=1, **SMALL).learn(12_000).predict(0)
    assert (action["kind"], action["size"]) == (6, pytest.approx(70, abs=1))


def test_it_goes_on_exactly_after_loading_and_starts_afresh_after_a_change(tmp_path):
    env = stall(lambda self: self.np_random.normal(self.mean, 4), mean=20)
    FittedEPI(env, average=True, **SMALL).learn(iterations=3).save(tmp_path / "agent")
    resumed = Agent.load(tmp_path / "agent", env).learn(iterations=3)
    whole = FittedEPI(env, average=True, **SMALL).learn(iterations=6)
    assert (order(resumed), resumed.gain, resumed.samples) == (
        order(whole),
        whole.gain,
        whole.samples,
    )
    env.mean = 100
    with pytest.warns(ModelWarning, match="problem has changed"):
        assert order(whole.learn(iterations=8)) > 60


def test_workers_give_the_same_result_even_if_they_start_late(monkeypatch):
    def learnt():
        return order(FittedEPI(stall(from_numpy), gamma=0.9, **SMALL).learn(iterations=12))

    alone = learnt()
    with use_workers(3):
        assert learnt() == alone
    ready, shared = parallel_walks.ParallelWalks._workers_are_ready, []

    def waiting(self):
        if self._samples > 2000:
            self._seconds = 1e9
            shared.append(
                ready(self) or ([start.result() for start in self._starting] and ready(self))
            )
        return ready(self)

    monkeypatch.setattr(parallel_walks.ParallelWalks, "_workers_are_ready", waiting)
    monkeypatch.setattr("numba.get_num_threads", lambda: 2)
    assert learnt() == alone
    assert shared[-1] is True


def test_with_no_budget_it_stops_once_the_score_is_level(monkeypatch):
    monkeypatch.setattr("edp_gym.agents.fitted_epi.FIRST_CHECKPOINT", 4000)
    monkeypatch.setattr("edp_gym.learning.fitting.checkpoints._EARLIEST_STOP", 8000)
    monkeypatch.setattr("edp_gym.agents.fitted_epi.MOST_SAMPLES", 40_000)
    agent = FittedEPI(Toll(), gamma=0.5, **SMALL).learn()
    assert agent.converged
    assert agent.samples < 20_000 < agent.learn(10_000).samples
    assert not FittedEPI(Toll(endless=True, rent=0), gamma=0.5, **SMALL).learn().converged


def test_a_rule_acts_until_it_is_beaten():
    agent = FittedEPI(Stall(), gamma=0.5, start_from=lambda observation: [40], **SMALL)
    assert order(agent.learn(iterations=1)) == 40
    assert order(agent.learn(20_000)) == pytest.approx(FRACTILE, abs=2)


def test_a_broken_observation_is_named():
    with pytest.raises(ModelError, match="not a finite point"):
        FittedEPI(stall(observation_space=spaces.Box(0, 1, (2,))))
    with pytest.raises(ModelError, match=r"21,168 numbers.*ResizeObservation"):
        FittedEPI(stall(observation_space=spaces.Box(0, 255, (84, 84, 3), np.uint8)))


def test_actions_persist_until_a_far_goal_is_found():
    class Corridor(Toll):
        """Actions drawn afresh would take some 2⁴⁰ steps to go forwards forty times in a row."""

        observation_space = spaces.Box(0, 40, (1,))

        def reset(self, *, seed=None, options=None):
            self.place = 0
            return np.zeros(1, np.float32), {}

        def step(self, action):
            self.place = (self.place + 1) * action
            return np.float32([self.place]), -1.0, self.place == 40, False, {}

    agent = FittedEPI(Corridor(), gamma=0.99, **SMALL).learn(15_000)
    assert agent.predict(np.arange(40.0)[:, None])[0].all()
