"""The kernel that enumerates the outcomes of each state-action pair, and checks of those."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.models.noise import scattered
from edp_gym.models.problems import lookup
from edp_gym.models.problems.lookup import DIRECT, WHOLE, Lookup, slot_of
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.runtime.compiler.intrinsics import natural, unowned
from edp_gym.runtime.rng import distributions
from edp_gym.runtime.rng.enumerating import EnumeratingRng, workspace
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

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
        entries = (part[places] if len(part) else part for part in self[2:5])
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
            at[0], first_entry, paths = pair, size, 0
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
                same = first_entry <= j < size and following[j] == reached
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
                    going, size = True, first_entry
                    total = paid = absolute = 0.0
                if going and paths == limits.each:
                    if not limits.partly:
                        return pair, taken, TOO_MANY_PATHS
                    going = False
            for j in range(first_entry, size):
                weights[j] /= total
            rewards[pair - first], ends[pair - first] = paid / total if paths else -np.inf, size
            taken += paths
        return min(stop, first + len(ends)), taken, DONE

    return run


# The pairs compared with NumPy, the most paths of each, and the draws of each.
_PAIRS, _PATHS, _DRAWS = 6, 200, 25
# A count of an outcome is put down to chance unless its probability is below e to minus this.
_SURPRISE = 25


def require_discrete(simulator: ProblemSimulator) -> None:
    """Raise `NotDiscreteError` unless enumeration seems to give what a real `Generator` does."""
    problem, probes = simulator.problem, simulator.probes
    kinds = {distribution.kind for step in probes.distributions for distribution in step}
    if kinds & {distributions.NORMAL, distributions.GAMMA, distributions.BETA}:
        raise NotDiscreteError("it draws from a continuous distribution")
    rng, real = EnumeratingRng(*workspace(plain=True)), np.random.default_rng(0)
    for k, (row, move) in enumerate(zip(probes.states[::5], probes.actions[::5], strict=True)):
        pair = problem.packed_states.read(row), problem.packed_actions.read(move)
        outcomes, whole = _outcomes(simulator, pair, rng, _PATHS if k < _PAIRS else 3)
        if not whole or k >= _PAIRS:
            continue
        drawn = Counter(simulator.code.transition_or_ruin(*pair, real) for _ in range(_DRAWS))
        if any(_is_surprising(count, _DRAWS * outcomes[one]) for one, count in drawn.items()):
            raise NotDiscreteError(
                f"it gives other outcomes under a real Generator, from {problem.pair_name(*pair)}"
            )


def agrees_with_python(
    simulator: ProblemSimulator, known: lookup.Lookup, feasible: Bools, table: PairBatch
) -> bool:
    """Whether some rows of a table are what the step gives when it is run one path at a time."""
    problem, rng, code = simulator.problem, EnumeratingRng(*workspace()), simulator.code
    states, codes, left = problem.packed_states, lookup.codes_of(known), _checked_paths(table)
    for pair in (scattered(min(left, feasible.size)) * feasible.size).astype(int).tolist():
        index, choice = divmod(pair, feasible.shape[1])
        given = states.decode(codes[index]), problem.packed_actions.at_index(choice)
        if not problem.actions.on_strides(np.array(given[1])):
            continue
        if bool(code.feasible(*given)) != feasible[index, choice]:
            return False
        if not feasible[index, choice] or left <= 0:
            continue
        outcomes, whole = _outcomes(simulator, given, rng, min(left, _PATHS))
        row = slice(table.ends[pair - 1] if pair else 0, table.ends[pair])
        masses, paid = Counter[int](), 0.0
        for reached, weight in zip(table.following[row], table.weights[row], strict=True):
            masses[-1 if reached < 0 else codes[reached]] += weight
        for (flat, reward, terminated, _), weight in outcomes.items():
            masses[-1 if terminated else states.encode(flat)] -= weight
            paid += weight * reward
        near = 1e-9 * max(abs(outcome[1]) for outcome in outcomes)
        if min(masses.values()) < -1e-9 or (
            whole and abs(paid - table.rewards[pair].item()) > near
        ):
            return False
        left -= max(len(outcomes), table.paths // feasible.size)
    return True


def _checked_paths(table: PairBatch) -> int:
    """They cost about a fifth of the time that batching took."""
    return min(12 + table.paths // 5000, 1000)


def _outcomes(simulator: ProblemSimulator, pair: Any, rng: EnumeratingRng, paths: int) -> Any:
    """The probability of each outcome, on so many paths, and whether there are no more."""
    chances: Any = Counter()
    rng.begin()
    for _ in range(paths):
        outcome = simulator.code.transition_or_ruin(*pair, rng)
        chances[outcome] += rng.weight()
        if not rng.advance():
            return chances, True
    return chances, False


def _is_surprising(count: int, expected: float) -> bool:
    """By Chernoff's bound."""
    if not expected:
        return True
    return count * math.log(count / expected) - count + expected > _SURPRISE
