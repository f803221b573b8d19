"""The kernel that enumerates the outcomes of each state-action pair's draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.compiler.intrinsics import natural, unowned
from edp_gym.draws.enumerating import EnumeratingRng
from edp_gym.problems.lookup import DIRECT, WHOLE, Lookup, slot_of
from edp_gym.problems.simulator import ProblemSimulator

# Why the kernel returned.
DONE, NO_ROOM_FOR_STATES, NO_ROOM_FOR_ENTRIES, TOO_MANY_PATHS = range(4)
_RECENT = 2**12


class TransitionBuffer(NamedTuple):
    """The kernel's output: each pair's mean reward (−∞ if infeasible), and where its entries end.

    An entry is a next state, or −1 for termination, with its probability and duration. `recent` is
    scratch.
    """

    rewards: Floats
    ends: Ints
    following: NDArray
    weights: Floats
    durations: Floats
    recent: Ints

    @classmethod
    def room(cls, pairs: int, entries: int) -> "TransitionBuffer":
        by_pair = np.empty(pairs), np.empty(pairs, np.int64)
        return cls(
            *by_pair,
            np.empty(entries, np.int32),
            np.empty(entries),
            np.empty(entries),
            np.zeros(_RECENT, np.int64),
        )


class PairBatch(NamedTuple):
    """Transitions, laid out as in a `TransitionBuffer`, and the paths that they were found by."""

    rewards: Floats
    ends: Ints
    following: NDArray
    weights: Floats
    durations: Floats
    paths: int

    @classmethod
    def joined(cls, parts: list["PairBatch"]) -> "PairBatch":
        ends = np.cumsum(np.concatenate([np.diff(part.ends, prepend=0) for part in parts]))
        rewards, *entries = (np.concatenate([part[k] for part in parts]) for k in (0, 2, 3, 4))
        return cls(rewards, ends, *entries, sum(part.paths for part in parts))  # type: ignore[call-arg, arg-type]

    def rows(self, pairs: Ints) -> "PairBatch":
        ends = np.cumsum(lengths := np.diff(self.ends, prepend=0)[pairs])
        places = np.arange(ends[-1]) + np.repeat(self.ends[pairs] - ends, lengths)
        entries = (own[places] if len(own) else own for own in self[2:5])
        return PairBatch(self.rewards[pairs], ends, *entries, self.paths)  # type: ignore[call-arg, arg-type]


class PathLimits(NamedTuple):
    """Caps on the paths of one call, and of one pair. If `partly`, a longer pair is cut short."""

    in_all: int
    each: int
    partly: bool


def path_kernel(simulator: ProblemSimulator, step: Callable[..., Any]) -> Callable[..., Any]:
    """Build the kernel over pairs, state · A + action. It adds new states to the lookup."""
    feasible, states = simulator.code.feasible, simulator.problem.packed_states
    decode, encode = states.decode, states.encode
    action_at, timed = simulator.problem.packed_actions.at_index, simulator.semi_markov

    def run(
        at: Ints,
        first: int,
        stop: int,
        known: Lookup,
        usable: Bools,
        work: Any,
        limits: PathLimits,
        out: TransitionBuffer,
    ) -> tuple[int, int, int]:
        """Returns the first pair not done, the paths taken, and why it stopped."""
        codes, slots, count, mode, last = known
        rewards, ends, following = out.rewards, out.ends, unowned(out.following)
        weights, recent, durations = unowned(out.weights), unowned(out.recent), out.durations
        rng = EnumeratingRng(
            unowned(work[0]), unowned(work[1]), unowned(work[2]), unowned(work[3]), unowned(work[4])
        )
        size = taken = 0
        for pair in range(first, min(stop, first + len(ends))):
            index, choice = pair // len(usable), pair % len(usable)
            if index >= count[0] or taken >= limits.in_all:
                return pair, taken, DONE
            at[0], own, paths = pair, size, 0
            total = paid = absolute = largest = 0.0
            state, action = decode(index if mode == WHOLE else codes[index]), action_at(choice)
            going = not (len(last) and last[index])
            going = going and bool(usable[choice] and feasible(state, action))
            rng.begin()
            while going:
                flat, reward, terminated, duration = step(state, action, rng)
                reached = code = -1 if terminated else encode(flat)
                if mode != WHOLE and not terminated:
                    slot = natural(code if mode == DIRECT else slot_of(codes, slots, code))
                    if not slots[slot]:
                        if count[0] == len(codes):
                            return pair, taken, NO_ROOM_FOR_STATES
                        codes[count[0]], slots[slot] = code, count[0] + 1
                        count[0] += 1
                    reached = int(slots[slot]) - 1
                # Paths that lead to the same state mostly share an entry.
                weight, j = rng.weight(), natural(recent[reached & (_RECENT - 1)])
                same = own <= j < size and following[j] == reached
                if same and (not timed or durations[j] == duration):
                    weights[j] += weight
                elif size == len(weights):
                    return pair, taken, NO_ROOM_FOR_ENTRIES
                else:
                    following[size], weights[size] = reached, weight
                    recent[reached & (_RECENT - 1)] = size
                    if timed:
                        durations[size] = duration
                    size += 1
                paths, total, paid = paths + 1, total + weight, paid + weight * reward
                absolute, largest = absolute + weight * abs(reward), max(largest, abs(reward))
                going = rng.advance()
                if not going and rng.deepen(largest, absolute):
                    going, size = True, own
                    total = paid = absolute = 0.0
                if going and paths == limits.each:
                    if not limits.partly:
                        return pair, taken, TOO_MANY_PATHS
                    going = False
            for j in range(own, size):
                weights[j] /= total
            rewards[pair - first], ends[pair - first] = paid / total if paths else -np.inf, size
            taken += paths
        return min(stop, first + len(ends)), taken, DONE

    return run
