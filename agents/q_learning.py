"""Tabular Q-learning along trajectories (Watkins and Dayan, 1992)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.bellman.criteria.criterion import Solution
from edp_gym.errors import ModelError
from edp_gym.learning.agent import Budget
from edp_gym.learning.overestimation import warn_unless_earned
from edp_gym.learning.sources import as_walk
from edp_gym.learning.step_sizes import schedule, step_size
from edp_gym.learning.sweep_rules import termination_under_average
from edp_gym.learning.trajectory_agent import TrajectoryAgent, best_action, random_action
from edp_gym.models.spaces.numbering import OpenNumbering
from edp_gym.models.walks import Walk

# The multiple of Σq is that of a mean, but over many pairs it would follow the gain too slowly.
_LEAST_SHARE = 0.01


class QLearning(TrajectoryAgent):
    """ε-greedy Q-learning. It runs compiled on a table or `Simulator`, and needs no hook.

    Under average reward it is RVI Q-learning (Abounadi, Bertsekas and Borkar), which takes a
    multiple of Σq off each target. That converges to the gain. Under a horizon, `q` is by time.

    Args:
        step_size: by a state-action pair's updates k: "rescaled" is 1/(1 + (1 − γ)(k − 1)),
            "polynomial" 1/k^exponent, "harmonic" 1/k, and a number is a constant. With no
            discount, 1 − γ is 0.1 under average reward, and else at least 0.05 and 1/horizon.
        epsilon: the probability of a random action falls towards this, as a state is visited more.
        exploration: the visits for each action of a state after which that probability has halved.
        bins, bounds: the grid on which continuous observations are rounded.
        action_bins: the same for continuous actions.
    """

    _saved = ("q", "updates")
    _criteria = EVERY_CRITERION

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        step_size: str | float = "rescaled",
        exponent: float = 0.6,
        epsilon: float = 0.1,
        exploration: float = 100,
        bins: Any = None,
        bounds: Any = None,
        action_bins: Any = None,
    ) -> None:
        self._grids = bins, bounds, action_bins
        super().__init__(env, gamma=gamma, horizon=horizon, average=average, seed=seed)
        self._schedule = schedule(step_size, self._criterion, exponent)
        self.epsilon = validation.number("epsilon", epsilon, 0, 1)
        self.exploration = validation.positive("exploration", exploration)
        self.q, self.updates = np.zeros(self.feasible.shape), np.zeros(self.feasible.shape, int)
        if horizon:
            self.q, self.updates = self._criterion.by_time(self.q, self.updates)

    def _make_walk(self, task: Task) -> Walk:
        return as_walk(task, self._criterion, *self._grids)

    def _begin(self) -> None:
        super()._begin()
        self._final, problem = np.zeros(0), self._simulated_problem
        if problem and problem.final_reward and self._criterion.horizon:
            if isinstance(self.states, OpenNumbering):
                raise ModelError("These states are too many for a final_reward. Use FittedEVI.")
            rows = self.states.rows(np.arange(self.states.size))
            self._final = np.array(list(map(self._final_reward, rows)))

    def _advance(self, steps: int) -> None:
        relative, horizon = self._criterion.has_gain, self._criterion.horizon or 0
        q, updates = (table.reshape(-1, *self.feasible.shape) for table in (self.q, self.updates))
        gain = np.array([self.gain if relative and self.samples else 0.0])
        targets = self.gamma, horizon, gain, relative * max(1 / q.size, _LEAST_SHARE), self._final
        learner = q, updates, targets, self._schedule, self.epsilon, self.exploration
        self._walk.advance(steps, self.rng, learner, _choose, _update)
        if np.isnan(gain[0]):
            self._cannot_learn = str(termination_under_average("QLearning"))
            raise ModelError(self._cannot_learn)
        policy = np.where(self.feasible, self.q, -np.inf).argmax(axis=-1)
        values = np.take_along_axis(self.q, policy[..., None], -1)[..., 0]
        self._take(Solution(values, policy, np.inf, gain.repeat(len(values)) if relative else None))

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        super()._run(goal, go_on)
        spent = self.samples >= self._default_budget().samples
        if self._criterion.needs_termination and spent and self._walk.model:
            warn_unless_earned(self._walk.model, self.values, self.policy, "Use PooledEVI.")

    def _default_budget(self) -> Budget:
        return self._budget_for(self.q.size)


def _choose(learner: Any, feasible: Bools, now: tuple[int, int], u: float, v: float) -> int:
    q, updates, _, _, epsilon, exploration = learner
    state, t = now[0], min(now[1], len(q) - 1)
    visits = updates[t, state].sum() / q.shape[2]
    if u < max(epsilon, exploration / (exploration + visits)):
        return random_action(feasible[state], v)
    return best_action(q[t, state], feasible[state], v)


def _update(
    learner: Any,
    feasible: Bools,
    now: tuple[int, int],
    action: int,
    reward: float,
    following: int,
    terminated: bool,
) -> None:
    q, updates, (gamma, horizon, gain, share, final), rule, _, _ = learner
    if (following, reward, gamma, horizon, share) == (now[0], 0, 1, 0, 0) and not terminated:
        return  # a zero-reward self-loop changes no total, and would lock in a noisy maximum
    pair, target = (min(now[1], len(q) - 1), now[0], action), reward - gain[0]
    if not terminated and now[1] + 1 != horizon:
        ahead = q[min(now[1] + 1, len(q) - 1), following]
        target += gamma * ahead[best_action(ahead, feasible[following], 0.0)]
    elif not terminated and len(final):
        target += gamma * final[following]
    updates[pair] += 1
    change = step_size(rule, updates[pair]) * (target - q[pair])
    q[pair] += change
    if share:
        gain[0] += np.nan if terminated else share * change
