"""Policy iteration (the paper's section 2)."""

from edp_gym.learning.exact_agent import ExactAgent


class PolicyIteration(ExactAgent):
    """Exact policy iteration: solve for v^π, then take a policy that is greedy for it.

    It stops on the size of T·v − v and never compares policies, so ties cannot make it cycle.
    """

    _sweeps_each = 50

    def _iterate(self) -> None:
        criterion = self._criterion
        # The residual of an evaluation counts 1/(1 − γ) times in the bound on v*.
        accuracy = criterion.per_step(self.tolerance) / 4
        self.values = criterion.evaluate(self.problem, self.policy, accuracy, self.values).values
        backed_up, self.policy = self.problem.greedy_backup(self.values, self.gamma)
        bracket = self._check_convergence(backed_up)
        if bracket and criterion.per_step(bracket.width) <= 10 * bracket.resolution:
            # What is left to gain is the rounding of a solve, which differs between tied policies.
            self.values = self._solved().values
            backed_up, self.policy = self.problem.greedy_backup(self.values, self.gamma)
            self._check_convergence(backed_up)
