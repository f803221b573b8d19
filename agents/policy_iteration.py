"""Policy iteration (the paper's section 2)."""

from edp_gym.exact_agent import ExactAgent
from edp_gym.operators import exact


class PolicyIteration(ExactAgent):
    """Exact policy iteration: solve for v^π, then take a policy that is greedy for it.

    It stops on the size of T·v − v and never compares policies, so ties cannot make it cycle.
    """

    def _iterate(self) -> None:
        # The residual of an evaluation counts 1/(1 − γ) times in the bound on v*.
        accuracy = self.tolerance * (1 - self.gamma) / 4
        self.values = exact.evaluate(self.problem, self.policy, self.gamma, accuracy, self.values)
        backed_up, self.policy = self.problem.greedy_backup(self.values, self.gamma)
        found = self._judge(backed_up)
        if found and found.width * (1 - self.gamma) <= 10 * found.resolution:
            # What is left to gain is the rounding of a solve, which differs between tied policies.
            self.values, _ = exact.optimise(self.problem, self.gamma, self.tolerance, self.values)
            backed_up, self.policy = self.problem.greedy_backup(self.values, self.gamma)
            self._judge(backed_up)
