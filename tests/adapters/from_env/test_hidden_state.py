"""A face-down card may be averaged over. What builds up, or tells of the past, may not."""

import itertools
import re
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.wrappers import TimeLimit

from edp_gym import ModelError, ModelWarning, Reveal, as_model, solve
from edp_gym.agents import EVI, PooledEVI, QLearning
from problems import FOREST_VALUES, Forest, HookedForest


class Corridor(gym.Env):
    """From the middle, the left end pays 0.8 and the right end 1 − 0.009·t. Most actions idle."""

    def __init__(self, cells=15, actions=7, hook=False):
        self.observation_space, self.action_space = spaces.Discrete(cells), spaces.Discrete(actions)
        self.hook = hook

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.t = self.observation_space.n // 2, 0
        if self.hook and options:
            self.cell = options["state"]
        self.begin()
        return int(self.cell), {}

    def begin(self):
        pass

    def move(self, action):
        self.cell += {0: -1, 1: 1}.get(action, 0)

    def prize(self):
        return 1 - 0.009 * self.t

    def step(self, action):
        self.move(action)
        self.t += 1
        left, right = self.cell <= 0, self.cell >= self.observation_space.n - 1
        return int(self.cell), 0.8 * left + self.prize() * right, left or right, False, {}


class Gauge(Corridor):
    def begin(self):
        self.machine = {"wear": 0.0}

    def move(self, action):
        super().move(action)
        self.machine["wear"] += self.np_random.normal(0, 0.01)

    def prize(self):
        return 1 + self.machine["wear"]


class Card(Corridor):
    def begin(self):
        self.card = int(self.np_random.integers(2))

    def prize(self):
        return 2.0 * self.card


class Redrawn(Card):
    def move(self, action):
        super().move(action)
        self.last, self.card = self.card, int(self.np_random.random() < self.chance(action))

    def chance(self, action):
        return 0.5

    def prize(self):
        return 2.0 * self.last


class Steered(Redrawn):
    def chance(self, action):
        return 0.9 if action == 2 else 0.3


class Cued(Card):
    """The first cell gives the card away."""

    def begin(self):
        super().begin()
        self.cell += 1 if self.card else -1


class Trapdoor(Card):
    """While the card is 1, the cell right of the middle ends the episode."""

    def step(self, action):
        cell, reward, ended, *rest = super().step(action)
        return cell, reward, ended or (self.card == 1 and cell == 4), *rest


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Corridor(), r"'t', which builds up.*Reveal\(env, t=range\(0, 100\)\)"),
        (Corridor(hook=True), "'t', which builds up"),
        (Corridor(cells=201), "'t', which builds up"),  # random play never reaches an end
        (Gauge(7, 3), "'machine.wear', which builds up"),
        (Steered(5, 3), "'card', which varies with the way"),
        (Cued(7, 3), "'card', which varies with the way"),
        (Trapdoor(7, 3), "'card', which lasts and steers"),
    ],
)
def test_what_carries_the_past_is_refused_and_no_agent_is_recommended(env, message):
    with pytest.raises(ModelError, match=message) as caught:
        as_model(TimeLimit(env, 100))
    assert not re.search("EVI|learning", str(caught.value))


@pytest.mark.parametrize("env", [Card(5, 3), Redrawn(5, 3)])
def test_a_card_that_tells_nothing_is_averaged_over(env):
    with pytest.warns(ModelWarning, match="'card'.*not seen to vary"):
        agent = PooledEVI(TimeLimit(env, 20), gamma=0.9, n=200, seed=0).learn(iterations=2)
    # Snapshots repeat some cards, which can double the variance.
    assert agent.value(3) == pytest.approx(1, abs=4 * np.sqrt(2 / 400) + 4 * np.sqrt(1 / 512))


def test_the_cure_gives_the_right_value():
    agent = EVI(Reveal(Corridor(), t=range(20)), gamma=0.9, n=1).learn(iterations=9)
    assert agent.value((7, [0])) == pytest.approx(0.9**6 * (1 - 0.009 * 7))
    assert agent.predict((7, [0]))[0] == 1
    assert agent.value((7, [14])) == 0  # no end is within reach


def test_averaging_can_be_asked_for_but_proves_nothing():
    with pytest.warns(ModelWarning, match="may be wrong"):
        model = as_model(TimeLimit(Corridor(5, 3, hook=True), 50), average_hidden=True)
    assert 0.9 < EVI(model, gamma=0.9, seed=0).learn(iterations=2).value(3) < 1 - 0.009 * 2
    with pytest.raises(ModelError, match="prove nothing"):
        solve(model, gamma=0.9, epsilon=1)


def test_a_slow_env_gets_the_same_verdict_and_shows_progress(monkeypatch, capsys):
    clock = itertools.count(step=100.0)
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: next(clock))
    with pytest.raises(ModelError, match="'card'"):
        as_model(Trapdoor(7, 3))
    assert re.search(r"Checking the env: [\d,]+ steps", capsys.readouterr().err)


class Leaky(FrozenLakeEnv):
    def step(self, action):
        state, reward, ended, *rest = super().step(action)
        return state, reward, ended or self.np_random.random() < 1e-7, *rest


@pytest.mark.parametrize(
    ("make", "trusted"),
    [
        (lambda: gym.make("FrozenLake-v1"), "follows its table P"),
        (Leaky, "follows its table P"),
        (Forest, "snapshots of the env stand for every visit"),
        (HookedForest, "the hook sets that state"),
    ],
)
def test_a_certificate_lists_what_it_takes_on_trust(make, trusted):
    assert trusted in str(solve(make(), gamma=0.5, epsilon=4, reward_range=(0, 4)).certificate)


class Watched(Forest):
    def __init__(self):
        super().__init__()
        self.render_mode = "human"

    def step(self, action):
        assert self.render_mode != "human"
        return super().step(action)


@pytest.mark.parametrize("kind", [EVI, PooledEVI, QLearning])
def test_samples_are_not_drawn_on_the_screen(kind):
    env = Watched()
    assert kind(env, gamma=0.5, seed=0).learn(2000).samples >= 2000
    assert env.render_mode == "human"


def test_what_rendering_leaves_behind_does_not_stop_copying():
    env = Forest()
    env.screen = type("Surface", (), {"__module__": "pygame.surface", "__reduce__": None})()
    assert as_model(env).n_pairs == 6


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.Philox])
def test_a_legacy_generator_over_other_bits(bits):
    class Legacy(Forest):
        def burns(self):
            return self.source.random() < 0.1

    env = Legacy()
    env.source = np.random.RandomState(bits())
    model = as_model(env)
    noise = model.draw_noise(2000, np.random.default_rng(0))
    burnt = model.transitions(np.array([1]), np.array([0]), noise).following == 0
    assert burnt.mean() == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 2000))


def test_an_unsupported_key_is_named_and_a_long_observation_is_cut():
    env = Forest()
    env.observation_space = spaces.Dict(
        age=spaces.Discrete(3), mission=spaces.Sequence(spaces.Discrete(2))
    )
    with pytest.raises(ModelError, match=r"'mission'.*FilterObservation\(env, \['age'\]\)"):
        as_model(env)
    image = spaces.Box(0, 9, (19, 19, 3), np.uint8)
    wide = gym.wrappers.TransformObservation(
        Forest(), lambda age: np.full(image.shape, 9 * age), image
    )
    with pytest.raises(ModelError, match="is outside") as caught:
        as_model(wide)
    assert len(str(caught.value)) < 400


def test_text_is_left_out_only_if_it_never_changes():
    def saying(words):
        space = spaces.Dict(age=spaces.Discrete(3), mission=spaces.Text(5))
        return gym.wrappers.TransformObservation(
            Forest(), lambda age: {"age": age, "mission": words[age]}, space
        )

    agent = solve(saying("ggg"), gamma=0.9, verbose=False)
    assert agent.value({"age": 2, "mission": "g"}) == pytest.approx(FOREST_VALUES[2])
    with pytest.raises(ModelError, match="'mission' changes, from 'g' to 'h'"):
        as_model(saying("ggh"))


class Errand(gym.Env):
    """It pays 1 for ending at the hidden goal, less a tenth for each step before."""

    observation_space, action_space = spaces.MultiDiscrete([2, 2]), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.goal, self.steps = np.zeros(2, int), (1, int(self.np_random.integers(2))), 0
        return self.at.copy(), {}

    def step(self, action):
        self.at[action] ^= 1
        there, self.steps = tuple(self.at) == self.goal, self.steps + 1
        return self.at.copy(), there * (1.1 - self.steps / 10), there, self.steps == 6, {}


def test_the_error_gives_the_whole_cure_as_code():
    with pytest.raises(ModelError) as refusal:
        as_model(Errand())
    cure = re.search(r"edp_gym\.(Reveal\(.*\)) if", str(refusal.value))[1]
    agent = solve(eval(cure, {"Reveal": Reveal, "env": Errand()}), gamma=1, verbose=False)
    assert agent.certificate.at_start == pytest.approx(((1 + 0.9) / 2,) * 2)
