"""Enumerates a `Problem` by auto-batching, which is done before a compiler would have started.

It gives up at anything unusual: a fault, a continuous draw, a tail that matters or too much work.
The search of `path_kernel` then deals with that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.models.noise import scattered
from edp_gym.models.problems import lookup
from edp_gym.models.problems.packing import calling
from edp_gym.models.problems.path_kernel import PairBatch, agrees_with_python
from edp_gym.models.problems.problem import Problem
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.problems.user_code import always, within_bounds
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.progress import count_step
from edp_gym.runtime.batching import lanes, scalars
from edp_gym.runtime.batching.isolation import Isolation
from edp_gym.runtime.batching.lanes import Lanes, NotBatchableError, Work, giving_up
from edp_gym.runtime.batching.rng import BatchedRng, DrawLog, ReplayableRng
from edp_gym.runtime.rng.distributions import TAIL, Distribution, tail_matters

# The paths of one chunk of states, and the entries of all. Both bound the memory.
_CHUNK_PATHS, MOST_ENTRIES = 2**18, 25_000_000
_SORTING_WORK = 25  # for each path
_TRIAL_PAIRS = 512


class Chunk(NamedTuple):
    """The transitions of the states of some `codes`. Their `following` are codes too, or −1."""

    codes: Ints
    feasible: Bools
    table: PairBatch


class BatchedCode:
    """A problem's functions, for lanes whose inputs are places in arrays of codes and actions."""

    def __init__(self, problem: Problem, work: Work) -> None:
        self.work, self._problem, self._isolate = work, problem, Isolation()
        states, actions = self._packings = problem.packed_states, problem.packed_actions
        self.usable = problem.actions.on_strides(Numbering(problem.actions.space()).all_rows)
        self._decode, self._action_at = map(self._isolate, (states.decode, actions.at_index))

    def pairs(self, codes: Ints) -> tuple[Bools, Callable[[Lanes], tuple[Any, Any]]]:
        """Which pairs of these states are feasible, and each lane's among the feasible ones."""

        def among(mask: Bools) -> Callable[[Lanes], tuple[Any, Any]]:
            places, choices = np.divmod(np.flatnonzero(mask), len(self.usable))
            states = codes[places]
            return lambda batch: (
                self._decode(scalars.of_inputs(batch, states)),
                self._action_at(scalars.of_inputs(batch, choices)),
            )

        feasible = np.tile(self.usable, len(codes))
        if self._problem.feasible or self._problem.action_bounds:
            allows, pair_of = self._isolate(self._feasibility()), among(feasible)
            pairs, in_python = np.flatnonzero(feasible), self._feasibility()
            allowed = self._each(
                lambda batch: allows(*pair_of(batch)),
                lambda k: in_python(*self.pair_at(codes, pairs[k])),
                len(pairs),
            )
            feasible[feasible] = allowed != 0
        return feasible, among(feasible)

    def pair_at(self, codes: Ints, pair: int) -> tuple[Any, Any]:
        """The state and the action of one pair of these states, as plain flat tuples."""
        (states, actions), (place, choice) = self._packings, divmod(int(pair), len(self.usable))
        return states.decode(int(codes[place])), actions.at_index(choice)

    def _feasibility(self) -> Callable[..., Any]:
        problem = self._problem
        feasible = calling(problem.feasible, *self._packings) if problem.feasible else always
        if not problem.action_bounds:
            return feasible
        return within_bounds(self._of_state("action_bounds"), feasible, problem)

    def _of_state(self, name: str) -> Callable[[Any], Any]:
        function = calling(getattr(self._problem, name), self._packings[0])
        finish = self._problem.state_finishers[name]
        return lambda state: finish(function(state))

    def final_rewards(self, codes: Ints) -> Floats:
        pays = self._isolate(in_python := self._of_state("final_reward"))
        return self._each(
            lambda batch: pays(self._decode(scalars.of_inputs(batch, codes)))[0],
            lambda k: in_python(self._packings[0].decode(int(codes[k])))[0],
            len(codes),
        )

    def _each(
        self, function: Callable[[Lanes], Any], in_python: Callable[[int], Any], count: int
    ) -> Floats:
        out = np.empty(count)
        for batch, result in lanes.run(lambda batch: (batch, function(batch)), count, self.work):
            if not scalars.classes_of(result):
                raise NotBatchableError
            out[inputs := batch.inputs.entries()] = batch.entries_of(result)
            for lane in batch.witnesses:
                lanes.require_equal([out[inputs[lane]]], [in_python(inputs[lane])])
        return out

    def transition(self) -> Callable[..., tuple[Any, Any, Any]]:
        """From a pair and an rng to the reward, the next state's code or −1, and the duration."""
        problem, isolate = self._problem, self._isolate
        step = isolate(calling(problem.step, *self._packings, rng=True))
        finish = isolate(problem.finish if problem.reward_range else problem.finish_or_ruin)
        encode = isolate(problem.packed_states.encode)

        def transition(*given: Any) -> tuple[Any, Any, Any]:
            flat, reward, terminated, duration = finish(step(*given))
            return reward, -1 if terminated else encode(flat), duration

        return transition


class BatchedRows:
    """Enumerates states in chunks, and gives up as soon as the rest would be too much work.

    Attributes:
        states: how many it has enumerated.
    """

    def __init__(self, simulator: ProblemSimulator) -> None:
        self._simulator, self.work, self.log = simulator, Work(), DrawLog()
        self._code = BatchedCode(simulator.problem, self.work)
        self._transition, self._size = self._code.transition(), int(simulator.problem.states.size)
        self.states = self._paths = self._entries = 0

    def of(self, codes: Ints) -> list[Chunk]:
        chunks, n_actions = list[Chunk](), len(self._code.usable)
        if (self.states + len(codes)) * n_actions > MOST_ENTRIES:  # infeasible pairs take room too
            raise NotBatchableError
        if not self.states and len(codes) * n_actions > 2 * _TRIAL_PAIRS:
            self._chunk(codes[(scattered(-(-_TRIAL_PAIRS // n_actions)) * len(codes)).astype(int)])
        while len(codes):
            share = len(codes) / max(self.states, 1)
            self.work.require_room_for(share * self.work.on_lanes)
            if (1 + share) * self._entries > MOST_ENTRIES:
                raise NotBatchableError
            each = max(self._paths / max(self.states, 1), n_actions)
            count = max(int(min(_CHUNK_PATHS / each, lanes.WIDTH / n_actions)), 1)
            chunks.append(self._chunk(codes[:count]))
            codes = codes[count:]
        return chunks

    def _chunk(self, codes: Ints) -> Chunk:
        feasible, pair_of = self._code.pairs(codes)
        pairs, runs, count = np.flatnonzero(feasible), [], 0

        def paths(batch: Lanes) -> list[NDArray]:
            rng = ReplayableRng(BatchedRng(batch, self.log))
            outcome = [batch.entries_of(part) for part in self._transition(*pair_of(batch), rng)]
            of_lanes = pairs[batch.inputs.entries()]
            for lane in batch.witnesses:
                expected = self._in_python(codes, of_lanes[lane], rng.replaying(lane))
                lanes.require_equal([part[lane] for part in outcome], expected)
            return [of_lanes, batch.weights.entries(), *outcome]

        for run in lanes.run(paths, len(pairs), self.work):
            runs.append(run)
            if (count := count + len(run[0])) > MOST_ENTRIES / 5:
                raise NotBatchableError
        columns = [np.concatenate(part) for part in zip(*runs, strict=True)] or [pairs] * 5
        table = self._merged(feasible, *columns)
        self.states, self._paths = self.states + len(codes), self._paths + count
        self._entries += len(table.weights)
        count_step(count)
        return Chunk(codes, feasible, table)

    def _in_python(self, codes: Ints, pair: int, rng: Any) -> tuple[float, int, float]:
        step, states = (
            self._simulator.code.transition_or_ruin,
            self._simulator.problem.packed_states,
        )
        flat, reward, terminated, duration = step(*self._code.pair_at(codes, pair), rng)
        return reward, -1 if terminated else states.encode(flat), duration

    def _merged(self, feasible: Bools, *paths: NDArray) -> PairBatch:
        """Paths of one pair that lead to the same state, in the same time, become one entry."""
        pairs, weights, rewards, codes, durations = paths
        self.work.add(_SORTING_WORK * len(pairs), 20)
        count, timed = len(feasible), self._simulator.semi_markov
        keys = [codes, pairs] if count * self._size >= 2**62 else [pairs * (self._size + 1) + codes]
        order = np.lexsort(keys := [durations] * timed + keys)
        first = np.arange(len(order)) == 0
        for key in (key[order] for key in keys):
            first[1:] |= key[1:] != key[:-1]
        weights, rewards, kept = (
            weights[order],
            rewards[order],
            order[firsts := np.flatnonzero(first)],
        )
        lengths, means = np.bincount(pairs[kept], minlength=count), np.full(count, -np.inf)
        starts = firsts[(np.cumsum(lengths) - lengths)[feasible]]
        totals = np.add.reduceat(weights, starts)
        means[feasible] = np.add.reduceat(weights * rewards, starts) / totals
        if self.log.cut:
            self._require_light_tails(weights, np.abs(rewards), starts)
        merged = np.add.reduceat(weights, firsts) / np.repeat(totals, lengths[feasible])
        times = durations[kept if timed else slice(0)].astype(float)
        return PairBatch(means, np.cumsum(lengths), codes[kept], merged, times, len(order))

    def _require_light_tails(self, weights: Floats, sizes: Floats, starts: Ints) -> None:
        """As `EnumeratingRng.deepen` tests it, for the pairs whose paths begin at `starts`."""
        largest: Any = np.maximum.reduceat(sizes, starts)
        means: Any = np.add.reduceat(weights * sizes, starts)
        if np.any(tail_matters(TAIL, largest, means)):
            scale = self._simulator.probes.reward_scale
            if np.any(tail_matters(TAIL, largest, means + scale)):
                raise NotBatchableError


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
            enumeration = (
                _reachable(simulator, codes, most_states) if most_states else _of(simulator, codes)
            )
            if agrees_with_python(
                simulator, enumeration.known, enumeration.feasible, enumeration.table
            ):
                return enumeration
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
        reached = _distinct([chunk.table.following for chunk in level], size)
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
