"""Empirical value iteration (the paper's algorithm 1)."""

import functools

from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.learning.empirical_agent import EmpiricalAgent
from edp_gym.learning.sweep_rules import ZeroRewardComponents
from edp_gym.models.model import Model


class EVI(EmpiricalAgent):
    """Empirical value iteration: v(s) ← max over a of the mean of r + γ·v(ψ(s, a, ξᵢ)).

    ψ(s, a, ξ) is the next state under noise ξ. The mean is a Monte Carlo estimate from `n` draws
    ξᵢ, which all state-action pairs share (common random numbers).

    With `n` fixed, it does not converge but hovers at a noise floor that falls as 1/√n. With no
    budget, `learn` sweeps until γᵏ ≤ 0.001, or 1,000 times if there is no discount. Under average
    reward the values are kept relative, and under a horizon an iteration is a pass back in time.
    """

    _criteria = EVERY_CRITERION

    def _iterate(self) -> None:
        with self._updating() as rule:  # with a discount, this is v, π ← the backup of v
            rule.sweep(functools.partial(self._backup, rule.operator))

    def _backup(self, model: Model | ZeroRewardComponents, values: Floats) -> tuple[Floats, Ints]:
        """The empirical Bellman operator, and its greedy policy.

        This is ``q = model.action_values(values, noise, gamma)``, the mean over the draws, and then
        ``q.max(axis=1), q.argmax(axis=1)``. One kernel does both, so that q is never stored.
        """
        noise = self._draw(self.model.n_pairs)  # fresh each sweep, shared by all pairs
        return model.greedy_backup(values, noise, self.gamma)
