"""Minimax-Q (Littman, 1994)."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.total import Total
from edp_gym.bellman.operators.matrix_games import solve_game, solve_stages, solve_turn, workspace
from edp_gym.errors import ModelError
from edp_gym.learning.game_agent import GameAgent
from edp_gym.learning.sources import as_walk
from edp_gym.learning.step_sizes import schedule, step_size
from edp_gym.learning.trajectory_agent import TrajectoryAgent, random_action
from edp_gym.models.step_model import StepModel
from edp_gym.models.walks import Walk


class MinimaxQ(GameAgent, TrajectoryAgent):
    """Minimax-Q: Q-learning on joint actions, with the matrix game's value for the maximum.

    It plays both sides, whatever the env's opponent is. `q` is (S, A, B), or (S, A, 1) if the
    players take turns.

    Args:
        step_size, exponent: as for `QLearning`.
        epsilon: the probability that both players act at random, and not by their strategies.
            The method is off-policy, and needs every pair of actions tried.
    """

    _saved = ("q", "updates")
    _criteria = (Discounted, Total)

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        step_size: str | float = "rescaled",
        exponent: float = 0.6,
        epsilon: float = 0.8,
    ) -> None:
        super().__init__(env, gamma=gamma, seed=seed)
        self._schedule = schedule(step_size, self._criterion, exponent)
        self.epsilon = validation.number("epsilon", epsilon, 0, 1)
        shape = *self.game.shape[:2], self.game.joint.n_actions // self.game.shape[1]
        self.q, self.updates = np.zeros(shape), np.zeros(shape, int)

    def _make_walk(self, task: Task) -> Walk:
        joint = self._make_model(task)
        if self.game.players.take_turns and not isinstance(joint, StepModel):
            raise ModelError(
                "MinimaxQ takes an AECEnv only if its draws are discrete. Use MinimaxEVI."
            )
        return as_walk(Task(joint), self._criterion)

    def _advance(self, steps: int) -> None:
        scratch = np.empty(self.q.shape[1:]), workspace(*self.q.shape[1:]), self._players.turns
        tables = self.q, self.updates, self.values, self.policy, self.opponent_policy
        learner = tables, scratch, self.gamma, self._schedule, self.epsilon
        self._walk.advance(steps, self.rng, learner, _choose, _update)
        # The walk cannot fall back on HiGHS, so solve again with that at hand.
        q = np.where(self.feasible, self.q.reshape(self.feasible.shape), -np.inf)
        met = self.updates.any(axis=(1, 2))
        for table, solved in zip(tables[2:], solve_stages(q, self._players), strict=False):
            table[met] = solved[met]  # type: ignore[index]


def _choose(learner: Any, feasible: Bools, now: tuple[int, int], u: float, v: float) -> int:
    (_, updates, _, policy, opponent_policy), (_, _, turns), _, _, epsilon = learner
    state, _ = now
    if u >= epsilon and updates[state].sum():
        n_replies = opponent_policy.shape[1]
        for action in range(feasible.shape[1]):
            if len(turns):
                v -= opponent_policy[state, action] if turns[state] else policy[state, action]
            else:
                v -= policy[state, action // n_replies] * opponent_policy[state, action % n_replies]
            if v < 0:
                return action
    return random_action(feasible[state], min(v, 0.999999))


def _update(
    learner: Any,
    feasible: Bools,
    now: tuple[int, int],
    action: int,
    reward: float,
    following: int,
    terminated: bool,
) -> None:
    (q, updates, values, policy, opponent_policy), (payoff, space, turns), gamma, rule, _ = learner
    (m, n), (state, _) = payoff.shape, now
    move, reply = action // n, action % n
    target = reward if terminated else reward + gamma * values[following]
    updates[state, move, reply] += 1
    rate = step_size(rule, updates[state, move, reply])
    q[state, move, reply] += rate * (target - q[state, move, reply])
    for k in range(m * n):
        payoff[k // n, k % n] = q[state, k // n, k % n] if feasible[state, k] else -np.inf
    x, y = policy[state], opponent_policy[state]
    if len(turns):
        values[state] = solve_turn(payoff[:, 0], turns[state], x, y)
    else:
        values[state], _ = solve_game(payoff, 0, x, y, space)
