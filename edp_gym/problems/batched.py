"""Enumerates a `Problem` by auto-batching, which is done before a compiler would have started.

It gives up at anything unusual: a fault, a continuous draw, a tail that matters or too much work.
The search of `path_kernel` then deals with that.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.batching import scalars
from edp_gym.batching.lanes import NotBatchableError, Work, giving_up
from edp_gym.draws.distributions import Distribution
from edp_gym.problems import lookup
from edp_gym.problems.batched_rows import MOST_ENTRIES, BatchedCode, BatchedRows, Chunk
from edp_gym.problems.draw_checks import agrees_with_python
from edp_gym.problems.path_kernel import PairBatch
from edp_gym.problems.simulator import ProblemSimulator


class Enumerated(NamedTuple):
    """All the transitions of the `known` states. Their `following` are indices, or −1 at an end.

    Attributes:
        draws, cut: as in a `DrawLog`.
    """

    known: lookup.Lookup
    feasible: Bools
    table: PairBatch
    draws: list[tuple[int, Distribution]] | None
    cut: bool


def may_batch(simulator: ProblemSimulator) -> bool:
    """Whether it is worth trying. Linear constraints are left to the compiler."""
    code, problem = simulator.code, simulator.problem
    return not (code.has_obstacle or code.constraints) and problem.states.size < scalars.LARGEST


def enumerated(
    simulator: ProblemSimulator, known: lookup.Lookup, most_states: int = 0
) -> Enumerated | None:
    """Of these states and, up to `most_states` in all, of those that they reach. None gives up."""
    pairs = int(known.used[0]) * simulator.problem.actions.size
    if may_batch(simulator) and not len(known.last) and pairs <= MOST_ENTRIES:
        with giving_up:
            codes = lookup.codes_of(known)
            found = (
                _reachable(simulator, codes, most_states) if most_states else _of(simulator, codes)
            )
            if agrees_with_python(simulator, found.known, found.feasible, found.table):
                return found
    return None


def final_rewards(simulator: ProblemSimulator, codes: Ints) -> Floats | None:
    if may_batch(simulator):
        with giving_up:
            return BatchedCode(simulator.problem, Work()).final_rewards(codes)
    return None


def _of(simulator: ProblemSimulator, codes: Ints) -> Enumerated:
    rows = BatchedRows(simulator)
    return _numbered(simulator, rows, rows.of(codes))


def _reachable(simulator: ProblemSimulator, firsts: Ints, most_states: int) -> Enumerated:
    """A breadth-first search. If its levels are many and small, all states are sooner done."""
    rows, chunks, size = BatchedRows(simulator), [], simulator.problem.states.size
    seen = frontier = np.unique(firsts)
    may_try_all = size <= most_states
    while len(frontier):
        if len(seen) > most_states:
            raise NotBatchableError
        if may_try_all and 0 < size * rows.work.on_lanes <= rows.states * rows.work.total:
            may_try_all = False
            with giving_up:  # as in a state that is never reached
                return _reachable_among_all(simulator, firsts, rows)
        chunks += (level := rows.of(frontier))
        reached = _distinct([own.table.following for own in level], size)
        places = seen.searchsorted(reached)
        new = seen[np.minimum(places, len(seen) - 1)] != reached
        frontier, seen = reached[new], np.insert(seen, places[new], reached[new])
        rows.work.add(0, 10 + len(seen) / 5000)
    return _numbered(simulator, rows, chunks)


def _reachable_among_all(
    simulator: ProblemSimulator, firsts: Ints, search: BatchedRows
) -> Enumerated:
    """The draws of states that are never reached must not count, and the `search` has met none."""
    whole = _of(simulator, np.arange(int(simulator.problem.states.size)))
    if len(codes := _reached_in(whole, firsts)) == len(whole.feasible):
        return whole
    if whole.draws is None or (set(whole.draws), whole.cut) != (search.log.draws, search.log.cut):
        return _of(simulator, codes)
    pairs = np.arange(whole.feasible.size).reshape(whole.feasible.shape)[codes].ravel()
    return _numbered(
        simulator, search, [Chunk(codes, whole.feasible[codes].ravel(), whole.table.rows(pairs))]
    )


def _reached_in(whole: Enumerated, firsts: Ints) -> Ints:
    """One more node leads to the first states, and stands for the end too."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    (size, n_actions), table = whole.feasible.shape, whole.table
    targets = np.append(table.following % (size + 1), firsts)
    pointers = np.concatenate([[0], table.ends[n_actions - 1 :: n_actions], [len(targets)]])
    graph = sparse.csr_array((np.ones(len(targets)), targets, pointers), (size + 1, size + 1))
    return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:]).astype(np.int64)


def _numbered(simulator: ProblemSimulator, rows: BatchedRows, chunks: list[Chunk]) -> Enumerated:
    """With the states in the order of their codes."""
    codes, size = np.concatenate([chunk.codes for chunk in chunks]), simulator.problem.states.size
    feasible = np.concatenate([chunk.feasible for chunk in chunks]).reshape(len(codes), -1)
    table = PairBatch.joined([chunk.table for chunk in chunks])
    chunks.clear()
    if (np.diff(codes) < 0).any():
        order = np.argsort(codes)
        pairs = np.arange(feasible.size).reshape(feasible.shape)[order].ravel()
        codes, feasible, table = codes[order], feasible[order], table.rows(pairs)
    known = lookup.whole(len(codes)) if len(codes) == size else lookup.subset(codes, size)
    following, ends = lookup.indices(known, table.following).astype(np.int32), table.following < 0
    if ((following < 0) > ends).any():
        raise NotBatchableError
    following[ends] = -1
    draws = None if rows.log.draws is None else sorted(rows.log.draws)
    return Enumerated(known, feasible, table._replace(following=following), draws, rows.log.cut)


def _distinct(parts: list[Ints], size: float) -> Ints:
    """Codes below `size`, less the −1 of an end. `np.unique` takes several times as long."""
    if size < 4 * sum(map(len, parts)):
        met = np.zeros(int(size) + 1, bool)
        for part in parts:
            met[part] = True
        return np.flatnonzero(met[:-1])
    codes = np.sort(np.concatenate(parts))
    return codes[np.diff(codes, prepend=-1) > 0]
