"""What the exact solvers need from a problem: Bellman operators with the true expectation."""

from abc import ABC, abstractmethod
from typing import Any

from edp_gym.aliases import Bools, Floats, Ints


class Chain(ABC):
    """The Markov reward process that one policy makes. `in_place`: `relax` beats `backup`."""

    in_place = False

    @abstractmethod
    def backup(self, values: Floats, gamma: float) -> Floats:
        """The paper's T_π: r + γ·P·values."""

    def relax(self, values: Floats, gamma: float) -> Floats:
        """A monotone step towards v^π that goes at least as far as `backup`."""
        return self.backup(values, gamma)

    def matrix(self) -> Any:
        """P as a sparse matrix, or None where there is no matrix."""
        return None


class Expectation(ABC):
    """`can_terminate` says whether any pair's successors weigh less than 1."""

    feasible: Bools
    can_terminate: bool

    @abstractmethod
    def action_values(self, values: Floats, gamma: float) -> Floats:
        """E[r + γ·v(s′)] by state and action; −∞ where infeasible."""

    @abstractmethod
    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        """The paper's T, and the first maximiser in each state."""

    @abstractmethod
    def chain(self, policy: Ints) -> Chain: ...
