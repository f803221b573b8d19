"""A `Game`, or a PettingZoo env, through `solve` and all that follows it."""

import functools
import runpy

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import edp_gym
from edp_gym import Game, ModelError, ModelWarning, certify, exploitability, simulate
from edp_gym.agents import PPO, Agent, MinimaxEVI, MinimaxQ, ShapleyIteration
from edp_gym.envs.pig import pig
from edp_gym.envs.pursuit import pursuit
from games import SKEWED, Nim, hide_or_run, matrix_value, noisy_duel, oshi_zumo

solve = functools.partial(edp_gym.solve, verbose=False, seed=0)
PIG = 2 * 0.61555855 - 1  # Neller and Presser's chance of winning, to 20


@pytest.fixture(scope="module")
def pig_agent():
    return solve(pig(20), gamma=1)


def test_pig(pig_agent):
    assert pig_agent.certificate.at_start == pytest.approx((PIG, PIG), abs=2e-8)
    assert pig_agent.value((3, 15, 4, False)) == pytest.approx(-pig_agent.value((15, 3, 4, True)))
    assert pig_agent.strategy((0, 0, 0, False)).to_dict() == {"roll": 1, "hold": 0}
    assert pig_agent.strategy((0, 0, 0, True)).empty
    assert pig_agent.predict((0, 0, 5, True))[0] == "roll"
    assert "never ends is worth" in str(pig_agent.certificate)


def test_oshi_zumo_against_linear_programs():
    @functools.cache
    def value(coins, other, cell):
        if abs(cell) > 3 or coins == other == 0:
            return np.sign(cell)
        bids, replies = (range(min(1, n), n + 1) for n in (coins, other))
        return matrix_value(
            [[value(coins - a, other - b, cell + np.sign(a - b)) for b in replies] for a in bids]
        )

    agent = solve(oshi_zumo(8, 7), gamma=1)
    for state in (8, 7, 0), (5, 6, 1), (6, 4, -1), (3, 5, 1):
        assert agent.value(state) == pytest.approx(value(*state), abs=1e-8)
    assert agent.certificate.gap < 1e-8
    assert list(agent.opponent_strategy((5, 6, 1)).index) == [1, 2, 3, 4, 5, 6]


@pytest.mark.long
def test_oshi_zumo_with_50_coins():
    bounds = solve(oshi_zumo(50, 45), gamma=1).certificate.at_start
    assert bounds == pytest.approx((0.62718910, 0.62718910), abs=1e-8)


def test_hide_or_run_is_not_judged_by_a_small_change():
    agent = solve(hide_or_run(), gamma=1)
    (low, high), runs = agent.certificate.at_start, agent.strategy(0)["run"]
    assert 1 - 1e-6 < low <= 1 - runs + 1e-15 < 1 <= high < 1 + 1e-6
    assert certify(hide_or_run(), lambda _: "hide", gamma=1).at_start[0] == 0
    mixed = certify(hide_or_run(), lambda _: {"hide": 0.9, "run": 0.1}, gamma=1)
    assert mixed.at_start == pytest.approx((0.9, 1))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_winning_strategy_ends_the_game_though_circling_ties(sign):
    def step(cell, move, rng):
        return max(cell + (-1, 0, 1)[move], 0), sign * (cell + move == 31), cell + move == 31

    game = Game(step, range(30), range(3), opponent_moves=lambda _: sign < 0, start=0)
    agent = solve(game, gamma=1)
    assert agent.certificate.at_start == pytest.approx((sign, sign))
    assert simulate(game, agent, steps=99).terminated.tolist() == [False] * 29 + [True]


def test_a_prize_that_must_be_paid_back_is_worth_no_more_than_endless_play():
    """Every finite horizon takes the prize at the last moment, so value iteration gives 1."""

    def step(state, move, rng):
        return (move, move, False) if state == 0 else (0, -2, True)

    agent = solve(Game(step, range(2), range(2), opponent_moves=lambda s: s == 1, start=0), gamma=1)
    assert (agent.value(0), *agent.certificate.at_start) == pytest.approx((0, 0, 0))


@pytest.mark.filterwarnings("ignore:What the two strategies guarantee")
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.7, 1]))
@example(127, 1)  # the limit of its good strategies never ends the game
def test_random_games_that_may_circle_agree_with_plain_iteration(seed, gamma):
    """Only an end pays, so the value is the limit of the finite horizons' (Everett, 1957)."""
    rng, size = np.random.default_rng(seed), 4
    following, prizes = rng.integers(size + 2, size=(size, 2, 2)), np.array([0] * size + [1, -1])
    game = edp_gym.TabularGame(
        np.eye(size + 2)[np.concatenate([following, np.full((2, 2, 2), size)])],
        np.concatenate([prizes[following], np.zeros((2, 2, 2))]),
        terminal=prizes != 0,
    )
    values = np.zeros(size + 2)
    for _ in range(2000 if gamma == 1 else 60):
        (a, b), (c, d) = (prizes + gamma * values)[following].transpose(1, 2, 0)
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, c), np.maximum(b, d))
        mixed = (a * d - b * c) / np.where(high > low + 1e-7, a + d - b - c, 1)
        values[:size] = np.where(high > low + 1e-7, mixed, low)
    certificate = solve(game, gamma=gamma).certificate
    assert certificate.gap < 1e-4
    assert certificate.lower == pytest.approx(values, abs=0.03 if gamma == 1 else 1e-6)


@pytest.mark.parametrize("asked", [{"gamma": 0.9}, {"gamma": 0.99999}, {"horizon": 3}])
def test_every_criterion(asked):
    game = Game(lambda state, a, b, rng: (0, SKEWED[a][b]), range(1), range(2))
    agent, steps = solve(game, **asked), asked.get("horizon") or 1 / (1 - asked["gamma"])
    assert agent.certificate.at_start == pytest.approx((steps / 7, steps / 7), rel=1e-7)
    assert agent.strategy(0).tolist() == pytest.approx([3 / 7, 4 / 7])
    assert exploitability(game, lambda _: 0, **asked) == pytest.approx(8 / 7 * steps)


def test_a_horizon_needs_only_the_states_that_are_reached_in_time():
    def step(lead, move, rng):
        return lead + 1, move * (1 if lead % 2 == 0 else -2)

    game = Game(step, range(5), range(3), opponent_moves=lambda lead: lead % 2 == 1, start=0)
    agent = solve(game, horizon=3)
    assert agent.certificate.at_start == pytest.approx((0, 0))
    assert (agent.value(1, t=1), agent.opponent_strategy(1, t=1).idxmax()) == (-2, 2)
    assert simulate(game, agent, steps=3).reward.tolist() == [2, -4, 2]


@pytest.mark.parametrize("asked", [{"gamma": 0.9}, {"gamma": 1}, {"horizon": 2}])
def test_continuous_draws_are_sampled_and_the_bounds_hold(asked):
    agent, true = solve(noisy_duel(), **asked), (1 + asked.get("gamma", 1) / 2) / 7
    low, high = agent.certificate.at_start
    assert isinstance(agent, MinimaxEVI)
    assert agent.model.compiled
    assert true - 0.02 < low < true < high < true + 0.02
    poor = certify(noisy_duel(), lambda _: 0, seed=0, **asked).at_start
    assert -7 * true - 0.05 < poor[0] < -7 * true < true < poor[1]


def test_sampled_bounds_miss_no_more_often_than_delta_allows():
    """Of 60 at δ = 0.2, more than 22 misses has a probability below 0.001."""
    game = noisy_duel()
    bounds = [
        solve(game, gamma=1, delta=0.2, max_samples=8000, seed=seed).certificate.at_start
        for seed in range(60)
    ]
    assert sum(not low <= 1.5 / 7 <= high for low, high in bounds) <= 22
    assert max(high - low for low, high in bounds) < 1.5


def test_epsilon_draws_more_until_the_gap_is_met():
    loose = solve(noisy_duel(), gamma=1).certificate
    agent = solve(noisy_duel(), gamma=1, epsilon=loose.gap / 2)
    assert agent.certificate.gap <= loose.gap / 2
    with pytest.warns(ModelWarning, match="not yet epsilon"):
        assert not solve(noisy_duel(), gamma=1, epsilon=1e-4, max_samples=10_000).converged


def test_pettingzoos_tic_tac_toe(tmp_path):
    from pettingzoo.classic import tictactoe_v3

    env = tictactoe_v3.env()
    agent = solve(env, gamma=1)
    assert agent.certificate.at_start == pytest.approx((0, 0), abs=1e-12)
    assert agent.feasible.any(axis=1).sum() == 5478 - 958  # less the finished boards
    env.reset()
    for move in 0, 1:  # an edge is a losing reply to a corner
        env.step(move)
    assert agent.value(env.last()[0]) == 1
    agent.save(tmp_path / "agent.npz")
    loaded = Agent.load(tmp_path / "agent.npz")
    while not any(env.terminations.values()):
        env.step(loaded.predict(env.last()[0])[0])
    assert env.rewards["player_1"] == 1
    against_random = ShapleyIteration(edp_gym.as_env(agent.game), gamma=1).game
    best = solve(edp_gym.as_env(against_random), gamma=1).certificate.at_start
    assert best == pytest.approx((191 / 192, 191 / 192))


def test_a_turn_based_env_whose_observation_lacks_the_turn():
    agent = solve(Nim(7), gamma=1)
    assert (agent.value(7), agent.value(3)) == (1, -1)
    assert agent.value({"observation": 3, "opponent_moves": True}) == 1
    assert agent.opponent_strategy(5).tolist() == [0, 1]
    assert exploitability(Nim(7), lambda sticks: int(sticks % 3 == 2), gamma=1) < 1e-12
    assert exploitability(Nim(7), lambda sticks: 0, gamma=1) == pytest.approx(2)
    assert simulate(Nim(7), agent, steps=9, paths=2, opponent="random").reward.sum() == 2
    assert solve(edp_gym.as_env(Nim(4)), gamma=1).certificate.at_start == pytest.approx((1, 1))


def test_a_games_env_answers_its_opponent_and_names_the_other_call(capsys):
    env = gym.make("edp/Pig-v0")
    assert edp_gym.solve(env, gamma=1, progress_bar=False).certificate.at_start[0] > 0.7
    assert "solve(env.unwrapped.game)" in capsys.readouterr().out
    assert solve(env.unwrapped.game, gamma=1).value((0, 0, 0, False)) == pytest.approx(PIG)
    best = gym.make("edp/Pig-v0", opponent="equilibrium")
    assert solve(best, gamma=1).certificate.at_start == pytest.approx((PIG, PIG))


def test_a_rule_is_certified_by_what_it_secures_in_play():
    def hold_at_ten(state):
        return "hold" if state.turn_total >= 10 else "roll"

    low, high = certify(pig(20), hold_at_ten, gamma=1).at_start
    assert low < PIG - 0.01 < high == pytest.approx(PIG)
    paths = simulate(pig(20), hold_at_ten, opponent=hold_at_ten, steps=500, paths=2000, seed=0)
    assert paths.reward.sum() / 2000 > low - 4 / 2000**0.5
    rng = np.random.default_rng(0)
    with pytest.raises(ModelError, match="two different actions"):
        certify(pig(5), lambda _: rng.choice(["roll", "hold"]), gamma=1)


def test_an_sb3_agent_is_certified_by_its_greedy_actions():
    game = pursuit(3, 0.1)
    agent = PPO(edp_gym.as_env(game), gamma=0.9, seed=0, n_steps=64).learn(64)
    as_rule = certify(game, lambda state: agent.predict(state, deterministic=True)[0], gamma=0.9)
    assert certify(game, agent).lower == pytest.approx(as_rule.lower)
    assert exploitability(game, agent) == pytest.approx(as_rule.gap, abs=1e-6)


def test_simulated_play_earns_the_value():
    game = pursuit(3, 0.1)
    agent = solve(game, gamma=1)
    paths = simulate(game, agent, steps=1000, paths=3000, seed=0)
    totals = paths.groupby("path").reward.sum()
    assert totals.mean() == pytest.approx(agent.value((0, 0, 2, 2)), abs=4 * totals.sem())
    assert {*paths.chase, *paths.flee} <= {"north", "south", "east", "west", "stay"}


def test_both_strategies_are_kept_in_frames_files_and_modules(tmp_path):
    agent = solve(hide_or_run(), gamma=0.5)
    value = 2 - 2**0.5  # of v = 1 / (2 − v/2)
    expected = [value, 1 - value] * 2
    agent.save(tmp_path / "agent.npz")
    loaded = Agent.load(tmp_path / "agent.npz")
    assert str(loaded.certificate) == str(agent.certificate)
    loaded.export(tmp_path / "both.csv")
    for frame in agent.to_frame(), pd.read_csv(tmp_path / "both.csv"):
        assert frame.action.tolist() == ["hide", "run", "wait", "throw"]
        assert frame.player.tolist() == ["first"] * 2 + ["opponent"] * 2
        assert frame.probability.tolist() == pytest.approx(expected)
    loaded.export(tmp_path / "both.py")
    module = runpy.run_path(str(tmp_path / "both.py"))
    shares = dict(module["strategy"](0) + module["opponent_strategy"](0))
    assert shares == pytest.approx(dict(zip(frame.action, expected, strict=True)))
    assert {module["policy"](0, seed) for seed in range(30)} == {"hide", "run"}
    assert [ax.get_title() for ax in loaded.plot().axes] == ["P(run)", "value", "P(throw)", "value"]
    assert Agent.load(tmp_path / "agent.npz", hide_or_run()).converged


def test_a_turn_is_exported_for_the_mover_alone(pig_agent, tmp_path):
    pig_agent.export(tmp_path / "pig.py")
    module = runpy.run_path(str(tmp_path / "pig.py"))
    assert module["strategy"]((0, 0, 0, True)) == []
    frame = pig_agent.to_frame()
    assert (frame.waiting == (frame.player == "opponent")).all()
    for row in frame.sample(50, random_state=0).itertuples(index=False):
        assert module["policy"](row[:4]) == row.move == pig_agent.predict(row[:4])[0]
    with pytest.raises(ValueError, match="No game from the start"):
        module["policy"]((1, 0, 0, False))


@pytest.mark.parametrize("kind", [ShapleyIteration, MinimaxEVI, MinimaxQ])
@pytest.mark.parametrize("gamma", [0.9, 1])
def test_the_agents_take_a_turn_based_game(kind, gamma):
    game = pig(6)
    agent = kind(game, gamma=gamma, seed=0).learn()
    best = solve(game, gamma=gamma).value((0, 0, 0, False))
    assert certify(game, agent).at_start[0] == pytest.approx(best, abs=0.03)
    assert agent.value((0, 0, 0, False)) == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("game", [pig(10), oshi_zumo(4, 3), hide_or_run()])
def test_a_game_is_a_parallel_env(game):
    parallel_api_test(edp_gym.as_parallel_env(game), num_cycles=100)


def test_the_commands_take_a_game(cli, tmp_path):
    (tmp_path / "mine.py").write_text("from edp_gym.envs.pig import pig\ngame = pig(20)\n")
    result = cli(f"solve --env {tmp_path}/mine.py:game --gamma 1 --out solved --json")
    assert result.json["at_start"] == pytest.approx([PIG, PIG])
    assert "opponent" in (tmp_path / "solved/policy.csv").read_text()
    assert (tmp_path / "solved/policy.html").read_text().count("<img") == 2
    result = cli("solve --env edp/Pig-v0 --gamma 1 --equilibrium --json")
    assert result.json["at_start"] == pytest.approx([PIG, PIG])
    result = cli(f"train --env {tmp_path}/mine.py:game --agent shapley --gamma 1 --json")
    assert result.json["exploitability"] < 1e-8


def turns(**options):
    options = {"opponent_moves": lambda state: state % 2, "start": 0} | options
    return Game(lambda state, move, rng: (state + 1, 0, state == 2), range(3), range(2), **options)


def both(**options):
    return Game(lambda state, a, b, rng: (state + 1, 0, state == 2), range(3), range(2), **options)


def swings():
    def step(state, stop, rng):
        return 1 - state, (1 - 2 * state) * (-5 if stop else 1), stop

    return Game(step, range(2), bool, opponent_moves=lambda state: state)


def vast():
    def step(state, a, b, rng):
        return (state * 7 + rng.integers(50) + a * b) % 10**12, 0

    return Game(step, range(10**12), range(100), start=0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Nim(prize=2), "not zero-sum"),
        (lambda: Nim(players=3), "exactly two players"),
        (lambda: Nim(secret=True), "hidden information"),
        (
            lambda: turns(feasible=lambda state, move: state != 1),
            "opponent has no feasible.*state 1",
        ),
        (lambda: both(feasible=lambda state, move: state != 1), "first player has no.*state 1"),
        (lambda: both(opponent_feasible=lambda s, move: s != 2), "opponent has no.*state 2"),
        (lambda: both(feasible=lambda state, move: None), "must return True or False"),
        (lambda: both(opponent_feasible=lambda state: True), "opponent_feasible must be a func"),
        (lambda: turns(opponent_moves=lambda state: state), "must return True or False, not 2"),
        (lambda: turns(opponent_feasible=lambda s, a: True), "for whoever moves"),
        (lambda: turns(opponent_moves=None), "take turns, give opponent_moves"),
        (lambda: both(opponent_actions=edp_gym.Interval(0, 1)), "is an Interval"),
        (lambda: pursuit(3, 0), "opponent can keep play going for ever"),
        (swings, "gains and losses in turn"),
        (vast, "too many states"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ModelError, match=words):
        solve(make(), gamma=1)


def test_a_game_has_no_average_criterion():
    with pytest.raises(ModelError, match="does not support average"):
        solve(both(), average=True)
