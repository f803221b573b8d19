"""Enumerates a `Problem`'s reachable states and transition table, from its discrete draws."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Array, Bools, Floats, Ints
from edp_gym.compiler import startup
from edp_gym.compiler.threads import in_threads
from edp_gym.draws.distributions import Distribution
from edp_gym.draws.enumerating import (
    MAX_LOGGED_DRAWS,
    EnumeratingRng,
    TooManyOutcomesError,
    Workspace,
    depth,
    logged_draws,
    truncation,
    widened,
    workspace,
)
from edp_gym.draws.tails import left_out, warn_if_unfaded
from edp_gym.errors import MinusInfinityError, ModelError, TooManyStatesError, warn
from edp_gym.models.probes import scattered
from edp_gym.operators.dead_ends import WithDeadEnds
from edp_gym.operators.matrix import MatrixExpectation
from edp_gym.problems import lookup, path_kernel
from edp_gym.problems.draw_checks import require_discrete
from edp_gym.problems.jit_fallback import JitFallback, Run
from edp_gym.problems.lookup import Lookup
from edp_gym.problems.path_kernel import PathLimits, TransitionBuffer
from edp_gym.problems.simulator import ProblemSimulator
from edp_gym.problems.state_count import fewest_states
from edp_gym.progress import count_step, counting_steps
from edp_gym.spaces.numbering import Numbering

# A path is one joint outcome of a step's draws. These cap the paths of one state-action pair, and
# of all: higher caps solve more problems exactly, but take longer. Python's caps are divided.
_MAX_PAIR_PATHS, _MAX_TOTAL_PATHS, _PYTHON_SLOWDOWN = 5_000_000, 10**10, 250
# `solve` enumerates no more than the first. After the others, a search for states projects its
# work, and estimates their number.
_MAX_SOLVED_PATHS, _PATHS_TO_PROJECT, _PATHS_TO_ESTIMATE = 3e9, 2e7, 5e7
# With more paths than this for each pair, enumerating costs far more than sampled sweeps do.
FEW_PATHS = 2000
# Python enumerates this many paths in about half the time that compiling takes.
_PYTHON_PATHS = 250_000
_Method = TypeVar("_Method", bound=Callable[..., Any])


class _PairBatch(NamedTuple):
    """The transitions that one kernel call enumerated. The next call overwrites the arrays."""

    rewards: Floats
    ends: Ints
    following: Array
    weights: Floats
    paths: int


class Cost(NamedTuple):
    """The mean number of paths, and of table entries, for each feasible pair."""

    paths: float
    entries: float


def _adapting(method: _Method) -> _Method:
    """Try again after a reward of −∞, or after trouble in the far tails, which are then cut."""

    @functools.wraps(method)
    def run(self: "Enumeration", *arguments: Any) -> Any:
        try:
            return method(self, *arguments)
        except MinusInfinityError:
            self.ruinous = True
            self._use(self._simulator.transition_or_ruin)
            self._choose_how_to_run()
            return run(self, *arguments)
        except (ModelError, TooManyOutcomesError) as error:
            if self.plain or not any(map(widened, self._positions)):
                raise
            self.plain, self._positions, trouble = True, [], error
        result = run(self, *arguments)
        if not isinstance(trouble, TooManyOutcomesError | TooManyStatesError):
            warn(left_out(trouble))
        return result

    return run  # type: ignore[return-value]


class Enumeration:
    """Enumerates states and transitions by a depth-first search over each step's draws.

    Every method raises `NotDiscreteError` if a draw is not discrete, or the paths are too many.

    Attributes:
        known: the states.
        logged_draws: every (draw, distribution) that any pair meets, once all are enumerated.
        small: whether it runs in Python because that is quicker, which `one_off` allows.
        plain: whether every distribution is cut where sampling cuts it.
        ruinous: whether a reward of −∞ was met.
    """

    def __init__(
        self, simulator: ProblemSimulator, known: Lookup, one_off: bool, plain: bool = False
    ) -> None:
        self._simulator, self.known, actions = simulator, known, simulator.problem.actions
        self._actions, self._one_off, self.plain = Numbering(actions.space()), one_off, plain
        self._usable = actions.on_strides(self._actions.all_rows)
        self._size, self._positions = simulator.problem.states.size, list[Floats]()
        self.logged_draws: list[tuple[int, Distribution]] | None = None
        self.ruinous, self.small = False, one_off
        require_discrete(simulator)
        self._use(simulator.transition)
        self._choose_how_to_run()

    def _use(self, transition: Run) -> None:
        kernel = path_kernel.path_kernel(self._simulator, transition)
        self.kernel = JitFallback(kernel, self._simulator.problem.step, compiles=False)
        self._checked = False

    @_adapting
    def _choose_how_to_run(self) -> None:
        if not (self.small and self._looks_small()):
            self._compile()

    def _workspace(self) -> Workspace:
        work = workspace(self._simulator.probes.reward_scale, self.plain)
        self._positions.append(work[2])
        return work

    @property
    def truncation(self) -> int:
        return max(map(truncation, self._positions))

    def _looks_small(self) -> bool:
        """Each fork of a path takes about as long as the rest of its step."""
        batch, _, why = self._sample(
            self.kernel, 20, PathLimits(2000, 2000, False), work := self._workspace()
        )
        each = (
            batch.paths
            / max(len(batch.rewards), 1)
            * (1 + max(depth(EnumeratingRng(*work)), 1))
            / 2
        )
        return why == path_kernel.DONE and each * self._size * len(self._usable) <= _PYTHON_PATHS

    def _compile(self) -> None:
        """Whether it compiles decides the limits, so that is found out at once."""
        self.small = self._checked = False
        self.kernel.compiled = not startup.is_disabled()
        nothing = PathLimits(0, 0, False), TransitionBuffer.room(1, 1)
        self._call(self.kernel, 0, 0, self.known, self._workspace(), *nothing)
        self.kernel.warn_if_slow()

    def _limit(self, paths: float) -> int:
        return int(paths if self.kernel.compiled else paths // _PYTHON_SLOWDOWN)

    def _batches(
        self, first: int, stop: int, work: tuple[Floats, ...], most_states: int = 0
    ) -> Iterator[_PairBatch]:
        out, paths = TransitionBuffer.room(min(stop - first, 2**16), 2**18), 0
        while first < min(stop, int(self.known.used[0]) * len(self._usable)):
            limits = PathLimits(self._limit(5e6), self._limit(_MAX_PAIR_PATHS), False)
            done, batch, why = self._call(self.kernel, first, stop, self.known, work, limits, out)
            count_step(batch.paths)
            if done > first:
                yield batch
            paths += batch.paths
            if self.small and (paths > 2 * _PYTHON_PATHS or why == path_kernel.TOO_MANY_PATHS):
                self._compile()  # it only looked small
                self._check()
            elif why == path_kernel.TOO_MANY_PATHS:
                raise TooManyOutcomesError(
                    f"one step has more than {limits.each:,} outcomes of the draws"
                )
            if why == path_kernel.NO_ROOM_FOR_ENTRIES and done == first:
                out = TransitionBuffer.room(len(out.ends), 4 * len(out.weights))
            if why == path_kernel.NO_ROOM_FOR_STATES:
                self._grow(most_states)
            first = done

    def _call(
        self,
        run: Run,
        first: int,
        stop: int,
        known: Lookup,
        work: tuple[Floats, ...],
        limits: PathLimits,
        out: TransitionBuffer,
    ) -> tuple[int, _PairBatch, int]:
        with contextlib.nullcontext() if self.kernel.compiled else self._simulator.watched():
            done, paths, why = run(first, stop, known, self._usable, work, limits, out)
        count = done - first
        size = out.ends[count - 1] if count else 0
        return (
            done,
            _PairBatch(
                out.rewards[:count],
                out.ends[:count],
                out.following[:size],
                out.weights[:size],
                paths,
            ),
            why,
        )

    def _grow(self, most_states: int) -> None:
        count = len(self.known.codes)
        if not most_states:
            raise no_longer_closed()
        if count >= most_states:
            raise _too_many_states(most_states)
        room = min(count + 2**12, most_states - count)
        validation.require_memory(
            60.0 * (count + room), f"Finding {count:,} states", "Narrow the ranges."
        )
        self.known = lookup.subset(self.known.codes, self._size, room)

    @_adapting
    def reach(self, firsts: Ints, most_states: int) -> Ints | None:
        """Find all that the states of these codes can reach. Returns the codes, or None for all."""
        self.known, self.logged_draws = lookup.subset(firsts, self._size), None
        work, paths, pairs, estimated = self._workspace(), 0, 0, self._size <= most_states
        with counting_steps("Finding the states"):
            for batch in self._batches(0, 2**62, work, most_states):
                paths, pairs = paths + batch.paths, pairs + len(batch.rewards)
                costly = paths > FEW_PATHS * pairs
                if costly and self.known.used[0] == self._size:
                    break
                if not estimated and (estimated := paths > self._limit(_PATHS_TO_ESTIMATE)):
                    self._require_few_states(most_states)
                self._require_affordable(paths, pairs, costly)
            else:
                self.logged_draws = logged_draws(EnumeratingRng(*work))
        if not self._check():
            return self.reach(firsts, most_states)
        codes = np.sort(self.known.codes[: self.known.used[0]])
        whole = len(codes) == self._size
        self.known = lookup.whole(len(codes)) if whole else lookup.subset(codes, self._size)
        return None if whole else codes

    def _require_few_states(self, most_states: int) -> None:
        python = ProblemSimulator(self._simulator.problem, compiles=False)
        if fewest_states(python, self._actions) > most_states:
            raise _too_many_states(most_states)

    def _require_affordable(self, paths: int, pairs: int, costly: bool) -> None:
        """Give up as soon as the states found so far would take too long to go through."""
        if self.small or paths < self._limit(_PATHS_TO_PROJECT):
            return
        projected = paths * max(int(self.known.used[0]) * len(self._usable) / pairs, 1)
        if projected > self._limit(
            _MAX_SOLVED_PATHS if costly or self._one_off else _MAX_TOTAL_PATHS
        ):
            raise TooManyOutcomesError(f"its steps have more than {projected:.0e} outcomes in all")

    def _sample(
        self, run: Run, states: int, limits: PathLimits, work: tuple[Floats, ...] = ()
    ) -> tuple[_PairBatch, Ints, int]:
        """Enumerate the first pairs of evenly spread states, with the codes that they reach."""
        indices = (np.append([0, 1 - 1e-12], scattered(states)) * self.known.used[0]).astype(
            np.int64
        )
        indices = indices[np.sort(np.unique(indices, return_index=True)[1])][::-1]
        codes = indices if self.known.mode == lookup.WHOLE else self.known.codes[indices]
        room = min(limits.in_all + limits.each, 2**17)
        some, pairs = lookup.subset(codes, self._size, room), len(codes) * len(self._usable)
        _, batch, why = self._call(
            run,
            0,
            pairs,
            some,
            work or self._workspace(),
            limits,
            TransitionBuffer.room(pairs, room),
        )
        return batch, np.where(batch.following < 0, -1, some.codes[batch.following]), why

    def _check(self) -> bool:
        """Compare with Python: on many pairs' first paths, and on all the paths of a few."""

        def probe(run: Run) -> Floats:
            parts = []
            for limits in (PathLimits(1500, 2, True), PathLimits(2500, 250, True)):
                batch, codes, _ = self._sample(run, 400, limits)
                parts += [batch.rewards, batch.weights * 1e6, codes % 9973, codes % 9967]
            return np.concatenate(parts)

        valid, self._checked = self._checked or self.kernel.agrees(probe), True
        return valid

    @functools.cached_property
    @_adapting
    def cost(self) -> Cost:
        self._check()
        batch, _, why = self._sample(
            self.kernel, 100, PathLimits(self._limit(1e6), self._limit(_MAX_PAIR_PATHS), False)
        )
        pairs = int(self.known.used[0]) * len(self._usable)
        large = batch.paths * pairs > 2 * _PYTHON_PATHS * len(batch.rewards)
        if self.small and (large or why != path_kernel.DONE):
            self._compile()
            return self.cost
        if why == path_kernel.TOO_MANY_PATHS:
            raise TooManyOutcomesError(
                f"one step has more than {self._limit(_MAX_PAIR_PATHS):,} outcomes of the draws"
            )
        if not (pairs := int((batch.rewards > -np.inf).sum())):  # one pair filled all the room
            return Cost(_MAX_PAIR_PATHS, _MAX_PAIR_PATHS) if why else Cost(1, 1)
        return Cost(batch.paths / pairs, len(batch.weights) / pairs)

    def _enumerate_all(self, feasible: Bools, keep: bool) -> list[_PairBatch]:
        work = self.cost.paths * np.count_nonzero(feasible)
        if work > self._limit(_MAX_TOTAL_PATHS):
            raise TooManyOutcomesError(
                f"its steps have about {work:.2g} outcomes of the draws in all"
            )
        parts: dict[int, list[_PairBatch]] = {}
        asked = []

        def run(a: int, b: int) -> None:
            batches = self._batches(a, b, room := self._workspace())
            parts[a] = [copy.deepcopy(batch) for batch in batches if keep]
            asked.append(logged_draws(EnumeratingRng(*room)))

        with counting_steps("Enumerating the transitions"):
            in_threads(run, feasible.size, 3 * work * self.kernel.compiled)
        if None not in asked:
            self.logged_draws = sorted({question for some in asked for question in some or ()})
            self.logged_draws = (
                self.logged_draws if len(self.logged_draws) < MAX_LOGGED_DRAWS else None
            )
        return [batch for first in sorted(parts) for batch in parts[first]]

    @_adapting
    def survey(self, feasible: Bools) -> None:
        """Enumerate every pair only to fill in `logged_draws`."""
        self._enumerate_all(feasible, keep=False)

    @_adapting
    def table(self, feasible: Bools) -> MatrixExpectation:
        entries = self.cost.entries * np.count_nonzero(feasible)
        validation.require_memory(
            28 * entries + 40 * feasible.size,
            f"A table of {entries:.2g} transitions",
            "Use an agent that samples, such as EVI.",
        )
        parts = self._enumerate_all(feasible, keep=True)
        self.kernel.warn_if_slow()
        lengths = np.concatenate([np.diff(part.ends, prepend=0) for part in parts])
        rewards, following, weights = (
            np.concatenate([part[k] for part in parts]) for k in (0, 2, 3)
        )
        terminal = np.flatnonzero(following < 0)
        following[terminal], weights[terminal] = 0, 0
        warn_if_unfaded(self.truncation)
        finite = feasible & np.isfinite(rewards).reshape(feasible.shape)
        kind = MatrixExpectation if finite.any(axis=1).all() else WithDeadEnds
        pointers = np.append(0, np.cumsum(lengths))
        return kind(pointers, following, weights, rewards, finite, len(terminal) > 0)


def _too_many_states(most_states: int) -> TooManyStatesError:
    return TooManyStatesError(
        f"More than {most_states:,} states can be reached, which is too many to visit in "
        "every sweep. Narrow the ranges, or use FittedEVI (fitted-evi)."
    )


def no_longer_closed() -> ModelError:
    return ModelError(
        "step leads to a state that could not be reached when the states were numbered. If the "
        "problem has changed, build a new agent. To number every state, leave start out."
    )
