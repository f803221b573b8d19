"""Finds the states that a `Problem` can reach, and its exact table, from its discrete draws."""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Array, Bools, Floats, Ints
from edp_gym.compiler import startup
from edp_gym.compiler.threads import in_threads
from edp_gym.draws import distributions
from edp_gym.draws.distributions import Distribution
from edp_gym.draws.enumerating import (
    MAX_LOGGED_DRAWS,
    EnumeratingRng,
    TooManyOutcomesError,
    depth,
    logged_draws,
    workspace,
)
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.errors import ModelError, TooManyStatesError
from edp_gym.models.probes import scattered
from edp_gym.operators.matrix import MatrixExpectation
from edp_gym.problems import lookup, path_kernel
from edp_gym.problems.jit_fallback import JitFallback, Run
from edp_gym.problems.lookup import Lookup
from edp_gym.problems.path_kernel import Listing, PathLimits
from edp_gym.problems.simulator import ProblemSimulator
from edp_gym.progress import count_step, counting_steps
from edp_gym.spaces.numbering import Numbering

# In paths: for one pair, and in all. Python may take a `_SLOWER`th of each.
_EACH, _IN_ALL, _SLOWER = 5_000_000, 10**10, 250
# With more than this many paths for each pair, a survey costs far more than sampled sweeps do.
FEW_PATHS = 2000
# Python lists this many paths in about half the time that compiling takes.
_SMALL = 250_000


class Stretch(NamedTuple):
    """What one call of the kernel listed. Its arrays are overwritten by the next."""

    rewards: Floats
    ends: Ints
    following: Array
    weights: Floats
    paths: int


class Cost(NamedTuple):
    """For each feasible pair, on average."""

    paths: float
    entries: float


class Enumeration:
    """Every method raises `NotDiscreteError` if a draw is not discrete, or the paths are too many.

    Attributes:
        known: the states.
        logged_draws: every (draw, distribution) that any pair meets, once all have been listed.
        small: whether it runs in Python because that is quicker, which `one_off` allows.
    """

    def __init__(self, simulator: ProblemSimulator, known: Lookup, one_off: bool) -> None:
        self._simulator, self.known, actions = simulator, known, simulator.problem.actions
        every = Numbering(actions.space())
        self._usable = actions.on_strides(every.rows(np.arange(every.size)))
        self._size = simulator.problem.states.size
        self.kernel = JitFallback(
            path_kernel.path_kernel(simulator), simulator.problem.step, compiles=False
        )
        self.logged_draws: list[tuple[int, Distribution]] | None = None
        self._checked = False
        self._look_before_compiling()
        self.small = one_off and self._looks_small()
        if not self.small:
            self._compile()

    def _looks_small(self) -> bool:
        """Each fork of a path takes about as long as the rest of its step."""
        stretch, _, why = self._sample(
            self.kernel, 20, PathLimits(2000, 2000, False), work := workspace()
        )
        each = (
            stretch.paths
            / max(len(stretch.rewards), 1)
            * (1 + max(depth(EnumeratingRng(*work)), 1))
            / 2
        )
        return why == path_kernel.DONE and each * self._size * len(self._usable) <= _SMALL

    def _compile(self) -> None:
        """Whether it compiles decides the limits, so that is found out at once."""
        self.small = self._checked = False
        self.kernel.compiled = not startup.is_disabled()
        nothing = PathLimits(0, 0, False), Listing.room(1, 1)
        self._call(self.kernel, 0, 0, self.known, workspace(), *nothing)

    def _look_before_compiling(self) -> None:
        problem, (states, actions, asked) = self._simulator.problem, self._simulator.probes
        if any(
            distribution.kind in (distributions.NORMAL, distributions.GAMMA)
            for step in asked
            for distribution in step
        ):
            raise NotDiscreteError("it draws from a continuous distribution")
        rng = EnumeratingRng(*workspace())
        for state, action in zip(states[::5], actions[::5], strict=True):
            rng.begin()
            for _ in range(3):
                self._simulator.transition(
                    problem.packed_states.build(state), problem.packed_actions.build(action), rng
                )
                if not rng.advance():
                    break

    def _limit(self, paths: float) -> int:
        return int(paths if self.kernel.compiled else paths // _SLOWER)

    def _stretches(
        self, first: int, stop: int, work: tuple[Floats, ...], most_states: int = 0
    ) -> Iterator[Stretch]:
        out, paths = Listing.room(min(stop - first, 2**16), 2**18), 0
        while first < min(stop, int(self.known.used[0]) * len(self._usable)):
            limits = PathLimits(self._limit(5e6), self._limit(_EACH), False)
            done, stretch, why = self._call(self.kernel, first, stop, self.known, work, limits, out)
            count_step(stretch.paths)
            if done > first:
                yield stretch
            paths += stretch.paths
            if self.small and (paths > 2 * _SMALL or why == path_kernel.TOO_MANY_PATHS):
                self._compile()  # it only looked small
                self._check()
            elif why == path_kernel.TOO_MANY_PATHS:
                raise TooManyOutcomesError(f"one step has more than {limits.each:,} paths of draws")
            if why == path_kernel.NO_ROOM_FOR_ENTRIES and done == first:
                out = Listing.room(len(out.ends), 4 * len(out.weights))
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
        out: Listing,
    ) -> tuple[int, Stretch, int]:
        done, paths, why = run(first, stop, known, self._usable, work, limits, out)
        count = done - first
        size = out.ends[count - 1] if count else 0
        return (
            done,
            Stretch(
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
            raise TooManyStatesError(
                f"More than {most_states:,} states can be reached, which is too many to visit in "
                "every sweep. Narrow the ranges, or use FittedEVI (fitted-evi)."
            )
        room = min(count + 2**12, most_states - count)
        validation.require_memory(
            60.0 * (count + room), f"Finding {count:,} states", "Narrow the ranges."
        )
        self.known = lookup.listing(self.known.codes, self._size, room)

    def reach(self, most_states: int) -> Ints | None:
        """Add all that the known states can reach. Returns the codes, or None for all."""
        firsts, work, paths, pairs = self.known.codes.copy(), workspace(), 0, 0
        with counting_steps("Finding the states"):
            for stretch in self._stretches(0, 2**62, work, most_states):
                paths, pairs = paths + stretch.paths, pairs + int((stretch.rewards > -np.inf).sum())
                costly = paths > FEW_PATHS * pairs
                if costly and self.known.used[0] == self._size:
                    break
                if paths > self._limit(2e8 if costly else _IN_ALL):
                    raise TooManyOutcomesError(f"its steps have more than {paths:,} paths of draws")
            else:
                self.logged_draws = logged_draws(EnumeratingRng(*work))
        if not self._check():
            self.known, self.logged_draws = lookup.listing(firsts, self._size), None
            return self.reach(most_states)
        codes = np.sort(self.known.codes[: self.known.used[0]])
        whole = len(codes) == self._size
        self.known = lookup.whole(len(codes)) if whole else lookup.listing(codes, self._size)
        return None if whole else codes

    def _sample(
        self, run: Run, states: int, limits: PathLimits, work: tuple[Floats, ...] = ()
    ) -> tuple[Stretch, Ints, int]:
        """The first pairs of some states from all over, and the codes that they reach."""
        indices = (np.append([0, 1 - 1e-12], scattered(states)) * self.known.used[0]).astype(
            np.int64
        )
        indices = indices[np.sort(np.unique(indices, return_index=True)[1])][::-1]
        codes = indices if self.known.mode == lookup.WHOLE else self.known.codes[indices]
        room = min(limits.in_all + limits.each, 2**17)
        some, pairs = lookup.listing(codes, self._size, room), len(codes) * len(self._usable)
        _, stretch, why = self._call(
            run, 0, pairs, some, work or workspace(), limits, Listing.room(pairs, room)
        )
        return stretch, np.where(stretch.following < 0, -1, some.codes[stretch.following]), why

    def _check(self) -> bool:
        """Compare with Python: on many pairs' first paths, and on all the paths of a few."""

        def trial(run: Run) -> Floats:
            parts = []
            for limits in (PathLimits(1500, 2, True), PathLimits(2500, 250, True)):
                stretch, codes, _ = self._sample(run, 400, limits)
                parts += [stretch.rewards, stretch.weights * 1e6, codes % 9973, codes % 9967]
            return np.concatenate(parts)

        stands, self._checked = self._checked or self.kernel.agrees(trial), True
        return stands

    @functools.cached_property
    def cost(self) -> Cost:
        self._check()
        stretch, _, why = self._sample(
            self.kernel, 100, PathLimits(self._limit(1e6), self._limit(_EACH), False)
        )
        pairs = int(self.known.used[0]) * len(self._usable)
        large = stretch.paths * pairs > 2 * _SMALL * len(stretch.rewards)
        if self.small and (large or why != path_kernel.DONE):
            self._compile()
            return self.cost
        if why == path_kernel.TOO_MANY_PATHS:
            raise TooManyOutcomesError(
                f"one step has more than {self._limit(_EACH):,} paths of draws"
            )
        if not (pairs := int((stretch.rewards > -np.inf).sum())):  # one pair filled all the room
            return Cost(_EACH, _EACH) if why else Cost(1, 1)
        return Cost(stretch.paths / pairs, len(stretch.weights) / pairs)

    def _everywhere(self, feasible: Bools, keep: bool) -> list[Stretch]:
        work = self.cost.paths * np.count_nonzero(feasible)
        if work > self._limit(_IN_ALL):
            raise TooManyOutcomesError(f"its steps have about {work:.2g} paths of draws in all")
        parts: dict[int, list[Stretch]] = {}
        asked = []

        def run(a: int, b: int) -> None:
            stretches = self._stretches(a, b, room := workspace())
            parts[a] = [copy.deepcopy(stretch) for stretch in stretches if keep]
            asked.append(logged_draws(EnumeratingRng(*room)))

        with counting_steps("Listing the transitions"):
            in_threads(run, feasible.size, 3 * work * self.kernel.compiled)
        if None not in asked:
            self.logged_draws = sorted({question for some in asked for question in some or ()})
            self.logged_draws = (
                self.logged_draws if len(self.logged_draws) < MAX_LOGGED_DRAWS else None
            )
        return [stretch for first in sorted(parts) for stretch in parts[first]]

    def survey(self, feasible: Bools) -> None:
        """Find the `logged_draws`."""
        self._everywhere(feasible, keep=False)

    def table(self, feasible: Bools) -> MatrixExpectation:
        entries = self.cost.entries * np.count_nonzero(feasible)
        validation.require_memory(
            28 * entries + 40 * feasible.size,
            f"A table of {entries:.2g} transitions",
            "Use an agent that samples, such as EVI.",
        )
        parts = self._everywhere(feasible, keep=True)
        self.kernel.warn_if_slow()
        lengths = np.concatenate([np.diff(part.ends, prepend=0) for part in parts])
        rewards, following, weights = (
            np.concatenate([part[k] for part in parts]) for k in (0, 2, 3)
        )
        ended = np.flatnonzero(following < 0)
        following[ended], weights[ended] = 0, 0
        return MatrixExpectation(
            np.append(0, np.cumsum(lengths)), following, weights, rewards, feasible, len(ended) > 0
        )


def no_longer_closed() -> ModelError:
    return ModelError(
        "step leads to a state that could not be reached when the states were numbered. If the "
        "problem has changed, build a new agent. To number every state, leave start out."
    )
