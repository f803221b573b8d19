"""Empirical value iteration with fitted functions, after Haskell, Jain, Sharma and Yu (2020)."""

import numpy as np

from edp_gym.learning.fitted_agent import FittedAgent
from edp_gym.learning.learner import Budget
from edp_gym.learning.sweep_rules import termination_under_average

_ITERATIONS, _MOST_SWEEPS = 50, 20


class FittedEVI(FittedAgent):
    """Fitted value iteration with neural networks, for states that are too many to enumerate.

    An iteration samples states by playing its policy with some random actions, backs up each of
    their actions with common random numbers, and fits one small network to the values and one to
    the actions' ranking. It needs no features, scaling or tuning. With no budget, `learn` makes 50
    iterations.

    Args:
        n: the draws for each state-action pair. By default 1 from an env, and 16 to 64 from a step
            function.
        width: the units in each of the networks' two hidden layers.
        action_bins: the values of each continuous action to choose from.

    Attributes:
        certificate: Monte Carlo bounds on its score and the optimum from the start, on first use.
    """

    def _iterate(self) -> None:
        values, policy, gamma = self._values, self._policy, self.gamma
        progress, relative = min(self.iterations / _ITERATIONS, 1), self._criterion.has_gain
        batch, drawn = self.model.sample(policy, self.n, progress, self.rng)
        self.samples += drawn
        if relative and self.model.terminated:
            raise termination_under_average("FittedEVI")

        # The maximum of noisy backups is biased, so the fitted policy picks the action to value.
        rows, chosen = batch.rows, policy(batch.rows, batch.masks)
        successors = batch.successors_of(chosen)
        values.evaluate_last_layer(
            rows, successors, gamma, relative, min(4 * self.iterations, _MOST_SWEEPS)
        )
        q = batch.backup(values, gamma)
        taken, now = (np.arange(len(q)), chosen), values(rows)
        if relative:
            self.gain = float((q[taken] - now).mean() / batch.durations[taken].mean())
            q -= self.gain * batch.durations
        targets = values.targets(rows, successors, q[taken] - now, gamma)
        if not self._sampled.semi_markov:
            targets = targets.clip(*self._criterion.value_range(*batch.reward_range))
        self._fit(rows, targets, q, progress)

    def _default_budget(self) -> Budget:
        return Budget(iterations=_ITERATIONS)
