"""Graph algorithms on an MDP: end components, reachability and topological order."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.bellman.operators.expectation import PairTable
from edp_gym.runtime.compiler.kernels import tiered_kernel


class EndComponents(NamedTuple):
    """Maximal end components: the largest strongly connected sets in which a policy can stay.

    They are due to de Alfaro. A Markov chain's are its recurrent classes.

    Attributes:
        labels: each state's component, from 0, or −1 if it is in none.
        rows: whether each row stays in its state's component.
    """

    labels: Ints
    rows: Bools

    @property
    def members(self) -> Bools:
        return self.labels >= 0

    def highest(self, values: Floats) -> Floats:
        """`values`, with each member's raised to the highest in its component."""
        tops = np.full(self.labels.max() + 2, -np.inf)
        np.maximum.at(tops, self.labels, values)
        return np.where(self.members, tops[self.labels], values)


def end_components(table: PairTable, allowed: Any = True) -> EndComponents:
    """The maximal end components of the `allowed` rows."""
    rows, sources = allowed & (table.endings == 0), table.states[table.owners()]
    while True:
        rows = _without_dead_ends(table, rows)
        labels = csgraph.connected_components(_graph(table, rows), connection="strong")[1]
        leaving = rows & (table.probability(labels[table.moves.indices] != labels[sources]) > 0)
        if not leaving.any():
            break
        rows &= ~leaving
    numbers, members = np.full(table.n_states, -1), table.has(rows)
    numbers[members] = np.unique(labels[members], return_inverse=True)[1]
    return EndComponents(numbers, rows)


def steer(
    table: PairTable, policy: Ints, allowed: Any = True, goal: Bools | None = None
) -> tuple[Ints, Bools]:
    """A policy that almost surely terminates or reaches `goal`, from every state where one can.

    It takes `allowed` rows, and keeps those of `policy` that make progress. The second result
    tells where it succeeds.
    """
    goal = np.zeros(table.n_states, bool) if goal is None else goal
    safe = allowed & ~goal[table.states]
    while True:
        distances = _distances(table, safe, goal)
        risky = safe & (table.probability(np.isinf(distances)[table.moves.indices]) > 0)
        if not risky.any():
            break
        safe = _without_dead_ends(table, safe & ~risky, goal)
    taken = np.zeros(len(safe), bool)
    taken[policy] = True
    kept = np.isfinite(_distances(table, safe & taken, goal)) | np.isinf(distances)
    nearer = distances[table.moves.indices] < distances[table.states[table.owners()]]
    progress = np.where(safe, table.probability(nearer) + table.endings, -1)
    return np.where(kept, policy, table.best(progress)), np.isfinite(distances)


def may_reach(table: PairTable, goal: Bools) -> Bools:
    """The states from which the goal is reached with positive probability."""
    nonterminating = table._replace(endings=0 * table.endings)
    return np.isfinite(_distances(nonterminating, np.ones(len(table.states), bool), goal))


def backward_order(table: PairTable) -> Ints | None:
    """The states in reverse topological order, or None if there is a cycle.

    A state that only ever leads to itself, and pays nothing, counts as terminal.
    """
    absorbing = ~table.has(_goes_elsewhere(table) | (table.rewards != 0))
    graph = _graph(table, ~absorbing[table.states])
    # SciPy numbers the components in the order in which its search finishes them.
    labels = csgraph.connected_components(graph, connection="strong")[1]
    sources, targets = graph.tocoo().coords
    return np.argsort(labels) if (labels[targets] < labels[sources]).all() else None


def _graph(table: PairTable, rows: Bools) -> Any:
    """The state-to-state graph, weighted by the summed probabilities of these rows."""
    moves, size = table.moves[rows], table.n_states
    pointers = moves.indptr[np.searchsorted(table.states[rows], np.arange(size + 1))]
    columns = moves.indices.astype(np.int32)
    graph = sparse.csr_array((moves.data, columns, pointers.astype(np.int32)), (size, size))
    graph.sum_duplicates()
    return graph


def _distances(table: PairTable, rows: Bools, goal: Bools) -> Floats:
    """Shortest distances to the goal or to termination. An unlikely step is a long one."""
    probabilities = goal + np.bincount(table.states[rows], table.endings[rows], table.n_states)
    size = table.n_states + 1
    backwards = sparse.vstack([_graph(table, rows).T, sparse.csr_array(probabilities[None])], "csr")
    lengths = 1 / np.clip(backwards.data, 1e-6, 1)
    graph = sparse.csr_array((lengths, backwards.indices, backwards.indptr), (size, size))
    return np.asarray(csgraph.dijkstra(graph, indices=size - 1)[:-1])


def _goes_elsewhere(table: PairTable) -> Bools:
    away = table.moves.indices != table.states[table.owners()]
    return (table.probability(away) > 0) | (table.endings > 0)


def _without_dead_ends(table: PairTable, rows: Bools, goal: Any = False) -> Bools:
    """Drop the rows that can lead to a state which no remaining row leaves, the goal aside."""
    rows, arrivals = rows.copy(), table.moves.tocsc()
    exits = np.bincount(table.states[rows & _goes_elsewhere(table)], minlength=table.n_states)
    pointers, sources = (part.astype(np.int64) for part in (arrivals.indptr, arrivals.indices))
    _prune(pointers, sources, np.ascontiguousarray(table.states), rows, exits + goal)
    return rows


@tiered_kernel
def _prune(pointers: NDArray, sources: NDArray, states: Ints, rows: Bools, exits: Ints) -> None:
    pending, count = np.empty(len(exits), np.int64), 0
    for state in range(len(exits)):
        if not exits[state]:
            pending[count], count = state, count + 1
    while count:
        count -= 1
        dead = pending[count]
        for j in range(pointers[dead], pointers[dead + 1]):
            row, state = sources[j], states[sources[j]]
            if rows[row] and state != dead:
                rows[row] = False
                exits[state] -= 1
                if not exits[state]:
                    pending[count], count = state, count + 1


def has_one_class(moves: Any) -> bool:
    """Whether a chain that never terminates has only one recurrent class."""
    (graph := sparse.csr_array(moves, copy=True)).eliminate_zeros()
    graph.sum_duplicates()
    count, labels = csgraph.connected_components(graph, connection="strong")
    sources = np.repeat(labels, np.diff(graph.indptr))
    return bool(count - len(np.unique(sources[sources != labels[graph.indices]])) == 1)
