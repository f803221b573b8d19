"""Enumerates the outcomes of a `Problem`'s discrete draws, and makes its transition table."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edp_gym import deadline, validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators.matrix import MatrixExpectation, WithDeadEnds
from edp_gym.errors import MinusInfinityError, ModelError, TooManyStatesError, warn
from edp_gym.models.noise import scattered
from edp_gym.models.problems import lookup, path_kernel
from edp_gym.models.problems.batched import Enumerated
from edp_gym.models.problems.lookup import Lookup
from edp_gym.models.problems.path_kernel import (
    PairBatch,
    PathLimits,
    TransitionBuffer,
    require_discrete,
)
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.progress import count_step, counting_steps
from edp_gym.runtime.compiler import startup
from edp_gym.runtime.fallback import JitFallback, Run
from edp_gym.runtime.rng.distributions import (
    NO_TAIL,
    TAIL_CUT,
    Distribution,
    left_out,
    warn_if_unfaded,
)
from edp_gym.runtime.rng.enumerating import (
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
from edp_gym.runtime.threads import in_threads

# A path is one joint outcome of a step's draws. These cap the paths of one state-action pair, and
# of all: higher caps solve more problems exactly, but take longer. Python's caps are divided.
_MAX_PAIR_PATHS, MAX_TOTAL_PATHS, _PYTHON_SLOWDOWN = 5_000_000, 10**10, 250
# With more paths than this for each pair, enumerating costs far more than sampled sweeps do.
FEW_PATHS = 2000
# Python enumerates this many paths in about half the time that compiling takes.
_PYTHON_PATHS = 250_000
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Cost(NamedTuple):
    """The mean number of paths, and of table entries, for each feasible pair."""

    paths: float
    entries: float


def adapting(method: _Method) -> _Method:
    """Try again after a reward of −∞, or after trouble in the far tails, which are then cut."""

    @functools.wraps(method)
    def run(self: "Enumeration", *arguments: Any) -> Any:
        try:
            return method(self, *arguments)
        except MinusInfinityError:
            self.ruinous = True
            self._use(self.simulator.code.transition_or_ruin)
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
    """Runs the depth-first search over each step's draws, in Python or compiled.

    Every method raises `NotDiscreteError` if a draw is not discrete, or the paths are too many.

    Attributes:
        known: the states.
        batched: all their transitions, if auto-batching has found them, so that no search is run.
        logged_draws: every (draw, distribution) that any pair meets, once all are enumerated.
        small: whether it runs in Python because that is quicker, which `one_off` allows.
        plain: whether every distribution is cut where sampling cuts it.
        ruinous: whether a reward of −∞ was met.
    """

    def __init__(
        self,
        simulator: ProblemSimulator,
        known: Lookup,
        one_off: bool,
        plain: bool = False,
        batched: Enumerated | None = None,
    ) -> None:
        self.simulator, self.known, actions = simulator, known, simulator.problem.actions
        self.actions, self.one_off, self.plain = Numbering(actions.space()), one_off, plain
        self.usable = actions.on_strides(self.actions.all_rows)
        self.size, self._positions = simulator.problem.states.size, list[Floats]()
        self.logged_draws: list[tuple[int, Distribution]] | None = None
        self.ruinous, self.small, self.batched = False, one_off and not batched, batched
        if batched:
            self.known, self.logged_draws = batched.known, batched.draws
            self.ruinous = bool(np.isneginf(batched.table.rewards[batched.feasible.ravel()]).any())
            return
        require_discrete(simulator)
        self._use(simulator.code.transition)
        self._choose_how_to_run()

    def _use(self, transition: Run) -> None:
        kernel = path_kernel.path_kernel(self.simulator, transition)
        self.kernel = JitFallback(kernel, self.simulator.problem.step, compiles=False)
        self._checked = False

    @adapting
    def _choose_how_to_run(self) -> None:
        if not (self.small and self._looks_small()):
            self._compile()

    def new_workspace(self) -> Workspace:
        work = workspace(self.simulator.probes.reward_scale, self.plain)
        self._positions.append(work[2])
        return work

    @property
    def truncation(self) -> int:
        if self.batched:
            return TAIL_CUT if self.batched.cut else NO_TAIL
        return max(map(truncation, self._positions))

    @property
    def is_fast(self) -> bool:
        return bool(self.batched) or self.kernel.compiled

    def _looks_small(self) -> bool:
        """Each fork of a path takes about as long as the rest of its step."""
        batch, _, why = self._sample(
            self.kernel, 20, PathLimits(2000, 2000, False), work := self.new_workspace()
        )
        each = (
            batch.paths
            / max(len(batch.rewards), 1)
            * (1 + max(depth(EnumeratingRng(*work)), 1))
            / 2
        )
        return why == path_kernel.DONE and each * self.size * len(self.usable) <= _PYTHON_PATHS

    def _compile(self) -> None:
        """Whether it compiles decides the limits, so that is found out at once."""
        self.small = self._checked = False
        self.kernel.compiled = not startup.is_disabled()
        nothing = PathLimits(0, 0, False), TransitionBuffer.room(1, 1)
        self._call(self.kernel, 0, 0, self.known, self.new_workspace(), *nothing)
        self.kernel.warn_if_slow()

    def limit(self, paths: float) -> int:
        return int(paths if self.kernel.compiled else paths // _PYTHON_SLOWDOWN)

    def batches(
        self, first: int, stop: int, work: tuple[Floats, ...], most_states: int = 0
    ) -> Iterator[PairBatch]:
        out, paths = TransitionBuffer.room(min(stop - first, 2**16), 2**18), 0
        began, check_pace = first, deadline.forecaster()
        while first < min(stop, int(self.known.used[0]) * len(self.usable)):
            limits = PathLimits(self.limit(5e6), self.limit(_MAX_PAIR_PATHS), False)
            done, batch, why = self._call(self.kernel, first, stop, self.known, work, limits, out)
            count_step(batch.paths)
            pairs = min(stop, int(self.known.used[0]) * len(self.usable))
            check_pace((done - began) / (pairs - began))
            if done > first:
                yield batch
            paths += batch.paths
            if self.small and (paths > 2 * _PYTHON_PATHS or why == path_kernel.TOO_MANY_PATHS):
                self._compile()  # it only looked small
                self.check()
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
    ) -> tuple[int, PairBatch, int]:
        with contextlib.nullcontext() if self.kernel.compiled else self.simulator.watched():
            done, paths, why = run(first, stop, known, self.usable, work, limits, out)
        count = done - first
        size = out.ends[count - 1] if count else 0
        return (
            done,
            PairBatch(
                out.rewards[:count],
                out.ends[:count],
                out.following[:size],
                out.weights[:size],
                out.durations[: size * self.simulator.semi_markov],
                paths,
            ),
            why,
        )

    def _grow(self, most_states: int) -> None:
        count = len(self.known.codes)
        if not most_states:
            raise no_longer_closed()
        if count >= most_states:
            raise too_many_states(most_states)
        room = min(count + 2**12, most_states - count)
        validation.require_memory(
            60.0 * (count + room), f"Finding {count:,} states", "Narrow the ranges."
        )
        self.known = lookup.subset(self.known.codes, self.size, room)

    def _sample(
        self, run: Run, states: int, limits: PathLimits, work: tuple[Floats, ...] = ()
    ) -> tuple[PairBatch, Ints, int]:
        """Enumerate the first pairs of evenly spread states, with the codes that they reach."""
        inner, shares = (
            np.flatnonzero(~self.known.last),
            np.append([0, 1 - 1e-12], scattered(states)),
        )
        indices = (shares * (len(inner) or self.known.used[0])).astype(np.int64)
        indices = inner[indices] if len(inner) else indices
        indices = indices[np.sort(np.unique(indices, return_index=True)[1])][::-1]
        codes = indices if self.known.mode == lookup.WHOLE else self.known.codes[indices]
        room = min(limits.in_all + limits.each, 2**17)
        subset, pairs = lookup.subset(codes, self.size, room), len(codes) * len(self.usable)
        _, batch, why = self._call(
            run,
            0,
            pairs,
            subset,
            work or self.new_workspace(),
            limits,
            TransitionBuffer.room(pairs, room),
        )
        return batch, np.where(batch.following < 0, -1, subset.codes[batch.following]), why

    def check(self) -> bool:
        """Compare with Python: on many pairs' first paths, and on all the paths of a few."""

        def probe(run: Run) -> Floats:
            parts = []
            for limits in (PathLimits(1500, 2, True), PathLimits(2500, 250, True)):
                batch, codes, _ = self._sample(run, 400, limits)
                parts += [
                    batch.rewards,
                    batch.weights * 1e6,
                    batch.durations,
                    codes % 9973,
                    codes % 9967,
                ]
            return np.concatenate(parts)

        valid, self._checked = self._checked or self.kernel.agrees(probe), True
        return valid

    @functools.cached_property
    @adapting
    def cost(self) -> Cost:
        if self.batched:
            table, pairs = self.batched.table, int(self.batched.feasible.sum()) or 1
            return Cost(table.paths / pairs, len(table.weights) / pairs)
        self.check()
        batch, _, why = self._sample(
            self.kernel, 100, PathLimits(self.limit(1e6), self.limit(_MAX_PAIR_PATHS), False)
        )
        pairs = int(self.known.used[0]) * len(self.usable)
        large = batch.paths * pairs > 2 * _PYTHON_PATHS * len(batch.rewards)
        if self.small and (large or why != path_kernel.DONE):
            self._compile()
            return self.cost
        if why == path_kernel.TOO_MANY_PATHS:
            raise TooManyOutcomesError(
                f"one step has more than {self.limit(_MAX_PAIR_PATHS):,} outcomes of the draws"
            )
        if not (pairs := int((batch.rewards > -np.inf).sum())):  # one pair filled all the room
            return Cost(_MAX_PAIR_PATHS, _MAX_PAIR_PATHS) if why else Cost(1, 1)
        return Cost(batch.paths / pairs, len(batch.weights) / pairs)


def too_many_states(most_states: int) -> TooManyStatesError:
    return TooManyStatesError(
        f"More than {most_states:,} states can be reached, which is too many to visit in "
        "every sweep. Narrow the ranges, or use FittedEPI (fitted-epi)."
    )


def no_longer_closed() -> ModelError:
    return ModelError(
        "step leads to a state that could not be reached when the states were numbered. If the "
        "problem has changed, build a new agent. To number every state, leave start out."
    )


def _enumerate_all(
    enumeration: Enumeration, feasible: Bools, keep: Callable[[int, PairBatch], None]
) -> None:
    """`keep` is given each batch and its first pair, in any order. It must copy what it needs."""
    work = enumeration.cost.paths * np.count_nonzero(feasible)
    if work > enumeration.limit(MAX_TOTAL_PATHS):
        raise TooManyOutcomesError(f"its steps have about {work:.2g} outcomes of the draws in all")
    asked = []

    def run(first: int, stop: int) -> None:
        for batch in enumeration.batches(first, stop, room := enumeration.new_workspace()):
            keep(first, batch)
            first += len(batch.rewards)
        asked.append(logged_draws(EnumeratingRng(*room)))

    with counting_steps("Enumerating the transitions"):
        in_threads(run, feasible.size, 3 * work * enumeration.kernel.compiled)
    if None not in asked:
        draws = sorted({draw for logged in asked for draw in logged or ()})
        enumeration.logged_draws = draws if len(draws) < MAX_LOGGED_DRAWS else None


@adapting
def survey(enumeration: Enumeration, feasible: Bools) -> None:
    """Enumerate every pair only to fill in `logged_draws`."""
    _enumerate_all(enumeration, feasible, keep=lambda first, batch: None)


def _searched(enumeration: Enumeration, feasible: Bools) -> PairBatch:
    entries = enumeration.cost.entries * np.count_nonzero(feasible)
    validation.require_memory(
        (28 + 60 * enumeration.simulator.semi_markov) * entries + 30 * feasible.size,
        f"A table of {entries:.2g} transitions",
        "Use an agent that samples, such as PooledEVI or EVI.",
    )
    rewards, lengths = np.empty(feasible.size), np.empty(feasible.size, np.int64)
    parts: dict[int, list[Any]] = {}

    def keep(first: int, batch: PairBatch) -> None:
        pairs = slice(first, first + len(batch.rewards))
        rewards[pairs], lengths[pairs] = batch.rewards, np.diff(batch.ends, prepend=0)
        parts[first] = [column.copy() for column in batch[2:5]]

    _enumerate_all(enumeration, feasible, keep)
    enumeration.kernel.warn_if_slow()
    columns = zip(*(parts.pop(first) for first in sorted(parts)), strict=True)
    following, weights, durations = map(np.concatenate, columns)
    return PairBatch(rewards, np.cumsum(lengths, out=lengths), following, weights, durations, 0)


@adapting
def table(enumeration: Enumeration, feasible: Bools) -> MatrixExpectation:
    timed = enumeration.simulator.semi_markov
    rewards, ends, following, weights, durations, _ = (
        enumeration.batched.table if enumeration.batched else _searched(enumeration, feasible)
    )
    terminal, last = np.flatnonzero(following < 0), np.flatnonzero(enumeration.known.last)
    if enumeration.batched and len(terminal):
        following, weights = following.copy(), weights.copy()
    following[terminal], weights[terminal], rewards.reshape(feasible.shape)[last] = 0, 0, 0
    warn_if_unfaded(enumeration.truncation)
    finite = feasible & np.isfinite(rewards).reshape(feasible.shape)
    kind = MatrixExpectation if finite.any(axis=1).all() else WithDeadEnds
    ends = np.append(0, ends)  # which lets the old array go before the next is made
    made = kind(ends, following, weights, rewards, finite, len(terminal) + len(last) > 0)
    made.durations = durations if timed else None
    return made
