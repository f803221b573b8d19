import collections

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test

import edp_gym
from edp_gym import GameSimulator, ModelError, ModelWarning, TabularGame, exploitability
from edp_gym.agents import EVI, MinimaxEVI, MinimaxQ, PolicyIteration, ShapleyIteration
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.envs import soccer
from edp_gym.experiments.scoring import scorer_for
from problems import FOREST_P, FOREST_R, FOREST_VALUES, random_tables

SKEWED = [[3, -1], [-2, 1]]


def repeated(payoff, **options):
    return TabularGame(np.ones((1, *np.shape(payoff), 1)), [payoff], **options)


@pytest.mark.parametrize("kind", [ShapleyIteration, MinimaxEVI])
@pytest.mark.parametrize(
    ("payoff", "values"),
    [
        (SKEWED, (1 / 7, -1, 1)),
        ([[2, -1, 0], [2, -1, 0], [-1, 1, 0], [-3, -3, -3]], (0, -1, 0)),
        (np.zeros((1, 4)), (0, 0, 0)),
        (np.zeros((3, 2)), (0, 0, 0)),
    ],
)
def test_reference_values(kind, payoff, values):
    for strategies, value in zip(("mixed", "maxmin", "minmax"), values, strict=True):
        agent = kind(repeated(payoff), gamma=0.5, strategies=strategies).learn(iterations=40)
        assert agent.values == pytest.approx([2 * value], abs=1e-8)
        assert agent.policy[0] @ payoff @ agent.opponent_policy[0] == pytest.approx(value, abs=1e-8)


def test_predict_samples_the_mixed_strategy(tmp_path):
    agent = ShapleyIteration(repeated(SKEWED), gamma=0.9, seed=0).learn()
    assert agent.policy[0] == pytest.approx([3 / 7, 4 / 7])
    share = agent.predict(np.zeros(10_000, int))[0].mean()
    assert share == pytest.approx(4 / 7, abs=4 * 0.5 / 100)
    edp_gym.write_policy(agent, tmp_path / "policy.csv")
    assert (tmp_path / "policy.csv").read_text().endswith("0,1,1.428571429,0.5714285714\n")


@pytest.mark.parametrize("seed", range(3))
def test_mixed_lies_between_the_pure_values_and_cannot_be_exploited(seed):
    transitions, rewards = random_tables(seed, 6, 12)
    game = TabularGame(transitions.reshape(6, 3, 4, 6), rewards.reshape(6, 3, 4))
    lower, mixed, upper = (
        ShapleyIteration(game, gamma=0.9, strategies=s).learn()
        for s in ("maxmin", "mixed", "minmax")
    )
    assert (lower.values < mixed.values).all()
    assert (mixed.values < upper.values).all()
    assert exploitability(game, mixed, gamma=0.9) < 1e-6
    worst = (mixed.values - lower.values).max()
    assert exploitability(game, lower, gamma=0.9) == pytest.approx(worst, abs=1e-6)
    reply = PolicyIteration(edp_gym.as_env(game, opponent=mixed), gamma=0.9).learn()
    assert reply.values == pytest.approx(mixed.values, abs=1e-6)


def test_an_opponent_with_one_action_leaves_the_mdp():
    game = TabularGame(FOREST_P[:, :, None], FOREST_R[:, :, None])
    assert ShapleyIteration(game, gamma=0.9).learn().values == pytest.approx(FOREST_VALUES)


@pytest.mark.parametrize("kind", [ShapleyIteration, MinimaxEVI, MinimaxQ])
def test_feasible_sets_and_terminal_states(kind):
    payoff = [[3, -1, -99], [-2, 1, -99], [99, 99, 0]]
    allowed = [[True, True, False], [False] * 3]
    game = TabularGame(
        np.broadcast_to([0, 1], (2, 3, 3, 2)),
        [payoff] * 2,
        feasible=allowed,
        opponent_feasible=allowed,
        terminal=[False, True],
    )
    agent = kind(game, gamma=0.9, seed=0).learn()
    assert (*agent.values, *agent.policy[0]) == pytest.approx((1 / 7, 0, 3 / 7, 4 / 7, 0))
    assert agent.opponent_policy[0] == pytest.approx([2 / 7, 5 / 7, 0])


def test_errors_name_both_actions():
    with pytest.raises(ModelError, match="state 0, action 1, opponent's action 0"):
        repeated([[0, 0], [np.nan, 0]])
    with pytest.raises(
        ModelError, match="action 0, opponent's action 2, step returned next state 2"
    ):
        MinimaxEVI(GameSimulator(lambda s, a, b, w: (b, 0.0, False), 2, 1, 3)).learn()
    with pytest.raises(ModelError, match="two-player game"):
        MinimaxEVI(gym.make("edp/RandomMDP-v0"))
    with pytest.raises(ModelError, match="infeasible"):
        edp_gym.as_env(repeated(SKEWED, opponent_feasible=[[1, 0]]), opponent=[1])


def test_soccers_rules_and_picture():
    env = gym.make("edp/Soccer-v0", opponent=np.full(760, 4), render_mode="ansi")
    env.reset(options={"state": soccer.encode(6, 5, 0)})
    assert env.render().splitlines()[2] == "  B  A* .  .  .  "
    assert soccer.decode(env.step(3)[0]) == (6, 5, 1)
    env.reset(options={"state": soccer.encode(5, 19, 0)})
    assert env.step(3)[1:3] == (1, True)
    env.reset(options={"state": soccer.encode(0, 19, 0)})
    assert env.step(3)[:3] == (soccer.encode(0, 19, 0), 0, False)


@pytest.mark.long
def test_on_soccer_minimax_evi_is_safe_and_a_best_response_to_random_play_is_not():
    env = gym.make("edp/Soccer-v0")
    agent = MinimaxEVI(env, gamma=0.9, n=10, noise="stratified", seed=0).learn()
    mirrored = [
        soccer.encode(19 - b, 19 - a, 1 - ball) for a, b, ball in map(soccer.decode, range(760))
    ]
    solved = ShapleyIteration(env, gamma=0.9).learn()
    assert solved.values == pytest.approx(-solved.values[mirrored], abs=1e-7)
    judge = scorer_for(env, Discounted(0.9))
    safe, greedy = judge.score(agent), judge.score(PolicyIteration(env, gamma=0.9, seed=0).learn())
    assert safe["exploitability"] < 0.01 < 0.3 < greedy["exploitability"]
    assert 0 < safe["return"] < greedy["return"]


@pytest.mark.parametrize("env_id", ["edp/Soccer-v0", "edp/RandomGame-v0"])
def test_the_pettingzoo_api(env_id):
    parallel = edp_gym.as_parallel_env(gym.make(env_id))
    parallel_api_test(parallel, num_cycles=300)
    assert parallel.reset(options={"state": 3})[0] == {"player_1": 3, "player_2": 3}


class Duel(ParallelEnv):
    """The skewed game, played again with probability ½, and then for double stakes."""

    possible_agents = ("row", "column")

    def __init__(self, tax=0):
        self.tax, self.rng = tax, np.random.default_rng()

    def observation_space(self, agent):
        return gym.spaces.Discrete(2)

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.round, self.agents = (options or {}).get("state", 0), list(self.possible_agents)
        return dict.fromkeys(self.agents, self.round), {agent: {} for agent in self.agents}

    def step(self, actions):
        prize = (1 + self.round) * SKEWED[actions["row"]][actions["column"]]
        over, self.round = self.round == 1 or self.rng.random() < 0.5, 1
        both = [dict.fromkeys(self.agents, value) for value in (1, over, False, {})]
        return both[0], {"row": prize, "column": -prize - self.tax}, *both[1:]


def test_a_users_parallel_env_is_solved_unless_it_is_not_zero_sum(cli):
    agent = MinimaxEVI(Duel(), gamma=0.9, n=100, noise="stratified", seed=0).learn(iterations=3)
    assert agent.values == pytest.approx([1 / 7 + 0.45 * 2 / 7, 2 / 7])
    with pytest.raises(ModelError, match="not zero-sum"):
        MinimaxEVI(Duel(tax=1))
    result = cli(
        f"train --env {__file__}:Duel --agent minimax-evi --iterations 1 --gamma 0.9 --json"
    )
    # Any reply earns the value, and an episode's deviation is below 4. There are 4,000 of them.
    assert result.json["return"] == pytest.approx(agent.values[0], abs=4 * 4 / 4000**0.5)


def test_the_opponent_is_part_of_the_env_for_other_agents():
    env = edp_gym.as_env(repeated(SKEWED), opponent=[[0.25, 0.75]])
    agent = EVI(env, gamma=0, n=400, noise="stratified", seed=0).learn()
    assert (agent.policy[0], agent.values[0]) == (1, pytest.approx(0.25))


def test_a_game_that_does_not_compile_still_works():
    stakes = collections.deque([SKEWED])
    game = GameSimulator(lambda s, a, b, w: (0, stakes[s][a][b], True), 1, 2, 2)
    with pytest.warns(ModelWarning, match="runs in Python"):
        assert MinimaxQ(game, seed=0).learn(200).value(0) == pytest.approx(1 / 7)


@pytest.mark.parametrize("use_table", [True, False])
def test_a_certificate_names_the_fixed_opponent(use_table):
    model = edp_gym.as_model(edp_gym.as_env(repeated(SKEWED)), use_table=use_table)
    agent = edp_gym.solve(model, gamma=0.5, epsilon=0.5, seed=0, reward_range=(-2, 3))
    # The top row earns 1 a step against random play, and the game is worth only 1/7 a step.
    assert 2 / 7 < agent.certificate.lower[0] <= 2 <= agent.certificate.upper[0]
    assert "opponent keeps to its fixed policy" in str(agent.certificate)


def test_a_game_given_to_a_one_player_method_names_the_cure():
    with pytest.raises(ModelError, match=r"two-player game.*solve.*MinimaxEVI.*as_env"):
        EVI(repeated(SKEWED), gamma=0.5)


class Blind(Duel):
    """The column player cannot tell the rounds apart, and the second has the columns swapped."""

    def reset(self, seed=None, options=None):
        observations, infos = super().reset(seed, options)
        return observations | {"column": 0}, infos

    def step(self, actions):
        observations, *others = super().step(actions | {"column": actions["column"] ^ self.round})
        return observations | {"column": 0}, *others


class Noisy(Duel):
    def step(self, actions):
        observations, rewards, *others = super().step(actions)
        prize = rewards["row"] + self.rng.uniform(-1, 1)
        return observations, {"row": prize, "column": -prize}, *others


def test_solve_takes_a_parallel_env():
    value, asked = 1 / 7 + 0.5 * 2 / 7, {"gamma": 1, "verbose": False, "seed": 0}
    agent = edp_gym.solve(Duel(), **asked)
    assert agent.certificate.at_start == pytest.approx((value, value))
    paths = edp_gym.simulate(Duel(), agent, steps=1, paths=20, seed=0)
    assert (paths.reward == np.array(SKEWED)[paths.action, paths.opponent_action]).all()
    low, high = edp_gym.solve(Noisy(), max_samples=100_000, **asked).certificate.at_start
    assert value - 0.3 < low < value < high < value + 0.3
    with pytest.raises(ModelError, match="hidden information: column sees the same"):
        edp_gym.solve(Blind(), **asked)
