"""Empirical value iteration (the paper's algorithm 1)."""

from edp_gym.aliases import Floats, Ints
from edp_gym.learning.sweeping_agent import SweepingAgent


class EVI(SweepingAgent):
    """Empirical value iteration: v(s) ← max over a of the mean of r + γ·v(ψ(s, a, ξᵢ)).

    ψ(s, a, ξ) is the next state under noise ξ. The mean is a Monte Carlo estimate from `n` draws
    ξᵢ, which all state-action pairs share (common random numbers).

    With `n` fixed, it does not converge but hovers at a noise floor that falls as 1/√n. With no
    budget, `learn` sweeps until γᵏ ≤ 0.001, or 1,000 times if there is no discount. Under average
    reward the values are kept relative, and under a horizon an iteration is a pass back in time.
    """

    def _iterate(self) -> None:
        with self._updating() as rule:
            rule.sweep(self._backup)

    def _backup(self, values: Floats) -> tuple[Floats, Ints]:
        noise = self._draw(self.model.n_pairs)  # fresh each sweep, shared by all pairs
        return self._rule.operator.greedy_backup(values, noise, self.gamma)
