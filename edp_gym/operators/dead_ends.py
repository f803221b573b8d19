"""Bellman operators for an MDP with dead ends: states that have no action, and are worth −∞."""

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.operators.matrix import MatrixExpectation


class WithDeadEnds(MatrixExpectation):
    """A state with no feasible action is a dead end. Its backups take and give values of −∞."""

    def risks(self, doomed: Bools) -> Bools:
        """Whether each state-action pair may lead to one of these states."""
        return np.asarray(self.matrix() @ (1.0 * doomed) > 0).reshape(self.feasible.shape)

    def action_values(self, values: Floats, gamma: float) -> Floats:
        doomed = np.isneginf(values)
        q = super().action_values(np.where(doomed, 0, values), gamma)
        return np.where(self.risks(doomed) | ~self.feasible, -np.inf, q)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        q = self.action_values(values, gamma)
        return q.max(axis=1), q.argmax(axis=1)

    def avoiding(self, allowed: Bools) -> MatrixExpectation:
        """The MDP of those `allowed` pairs that never lead to a dead end, however it is played.

        The states that have none left are out of use in it.
        """
        safe = allowed & self.feasible
        while (risky := safe & self.risks(safe.sum(axis=1) == 0)).any():
            safe = safe & ~risky
        return MatrixExpectation.from_sparse(self.matrix(), self.rewards, safe)
