"""The players' parts in a game's joint actions, and the MDP that one faces against a strategy."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import MatrixExpectation


class Players(NamedTuple):
    """How the actions a of player 0, who maximises, and b of player 1 make a joint action.

    It is a · B + b where both move at once. In a turn-based game it is the mover's action, and the
    other player has the one action 0.

    Attributes:
        counts: A and B.
        turns: by state, whether player 1 moves. It is empty where both move at once.
    """

    counts: tuple[int, int]
    turns: Bools = np.zeros(0, bool)

    @property
    def take_turns(self) -> bool:
        return len(self.turns) > 0

    def at(self, states: Ints) -> "Players":
        return self._replace(turns=self.turns[states]) if self.take_turns else self

    def split(self, states: Ints, joint: Ints) -> tuple[Ints, Ints]:
        if not self.take_turns:
            return np.divmod(joint, self.counts[1])
        return joint * ~self.turns[states], joint * self.turns[states]

    def joined(self, states: Any, action: Any, reply: Any) -> Any:
        if not self.take_turns:
            return action * self.counts[1] + reply
        return np.where(self.turns[states], reply, action)

    def moves(self, player: int, feasible: Bools) -> Bools:
        """By state, whether the player has a say. `feasible` is by joint action, here and below."""
        in_use = np.asarray(feasible.any(axis=1))
        return in_use & (self.turns == player) if self.take_turns else in_use

    def feasible(self, player: int, feasible: Bools) -> Bools:
        """By state and the player's own action."""
        if not self.take_turns:
            return np.asarray(feasible.reshape(-1, *self.counts).any(axis=2 - player))
        waiting = feasible.any(axis=1, keepdims=True) & (np.arange(self.counts[player]) == 0)
        return np.where(self.turns[:, None] == player, feasible, waiting)

    def support(self, player: int, strategy: Floats, feasible: Bools) -> Bools:
        """The joint actions that can come about under the player's strategy."""
        if self.take_turns:
            return np.asarray(feasible & ((strategy > 0) | (self.turns != player)[:, None]))
        played = np.expand_dims(strategy > 0, 2 - player)
        return np.asarray(feasible.reshape(-1, *self.counts) & played).reshape(feasible.shape)

    def mixing(self, player: int, strategy: Floats, states: Ints, joint: Ints) -> Any:
        """A sparse matrix that averages over the player's strategy.

        It has a column for each (state, joint action) given, and a row for each of the other
        player's pairs, numbered state · count + action.
        """
        from scipy import sparse

        actions, count = self.split(states, joint), self.counts[1 - player]
        places = states * count + actions[1 - player], np.arange(len(states))
        shape = len(strategy) * count, len(states)
        return sparse.csr_array((strategy[states, actions[player]], places), shape)

    def averaged(self, player: int, strategy: Floats, q: Floats) -> Floats:
        """The other player's action values, from the joint ones. Both are −∞ where infeasible."""
        feasible = q > -np.inf
        pairs = np.nonzero(self.support(player, strategy, feasible))
        means = (self.mixing(player, strategy, *pairs) @ q[pairs]).reshape(len(q), -1)
        return np.where(self.feasible(1 - player, feasible), means, -np.inf)

    def against(
        self, player: int, strategy: Floats, joint: Expectation, sign: int = 1
    ) -> MatrixExpectation:
        """The other player's MDP, with the game's rewards multiplied by `sign`."""
        table = joint.enumerated(self.support(player, strategy, joint.feasible))
        mix = self.mixing(player, strategy, table.states, table.actions)
        moves, feasible = mix @ table.moves, self.feasible(1 - player, joint.feasible)
        moves.eliminate_zeros()
        return MatrixExpectation.from_sparse(moves, sign * (mix @ table.rewards), feasible)


def uniform(feasible: Bools) -> Floats:
    """The uniform strategy over feasible actions. A state that is not in use gets the first."""
    weights = feasible.astype(float)
    weights[:, 0] += ~feasible.any(axis=1)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
