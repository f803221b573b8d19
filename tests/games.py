"""Small games with known values, and a solver of them that shares no code with ours."""

import gymnasium as gym
import numpy as np
from pettingzoo import AECEnv
from scipy.optimize import linprog

from edp_gym import Game

SKEWED = ((3, -1), (-2, 1))


def oshi_zumo(coins, other):
    def step(state, bid, reply, rng):
        left = state.coins - bid, state.other - reply
        cell = state.cell + (bid > reply) - (bid < reply)
        over = abs(cell) > 3 or left == (0, 0)
        return (*left, cell), ((cell > 0) - (cell < 0)) * over, over

    bids = range(max(coins, other) + 1)
    return Game(
        step,
        {"coins": bids, "other": bids, "cell": range(-3, 4)},
        bids,
        start=(coins, other, 0),
        feasible=lambda state, bid: min(1, state.coins) <= bid <= state.coins,
        opponent_feasible=lambda state, bid: min(1, state.other) <= bid <= state.other,
    )


def hide_or_run():
    def step(state, move, throw, rng):
        if move == "hide" and throw == "wait":
            return state, 0, False
        return state, 1 * (move == "hide" or throw == "wait"), True

    return Game(step, range(1), ["hide", "run"], ["wait", "throw"])


def noisy_duel(rounds=2):
    """The skewed game plus noise of mean 0, played again with probability ½, so many times."""

    def step(played, row, column, rng):
        over = played == rounds - 1 or rng.random() < 0.5
        return played + 1, SKEWED[row][column] + rng.uniform(-1, 1), over

    return Game(step, range(rounds), range(2), start=0, reward_range=(-3, 4))


def matrix_value(payoff):
    m, n = np.shape(payoff)
    constraints = np.c_[-np.transpose(payoff), np.ones(n)], np.zeros(n), [[1] * m + [0]], [1]
    return -linprog([0] * m + [-1], *constraints, [(0, None)] * m + [(None, None)]).fun


class Nim(AECEnv):
    """Take 1 or 2 sticks, and win by taking the last. With `secret`, one more may be hidden."""

    metadata = {}  # noqa: RUF012

    def __init__(self, sticks=7, players=2, secret=False, prize=1):
        self.possible_agents = [f"player_{k}" for k in range(players)]
        self.first, self.secret, self.prize = sticks, secret, prize
        self.rng = np.random.default_rng()

    def observation_space(self, agent):
        return gym.spaces.Discrete(self.first + 1)

    def action_space(self, agent):
        return gym.spaces.Discrete(2)

    def observe(self, agent):
        return max(self.sticks, 0)

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, self.sticks = list(self.possible_agents), self.first
        self.hidden = int(self.secret and self.rng.integers(2))
        self.agent_selection, self.infos = self.agents[0], {agent: {} for agent in self.agents}
        self.rewards = dict.fromkeys(self.agents, 0)
        self.terminations = self.truncations = dict.fromkeys(self.agents, False)

    def step(self, action):
        mover, self.sticks = self.agent_selection, self.sticks - action - 1
        self.agent_selection = self.agents[1 - self.agents.index(mover)]
        if self.sticks <= self.hidden:
            self.rewards = {mover: self.prize, self.agent_selection: -1}
            self.terminations = dict.fromkeys(self.agents, True)
