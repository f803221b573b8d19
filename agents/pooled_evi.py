"""The plug-in estimate (Azar, Munos and Kappen, 2013), grown one round at a time."""

import numpy as np

from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.learning.empirical_agent import EmpiricalAgent


class PooledEVI(EmpiricalAgent):
    """Model-based EVI that keeps its samples, and so has no noise floor. It suits slow simulators.

    An iteration draws `n` more samples of each state-action pair, and solves the empirical model
    of all the samples so far from a warm start. With no budget, `learn` makes 10 iterations.
    """

    _criteria = EVERY_CRITERION
    _semi_markov = True
    _pools = True

    def _begin(self) -> None:
        super()._begin()
        if getattr(self._pool, "gamma", self.gamma) != self.gamma:  # it has discounted durations
            self._forget()

    def _iterate(self) -> None:
        self._pool.add(self._draw(self.model.n_pairs))
        guess = np.nan_to_num(self.values) * bool(self.iterations)  # it sets the accuracy too
        with self._solving_the_pool():
            self._take(self._pool.solve(self._criterion, guess))
