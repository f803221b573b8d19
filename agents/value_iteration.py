"""Value iteration (the paper's section 2)."""

from edp_gym.learning.exact_agent import ExactAgent


class ValueIteration(ExactAgent):
    """Exact value iteration: v ← T·v, until v* is known within `tolerance`.

    Under average reward it is relative value iteration, damped so that periodic chains converge.
    """

    def _iterate(self) -> None:
        backed_up, self.policy = self.problem.greedy_backup(self.values, self.gamma)
        if bracket := self._check_convergence(backed_up):
            self.values = bracket.values
