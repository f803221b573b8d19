"""Undiscounted sampled backups that collapse zero-reward end components."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.models.model import Model
from edp_gym.models.noise import Noise
from edp_gym.operators.pair_table import PairTable

# Zero-reward state-action pairs are watched for this many draws, and in an end component for ever.
# More draws would find rarer transitions, at the cost of more simulation.
_WATCHED = 1000


class ZeroRewardComponents:
    """An empirical Bellman operator that collapses the zero-reward end components seen so far.

    A move within one passes a value on whole. So plain sweeps would keep the highest noisy value
    for ever, and their policy would cycle to collect it. Here a component is worth its best exit,
    or 0, and the policy heads for that exit.

    Attributes:
        free: the pairs that have always paid 0, and never terminated.
        edges: what they have led to, as pair · S + next state.
        draws, exits, ways: by state, the draws so far and its best exit's value and action.
    """

    _saved = ("free", "edges", "draws", "exits", "ways")
    _route: tuple[Bools, Ints] | None  # the exits last chosen, and the actions that lead there

    def __init__(self, model: Model) -> None:
        self.model, self.free = model, np.ones(model.feasible.shape, bool)
        self.edges = np.zeros(0, np.int64)
        self.draws, self.exits = np.zeros((2, model.n_states))
        self.ways = np.zeros(model.n_states, np.int64)
        self._find_components()

    def greedy_backup(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None = None
    ) -> tuple[Floats, Ints]:
        chosen = np.arange(len(values)) if states is None else states
        self._watch(chosen, noise)
        if not len(self._members):
            return self.model.greedy_backup(values, noise, gamma, states)
        q = self.model.action_values(values, noise, gamma, states)
        q[self._inside[chosen]] = -np.inf
        best, ways = q.max(axis=1), q.argmax(axis=1)
        unmet = np.isneginf(best) & (self._components.labels[chosen] < 0)
        self.exits[chosen] = np.where(unmet, 0, best)
        self.ways[chosen] = np.where(unmet, self.model.feasible[chosen].argmax(axis=1), ways)
        tops, policy = self._components.highest(self.exits), self.ways.copy()
        self.steer_to_exits(policy)
        return np.where(self._components.members, np.maximum(tops, 0), tops)[chosen], policy[chosen]

    def steer_to_exits(self, policy: Ints) -> None:
        """Set the actions in each end component: towards its best exit, unless that loses."""
        from edp_gym.operators.graphs import steer

        if not len(self._members):
            return
        table, components = self._table, self._components
        best_exits = components.members & (
            self.exits >= np.maximum(components.highest(self.exits), 0)
        )
        if self._route is None or not np.array_equal(best_exits, self._route[0]):
            rows, _ = steer(table, table.best(1.0 * components.rows), components.rows, best_exits)
            self._route = best_exits, table.actions[rows]
        policy[self._members] = np.where(best_exits, self.ways, self._route[1])[self._members]

    def _watch(self, states: Ints, noise: Noise) -> None:
        model, young = self.model, self.draws[states, None] < _WATCHED
        rows, actions = np.nonzero(
            self.free[states] & model.feasible[states] & (young | self._inside[states])
        )
        self.draws[states] += noise.draws * model.feasible[states].any(axis=1)
        changed, found = False, []
        for pairs, (following, rewards, terminated) in model.batches(
            noise, states[rows] * model.n_actions + actions
        ):
            self.free.flat[pairs] = free = ~((rewards != 0) | terminated).any(axis=1)
            edges = np.unique(pairs[free, None] * model.n_states + following[free])
            places = np.searchsorted(self.edges, edges, "right") - np.searchsorted(
                self.edges, edges
            )
            found.append(edges[places == 0])
            changed |= bool(self._inside.flat[pairs[~free]].any()) or len(found[-1]) > 0
            count = len(self.edges) + sum(map(len, found))
            validation.require_memory(
                100.0 * count,
                f"Following {count:,} moves that pay 0",
                "Use a horizon, or gamma below 1.",
            )
        if changed:
            self.edges = np.sort(np.concatenate([self.edges, *found]))
            self._find_components()

    def _find_components(self) -> None:
        from scipy import sparse

        from edp_gym.operators.graphs import end_components

        pairs, following = np.divmod(self.edges, self.model.n_states)
        pairs, following = pairs[self.free.flat[pairs]], following[self.free.flat[pairs]]
        listed, rows, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        moves = sparse.csr_array(
            (1 / counts[rows], (rows, following)), (len(listed), len(self.free))
        )
        allowed = np.zeros(self.free.shape, bool)
        allowed.flat[listed] = True
        table = self._table = PairTable.of(allowed, np.zeros(len(listed)), moves)
        self._components, self._inside = end_components(table), np.zeros(self.free.shape, bool)
        self._inside[table.states, table.actions] = self._components.rows
        self._members = np.flatnonzero(self._components.members)
        self._route = None

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._saved}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        vars(self).update(progress)
        self._find_components()
