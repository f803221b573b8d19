"""The best-response MDP that one player faces once the other's strategy is fixed."""

from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.operators.expectation import Chain, Expectation
from edp_gym.operators.pair_table import PairTable


def uniform(feasible: Bools) -> Floats:
    """The uniform strategy over feasible actions. A state that is not in use gets the first."""
    weights = feasible.astype(float)
    weights[:, 0] += ~feasible.any(axis=1)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class Response(Expectation):
    """The problem of `player` against `strategy`. Player 2 maximises the negated rewards."""

    def __init__(self, joint: Expectation, player: int, strategy: Floats) -> None:
        self.joint, self._player, self._strategy = joint, player, strategy
        self.feasible = np.asarray(self._by_own_action(joint.feasible).any(axis=2))

    @property
    def can_terminate(self) -> bool:  # type: ignore[override]
        return self.joint.can_terminate

    def _by_own_action(self, table: Any) -> Any:
        n_states, n_theirs = self._strategy.shape
        if self._player == 1:
            return table.reshape(n_states, -1, n_theirs)
        return table.reshape(n_states, n_theirs, -1).transpose(0, 2, 1)

    def enumerated(self, allowed: Bools) -> PairTable:
        from scipy import sparse

        joint, theirs = self.joint.enumerated(self.joint.feasible), self._strategy.shape[1]
        own, reply = np.divmod(joint.actions, theirs)
        if self._player == 2:
            reply, own = np.divmod(joint.actions, allowed.shape[1])
        places = joint.states * allowed.shape[1] + own, np.arange(len(own))
        probabilities = self._strategy[joint.states, reply]
        mix = sparse.csr_array((probabilities, places), (allowed.size, len(own)))[allowed.ravel()]
        sign = 1 if self._player == 1 else -1
        return PairTable.of(allowed, sign * (mix @ joint.rewards), mix @ joint.moves)

    def action_values(self, values: Floats, gamma: float) -> Floats:
        sign = 1 if self._player == 1 else -1
        q = np.where(self.joint.feasible, self.joint.action_values(sign * values, gamma), 0)
        mean = np.einsum("sab,sb->sa", self._by_own_action(q), self._strategy)
        return np.where(self.feasible, sign * mean, -np.inf)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        q = self.action_values(values, gamma)
        return q.max(axis=1), q.argmax(axis=1)

    def chain(self, policy: Ints) -> Chain:
        return _ResponseChain(self, policy)


class _ResponseChain(Chain):
    def __init__(self, response: Response, policy: Ints) -> None:
        self._response, self._places = response, (np.arange(len(policy)), policy)

    def backup(self, values: Floats, gamma: float) -> Floats:
        return self._response.action_values(values, gamma)[self._places]
