"""Each trap gives the right answer, or a message that names the cause."""

import random
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv
from gymnasium.utils import EzPickle
from scipy import stats

from edp_gym import ModelError, ModelWarning, ResetToState, as_model, check_hook
from edp_gym.agents import EVI, PPO, QLearning, ValueIteration
from problems import FOREST_VALUES, Forest, HookedForest, noise_floor


def solves_the_forest(env, scale=1):
    agent = EVI(env, gamma=0.9, n=200, seed=0, initial_values=30 * scale).learn(iterations=30)
    return agent.values / scale == pytest.approx(FOREST_VALUES, abs=noise_floor(0.9, 2, 200))


def draws(env, state, action, n=3000):
    model = as_model(env, use_table=False)
    noise = model.draw_noise(n, np.random.default_rng(0))
    return model.transitions(np.array([state]), np.array([action]), noise)


class Overwrites(HookedForest):
    def reset(self, *, seed=None, options=None):
        observation, info = super().reset(seed=seed, options=options)
        self.age = 0
        return observation, info


class ReseedsItself(HookedForest):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=42, options=options)


class Tiring(Forest):
    def reset(self, **keywords):
        self.clock = 0
        return super().reset(**keywords)

    def step(self, action):
        self.clock += 1
        observation, reward, *rest = super().step(action)
        return observation, reward - (self.clock > 30), *rest


class HookedTiring(Tiring, HookedForest):
    pass


class MovingGoal(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, hook, size=6):
        self.hook, self.size, self.observation_space = hook, size, spaces.Discrete(size)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = options["state"] if self.hook and options else 0
        self.goal = int(self.np_random.integers(1, self.size))
        return self.place, {}

    def step(self, action):
        self.place = (self.place + 2 * action - 1) % self.size
        return self.place, float(self.place == self.goal), self.place == self.goal, False, {}


class Steady(gym.Env):
    observation_space = action_space = spaces.Discrete(1)

    def __init__(self, flag):
        self.flag = flag

    def reset(self, *, seed=None, options=None):
        self.clock = 0
        return 0, {}

    def step(self, action):
        self.clock += 1
        over = self.clock >= 5
        return 0, 1.0, over and self.flag == "terminated", over and self.flag == "truncated", {}


class KeepsAgeInItsClass(Forest):
    shared = [0]  # noqa: RUF012

    age = property(lambda self: self.shared[0], lambda self, age: self.shared.__setitem__(0, age))


class FourValues(Forest):
    def step(self, action):
        return *super().step(action)[:3], {}


class BareReset(Forest):
    def reset(self):
        self.age = 0
        return 0


class MyTaxi(TaxiEnv):
    """Not recognised by name."""


@pytest.mark.parametrize("check", [as_model, pytest.param(check_hook, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Overwrites, "'age'.*overwrite"),
        (lambda: ResetToState(Forest(), lambda env, age: setattr(env, "aeg", age)), "whole state"),
        (lambda: ResetToState(gym.make("FrozenLake-v1"), lambda env, s: None), "whole state"),
        (ReseedsItself, "same random numbers"),
        (Tiring, "not the whole state.*'clock'"),
        (HookedTiring, "not the whole state.*'clock'"),
        (lambda: MovingGoal(hook=False), "not the whole state.*'goal'"),
        (lambda: MovingGoal(hook=True), "not the whole state.*'goal'"),
        (lambda: wrappers.TimeLimit(MovingGoal(False, 40), 100), "not the whole state.*so on"),
        (lambda: wrappers.StickyAction(HookedForest(), 0.5), "not the whole state.*'last_action'"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "fickle_passenger"),
        (lambda: Steady("terminated"), "after 5 steps.*time limit"),
        (KeepsAgeInItsClass, "a copy of it loses its state"),
        (FourValues, "old Gym API"),
        (BareReset, "old Gym API"),
        (lambda: wrappers.PassiveEnvChecker(BareReset()), "old Gym API"),
        (lambda: wrappers.TransformReward(Forest(), lambda r: np.array([r, 1])), "vector"),
        (lambda: wrappers.TransformReward(Forest(), lambda r: np.nan), "state 0, action .*NaN"),
        (lambda: wrappers.TransformObservation(Forest(), lambda s: s + 1, None), "3 is outside"),
    ],
)
def test_a_fault_is_named(check, make, message):
    env = make()
    if check is as_model and isinstance(env, ResetToState):
        check = lambda env: as_model(env, use_table=False)  # noqa: E731
    with pytest.raises(ModelError, match=message):
        check(env)


def test_check_hook_raises_for_a_fault():
    with pytest.raises(ModelError, match="same random numbers"):
        check_hook(ReseedsItself())


@pytest.mark.parametrize("kind", [QLearning, PPO])
def test_agents_that_need_no_hook_name_the_old_api_too(kind):
    with pytest.raises(ModelError, match="old Gym API"):
        kind(FourValues()).learn(10)


def test_an_env_that_ignores_options_is_solved_from_snapshots():
    assert "ignores" in check_hook(Forest()).notes[0]
    assert solves_the_forest(Forest())


def test_a_hidden_urge_is_noticed_without_knowing_the_env():
    with pytest.raises(ModelError, match="'fickle_step'"):
        as_model(wrappers.TimeLimit(MyTaxi(fickle_passenger=True, fickle_probability=0.7), 200))


def test_wrappers_count():
    assert solves_the_forest(wrappers.TransformReward(HookedForest(), lambda r: 3 * r), scale=3)
    cliff = gym.make("CliffWalking-v1")
    doubled = wrappers.TransformReward(cliff, lambda r: 2 * r)
    assert EVI(doubled, gamma=0.9, n=1).learn().value(36) == pytest.approx(2 * -7.458134)
    assert ValueIteration(doubled, gamma=0.9).learn().value(36) == pytest.approx(2 * -7.458134)
    mirrored = wrappers.TransformObservation(cliff, lambda s: 47 - s, cliff.observation_space)
    turned = wrappers.TransformAction(mirrored, lambda a: (a + 1) % 4, cliff.action_space)
    agent = EVI(turned, gamma=0.9, n=1).learn()
    assert (agent.value(47 - 36), agent.predict(47 - 36)[0]) == (pytest.approx(-7.458134), 3)


def test_a_wrapper_that_changes_observations_does_not_mislead_the_hook():
    env = wrappers.TransformObservation(HookedForest(), lambda age: 2 - age, None)
    assert set(draws(env, 2, 0).following[0]) == {1, 2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda outcome: (outcome[0], 5 * outcome[1], *outcome[2:]), "paid 5, and P says"),
        (None, "other rates"),
    ],
)
def test_a_table_that_the_env_does_not_follow_is_not_used(change, message):
    class Lake(FrozenLakeEnv):
        def step(self, action):
            if change:
                return change(super().step(action))
            table, self.P = self.P, other
            outcome, self.P = super().step(action), table
            return outcome

    other = FrozenLakeEnv(map_name="8x8", success_rate=0.7).P
    with pytest.warns(ModelWarning, match=message):
        agent = ValueIteration(Lake(map_name="8x8")).learn()
    followed = ValueIteration(FrozenLakeEnv(map_name="8x8", success_rate=0.7)).learn().value(0)
    assert agent.value(0) == pytest.approx(5 * 0.414640 if change else followed, abs=1e-5)


class PickledLake(FrozenLakeEnv, EzPickle):
    """Not recognised by name, and `copy.deepcopy` would put it back at the start."""

    def __init__(self):
        FrozenLakeEnv.__init__(self)
        EzPickle.__init__(self)


class OwnGenerator(Forest):
    def __init__(self, generator):
        super().__init__()
        self.weather = {"source": generator}

    def burns(self):
        return self.weather["source"].random() < 0.1


def test_snapshots_keep_their_state_and_do_not_replay_their_random_numbers():
    drawn = draws(PickledLake(), 14, 2)
    reached = np.where(drawn.terminated, 15, drawn.following)[0]
    states, counts = np.unique(reached, return_counts=True)
    assert states.tolist() == [10, 14, 15]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    "make", [np.random.default_rng, np.random.RandomState, __import__("random").Random]
)
def test_nor_those_of_a_generator_of_the_envs_own(make):
    first, second = (draws(OwnGenerator(make()), 1, 0).following for _ in range(2))
    assert np.mean(first == 0) == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 3000))
    assert np.array_equal(first, second)


class Dice(HookedForest):
    """Rolls twice with Gymnasium's generator, and once with a second one."""

    def __init__(self):
        self.observation_space, self.action_space = spaces.Discrete(1), spaces.Discrete(1)
        self.second = np.random.default_rng(0)

    def step(self, action):
        rolls = [int(6 * rng.random()) for rng in (self.np_random, self.np_random, self.second)]
        return 0, float(np.ravel_multi_index(rolls, (6, 6, 6))), True, False, {}


def test_reseeded_generators_give_uniform_and_independent_numbers():
    outcomes = draws(Dice(), 0, 0, n=20_000).rewards[0].astype(int)
    assert stats.chisquare(np.bincount(outcomes, minlength=6**3)).pvalue > 1e-3


def test_a_long_value_in_a_message_is_marked_as_cut():
    with pytest.raises(ModelError, match=r"not \[0, 1, 2, [\d, ]+…\."):
        as_model(list(range(1000)))
    with pytest.raises(ModelError, match=r"not \[0, 1, 2\]\."):
        as_model([0, 1, 2])


class Lottery(HookedForest):
    """Twenty actions that are all the same fair coin."""

    def __init__(self):
        self.observation_space, self.action_space = spaces.Discrete(1), spaces.Discrete(20)

    def step(self, action):
        return 0, float(self.np_random.random() < 0.5), True, False, {}


def test_all_actions_share_their_noise_so_the_maximum_does_not_pick_the_luckiest():
    model = as_model(Lottery())
    values = [EVI(model, n=4, seed=seed).learn(iterations=1).values[0] for seed in range(100)]
    assert np.mean(values) == pytest.approx(0.5, abs=4 * 0.25 / 10)
    assert EVI(model, n=4, noise="stratified").learn(iterations=1).values[0] == 0.5


def test_a_large_array_that_changes_in_place_is_copied():
    class Mapped(Forest):
        def __init__(self):
            super().__init__()
            self.map = np.zeros(5000)

        age = property(lambda self: int(self.map[9]), lambda self, age: self.map.put(9, age))

    assert solves_the_forest(Mapped())


@pytest.fixture
def other_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield pool


def test_draws_by_another_thread_such_as_dasks_are_not_the_envs(other_thread, monkeypatch):
    def interrupted(self, burns=Forest.burns):
        other_thread.submit(random.random).result()
        return burns(self)

    monkeypatch.setattr(Forest, "burns", interrupted)
    assert ValueIteration(Forest(), gamma=0.9).learn().values == pytest.approx(FOREST_VALUES)


def test_the_envs_draws_are_told_from_another_threads(other_thread):
    class Careless(Forest):
        def burns(self):
            return random.randrange(10) == 0

    with pytest.warns(ModelWarning, match="global generator"):
        as_model(Careless())


def test_the_global_generator_draws_a_warning():
    with pytest.warns(ModelWarning, match="global generator"):
        assert solves_the_forest(OwnGenerator(np.random))


@pytest.mark.parametrize("kind", [EVI, QLearning])
@pytest.mark.parametrize("env", [Steady("truncated"), wrappers.TimeLimit(Steady(None), 5)])
def test_a_time_limit_is_not_an_ending(kind, env):
    assert kind(env, gamma=0.9).learn(20_000).value(0) == pytest.approx(10, abs=0.01)


def test_a_hook_that_fails_only_in_an_end_state_is_fine():
    class Corridor(gym.Env):
        observation_space, action_space = spaces.Discrete(4), spaces.Discrete(1)

        def reset(self, *, seed=None, options=None):
            self.place = (options or {}).get("state", 0)
            return self.place, {}

        def step(self, action):
            self.place += 1
            return self.place, 1.0, self.place == 3, False, {}

    assert EVI(Corridor(), gamma=0.5, n=1).learn().values == pytest.approx([1.75, 1.5, 1, 0])
