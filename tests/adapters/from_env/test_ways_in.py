import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import sparse

from edp_gym import (
    ModelError,
    ModelWarning,
    ResetToState,
    TabularMDP,
    as_env,
    as_model,
    check_hook,
    read_table,
)
from edp_gym.agents import DQN, EPI, EVI, PPO, MaskablePPO, QLearning, ValueIteration
from problems import (
    FOREST_P,
    FOREST_R,
    FOREST_VALUES,
    Forest,
    HookedForest,
    forest_simulator,
    noise_floor,
)

OUTCOMES = [
    (s, a, t, FOREST_P[s, a, t], FOREST_R[s, a]) for s, a, t in np.argwhere(FOREST_P).tolist()
]


class TabledForest(Forest):
    def __init__(self):
        super().__init__()
        self.P = {s: {a: [] for a in range(2)} for s in range(3)}
        for s, a, t, p, r in OUTCOMES:
            self.P[s][a] += [(p / 2, t, r, False)] * 2  # each next state twice


def from_csv(folder):
    lines = [
        "state,action,next_state,probability,reward",
        *(",".join(map(str, row)) for row in OUTCOMES),
    ]
    (folder / "forest.csv").write_text("\n".join(lines))
    return read_table(folder / "forest.csv")


def from_npz(folder):
    np.savez(folder / "forest.npz", transitions=FOREST_P, rewards=FOREST_R)
    return read_table(folder / "forest.npz")


BY_ACTION = FOREST_P.transpose(1, 0, 2)
PAIRS = [2, 2, 1, 1, 0, 0], [1, 0] * 3
SAMPLED = {
    "the hook": lambda _: HookedForest(),
    "ResetToState": lambda _: ResetToState(Forest(), lambda env, age: setattr(env, "age", age)),
    "snapshots": lambda _: Forest(),
    "a Simulator's env": lambda _: as_model(as_env(forest_simulator()), use_table=False),
}
EXACT = {
    "Simulator": lambda _: forest_simulator(),
    "P": lambda _: TabledForest(),
    "pymdptoolbox": lambda _: TabularMDP.from_mdptoolbox(BY_ACTION, FOREST_R),
    "pymdptoolbox, sparse": lambda _: TabularMDP.from_mdptoolbox(
        [sparse.csr_matrix(p) for p in BY_ACTION], np.repeat(FOREST_R.T[:, :, None], 3, axis=2)
    ),
    "QuantEcon pairs": lambda _: TabularMDP.from_quantecon(
        FOREST_R[PAIRS], FOREST_P[PAIRS], *PAIRS
    ),
    "QuantEcon product": lambda _: TabularMDP.from_quantecon(FOREST_R, FOREST_P),
    "npz": from_npz,
    "csv": from_csv,
}


@pytest.mark.parametrize("way", [*SAMPLED, *EXACT])
def test_each_way_in_gives_the_forests_answer(way, tmp_path):
    problem = (SAMPLED | EXACT)[way](tmp_path)
    agent = EVI(problem, gamma=0.9, n=300, seed=0, initial_values=30).learn(iterations=30)
    assert agent.values == pytest.approx(FOREST_VALUES, abs=noise_floor(0.9, 2, 300))
    assert not agent.policy.any()
    if way in EXACT:
        assert ValueIteration(problem, gamma=0.9).learn().values == pytest.approx(FOREST_VALUES)


@pytest.mark.parametrize(
    ("make", "way"),
    [
        (HookedForest, "the hook"),
        (Forest, "snapshots"),
        pytest.param(TabledForest, "its table P", marks=pytest.mark.long),
        (forest_simulator, "its step function"),
    ],
)
def test_the_report_names_the_way_in(make, way):
    report = check_hook(make())
    assert (report.way_in, report.states, report.pairs, report.doubts) == (way, 3, 6, ())


def test_pair_form_refuses_a_repeated_pair_and_allows_a_zero_row_for_an_infeasible_one():
    with pytest.raises(ModelError, match="state 0, action 1 is listed twice"):
        TabularMDP.from_quantecon([1, 2], [[1], [1]], [0, 0], [1, 1])
    model = TabularMDP.from_quantecon([[-1, -np.inf]], [[[1], [0]]])
    assert ValueIteration(model, gamma=0.5).learn().values == pytest.approx([-2])


class Trapdoor(gym.Env):
    """State 10¹² is entered once in 500 steps, and pays 1 for ever."""

    observation_space = spaces.Box(0, np.inf, (1,), np.int64)
    action_space = spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.where = np.array([0])
        return self.where, {}

    def step(self, action):
        reward = float(self.where[0] > 0)
        if self.np_random.random() < 0.002:
            self.where[0] = 10**12
        return self.where, reward, False, False, {}


def test_a_state_first_met_while_learning_is_added_and_saved(tmp_path):
    agent = EVI(Trapdoor(), gamma=0.5, n=200, seed=0)
    assert len(agent.model.states_in_use()) == 1
    with pytest.warns(ModelWarning, match="never met"):
        agent.predict([10**12])
    agent.learn(iterations=20).save(tmp_path / "agent.npz")
    resumed = EVI.load(tmp_path / "agent.npz", Trapdoor()).learn(iterations=15)
    assert np.array_equal(resumed.values, agent.learn(iterations=15).values)
    assert resumed.value([10**12]) == pytest.approx(2, abs=1e-3)


def test_the_cap_on_states_is_a_clear_refusal():
    class Counter(Trapdoor):
        def step(self, action):
            self.where = self.where + 1
            return self.where, 0.0, False, False, {}

    with pytest.raises(ModelError, match=r"more than max_states=5,000.*Raise the cap"):
        as_model(Counter(), max_states=5000)


def test_an_env_that_cannot_be_copied_is_told_the_cure_and_still_trains_along_trajectories():
    env = Forest()
    env.lock = threading.Lock()
    with pytest.raises(ModelError, match=r"cannot be copied.*ResetToState"):
        EVI(env)
    assert not QLearning(env, gamma=0.9, seed=0).learn(5000).policy.any()


class Echo(gym.Env):
    """Shows a random point of the space, and pays for playing it back."""

    def __init__(self, space, hook):
        self.observation_space = self.action_space = space
        self.hook = hook
        space.seed(0)
        self.points = [space.sample() for _ in range(60)]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = self.points[self.np_random.integers(60)]
        if self.hook and options:
            self.shown = options["state"]
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action)
        flat = [spaces.flatten(self.action_space, point) for point in (action, self.shown)]
        return self.shown, float(np.array_equal(*flat)), True, False, {}


SPACES = [
    spaces.Discrete(3, start=-5),
    spaces.MultiDiscrete([[2], [2]], start=[[1], [-1]]),
    spaces.MultiBinary(2),
    spaces.Box(-1, 0, (2,), np.int8),
    spaces.Tuple([spaces.Discrete(2, start=1), spaces.MultiBinary(1)]),
    spaces.Dict(b=spaces.Discrete(2), a=spaces.Tuple([spaces.Box(3, 4, (1,), int)])),
]


@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
@pytest.mark.parametrize(
    ("kind", "hook", "options"),
    [
        (EVI, True, {"n": 1}),
        (EPI, False, {"n": 1, "q": 1}),
        (QLearning, False, {}),
        (DQN, False, {"learning_starts": 100, "train_freq": 2, "learning_rate": 0.01}),
    ],
)
def test_every_finite_space_for_observations_and_actions(space, kind, hook, options, tmp_path):
    env = Echo(space, hook)
    kind(env, gamma=0.5, seed=0, **options).learn(600).save(tmp_path / "agent.npz")
    agent = kind.load(tmp_path / "agent.npz")
    for seed in range(12):
        action, _ = agent.predict(env.reset(seed=seed)[0], deterministic=True)
        assert env.step(action)[1] == 1
    batched = gym.vector.utils.batch_space(space, 5)
    assert batched.contains(agent.predict(batched.sample(), deterministic=True)[0])


class Guarded(HookedForest):
    """Waiting is forbidden in the oldest forest, and would pay 1,000."""

    def __init__(self, by_info):
        super().__init__()
        if not by_info:
            self.action_masks = lambda: [self.age < 2, True]
        self.by_info = by_info

    def info(self):
        return {"action_mask": np.int8([self.age < 2, 1])} if self.by_info else {}

    def reset(self, **keywords):
        return super().reset(**keywords)[0], self.info()

    def step(self, action):
        assert action or self.age < 2
        return *super().step(action)[:4], self.info()


@pytest.mark.parametrize("kind", [EVI, EPI, QLearning, PPO, MaskablePPO])
@pytest.mark.parametrize("source", ["method", "info", "info under ResetToState"])
def test_masks_are_honoured(kind, source):
    env = Guarded(by_info=source != "method")
    if "ResetToState" in source:
        env = ResetToState(env, lambda base, age: setattr(base, "age", age))
    options = {"n_steps": 64} if kind in (PPO, MaskablePPO) else {}
    assert kind(env, gamma=0.5, seed=0, **options).learn(200).policy[2] == 1


def blackjack_stick_value(total, showing):
    """Exact, for an infinite deck and a dealer who stands on 17."""
    cards = [*range(1, 10), 10, 10, 10, 10]

    def play(hard, ace):
        best = hard + 10 if ace and hard <= 11 else hard
        if best >= 17:
            return 1 if best > 21 else np.sign(total - best)
        return np.mean([play(hard + card, ace or card == 1) for card in cards])

    return play(showing, showing == 1)


@pytest.mark.long
def test_blackjack_averages_over_the_face_down_card(tmp_path):
    with pytest.warns(ModelWarning, match="'dealer'"):
        agent = EVI(gym.make("Blackjack-v1"), gamma=0.999, n=30, seed=0)
    agent.learn(iterations=2)
    errors = [
        agent.value((20, card, 0)) - blackjack_stick_value(20, card) for card in (1, 7, 8, 9, 10)
    ]
    # A draw deviates by less than 1. One frozen card would be off by 0.5 to 1.4 in most states.
    assert np.abs(errors).max() < 4 * np.sqrt(2 / 30)
    assert np.sqrt(np.mean(np.square(errors))) < 2 * np.sqrt(1 / 30)
    agent.save(tmp_path / "agent.npz")
    with pytest.warns(ModelWarning):
        resumed = EVI.load(tmp_path / "agent.npz", gym.make("Blackjack-v1"))
    assert np.array_equal(resumed.learn(iterations=1).values, agent.learn(iterations=1).values)


@pytest.mark.parametrize(("kind", "samples"), [(QLearning, 20_000), (DQN, 3000)])
def test_blackjack_trains_along_trajectories(kind, samples):
    agent = kind(gym.make("Blackjack-v1"), seed=0).learn(samples)
    assert agent.predict([(20, 10, 0), (11, 10, 0)], deterministic=True)[0].tolist() == [0, 1]
