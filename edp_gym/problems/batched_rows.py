"""The rows of a `Problem`'s transition table, from its functions run on batches of states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.batching import lanes, scalars
from edp_gym.batching.isolation import Isolation
from edp_gym.batching.lanes import Lanes, NotBatchableError, Work
from edp_gym.batching.rng import BatchedRng, DrawLog, ReplayableRng
from edp_gym.draws.tails import TAIL, tail_matters
from edp_gym.models.probes import scattered
from edp_gym.problems.packing import calling
from edp_gym.problems.path_kernel import PairBatch
from edp_gym.problems.problem import Problem
from edp_gym.problems.simulator import ProblemSimulator
from edp_gym.problems.user_code import always, within_bounds
from edp_gym.progress import count_step
from edp_gym.spaces.numbering import Numbering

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
            return lambda own: (
                self._decode(scalars.of_inputs(own, states)),
                self._action_at(scalars.of_inputs(own, choices)),
            )

        feasible = np.tile(self.usable, len(codes))
        if self._problem.feasible or self._problem.action_bounds:
            allows, pair_of = self._isolate(self._feasibility()), among(feasible)
            pairs, in_python = np.flatnonzero(feasible), self._feasibility()
            allowed = self._each(
                lambda own: allows(*pair_of(own)),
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
            lambda own: pays(self._decode(scalars.of_inputs(own, codes)))[0],
            lambda k: in_python(self._packings[0].decode(int(codes[k])))[0],
            len(codes),
        )

    def _each(
        self, function: Callable[[Lanes], Any], in_python: Callable[[int], Any], count: int
    ) -> Floats:
        out = np.empty(count)
        for own, found in lanes.run(lambda own: (own, function(own)), count, self.work):
            if not scalars.classes_of(found):
                raise NotBatchableError
            out[inputs := own.inputs.entries()] = own.entries_of(found)
            for lane in own.witnesses:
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

        def paths(own: Lanes) -> list[NDArray]:
            rng = ReplayableRng(BatchedRng(own, self.log))
            outcome = [own.entries_of(part) for part in self._transition(*pair_of(own), rng)]
            of_lanes = pairs[own.inputs.entries()]
            for lane in own.witnesses:
                expected = self._in_python(codes, of_lanes[lane], rng.replaying(lane))
                lanes.require_equal([part[lane] for part in outcome], expected)
            return [of_lanes, own.weights.entries(), *outcome]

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
        for key in (own[order] for own in keys):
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
