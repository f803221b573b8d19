"""A finite `Problem` as a step model: its states numbered, and its draws shared or enumerated."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators import sampled
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.errors import ModelError, TooManyStatesError
from edp_gym.models.model import require_room
from edp_gym.models.noise import Noise, summary
from edp_gym.models.problems import batched, enumeration, lookup
from edp_gym.models.problems.enumeration import (
    FEW_PATHS,
    Enumeration,
    no_longer_closed,
    too_many_states,
)
from edp_gym.models.problems.lookup import HASHED, WHOLE, slot_of
from edp_gym.models.problems.problem import RANDOMNESS_CURE, Problem
from edp_gym.models.problems.reachable import (
    Initial,
    Reached,
    has_more_states,
    initial_distribution,
    reach,
)
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.problems.step_noise import StepNoise
from edp_gym.models.simulation.metrics import Objective
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.codes import MOST_CODES, CodedNumbering
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.step_model import ExactCost
from edp_gym.models.user_step import UserStepModel
from edp_gym.models.weighted_noise import expectation_under
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.intrinsics import borrow, natural, on_stack
from edp_gym.runtime.rng.distributions import TAIL_CUT
from edp_gym.runtime.rng.inverse_transform import InverseTransformRng
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

MOST_STATES = 50_000_000
# A table with more entries is not built if the exact sweeps can do without one.
_LARGEST_TABLE = 40_000_000
# Python asks `feasible` about this many pairs in less time than compiling takes.
_FEW_PAIRS = 50_000
# Where the ranges hold so many times too many states, an estimate comes before any search.
_VAST = 100


class ProblemModel(UserStepModel):
    """The finite model of a `Problem`.

    With `start` and discrete draws, only the states that can be reached are numbered.

    Attributes:
        problem: what it was made from.
        numbered_under: the fingerprint of that when the states were found.
        one_off: set while none of the user's code can change, as during one call of `solve`. A
            small problem is then enumerated in Python, which is sooner done, but is not kept.

    Args:
        plain: cut every distribution where sampling cuts it.
        horizon: states that are reached only later need not be numbered, or be valid.
    """

    randomness_cure = RANDOMNESS_CURE
    states: CodedNumbering

    def __init__(
        self,
        problem: Problem,
        most_states: int = MOST_STATES,
        one_off: bool = False,
        plain: bool = False,
        horizon: int | None = None,
    ) -> None:
        self.problem, self.one_off, self.horizon, self._plain = problem, one_off, horizon, plain
        simulator = ProblemSimulator(problem, horizon=horizon)
        self.semi_markov = simulator.semi_markov
        self.step, self.reward_range = problem.step, problem.reward_range
        self._simulator, self.numbered_under = simulator, simulator.code.version
        _require_finite(problem)
        every, actions = CodedNumbering(problem.states.space()), Numbering(problem.actions.space())
        require_room(1, actions.size, 100)
        first = initial_distribution(problem)
        reached, self._gave_up = Reached(None, None), ""
        is_vast = first and every.size > _VAST * most_states
        if is_vast and has_more_states(simulator, most_states, horizon):
            raise too_many_states(most_states)
        if first:
            try:
                known = lookup.subset(starts := every.indices(first.rows), every.size)
                self._batched = None if plain else batched.enumerated(simulator, known, most_states)
                enumeration = Enumeration(simulator, known, one_off, plain, self._batched)
                reached, self._enumeration = reach(enumeration, starts, most_states), enumeration
                self._plain = enumeration.plain
            except NotDiscreteError as reason:
                self._gave_up = (
                    f" The search for the states that can be reached gave up, since {reason}. So "
                    "every state in the ranges counts, and this one may be out of reach."
                )
        if reached.codes is None and every.size > most_states:
            raise _too_large(problem)
        super().__init__(CodedNumbering(every.space, *reached), actions)
        self.feasible = self._batched.feasible if self._batched else self._allowed(simulator)
        self._set_start(None)
        if first:
            self._start_at(first)
        self._data = self._known.codes, self._known.slots, self._known.last
        self.refresh()
        if not self._batched or not self.feasible[self.start > 0].any():
            simulator.probes  # noqa: B018 (they meet most faults of a step)

    def require_actions(self) -> None:
        for state in np.flatnonzero(~self.feasible.any(axis=1))[:1]:
            raise ModelError(f"{self.problem.stuck(self.states.rows(state))}{self._gave_up}")

    def states_in_use(self) -> Ints:
        idle = np.asarray(~self.feasible.any(axis=1))
        idle[np.flatnonzero(self._known.last)] = True
        return np.flatnonzero(~idle) if idle.any() else super().states_in_use()

    def _allowed(self, simulator: ProblemSimulator) -> Bools:
        out = np.empty((self.n_states, self.n_actions), bool)
        out[:] = self.problem.actions.on_strides(self.actions.all_rows)
        simulator = simulator if out.size > _FEW_PAIRS else simulator.anew(compiles=False)
        for batch in self._in_batches():
            batch = batch[~self._known.last[batch]] if len(self._known.last) else batch
            out[batch] = simulator.masks(States(self.states.rows(batch)), self.actions)
        return out

    def _in_batches(self) -> list[Ints]:
        return np.split(np.arange(self.n_states), range(2**17, self.n_states, 2**17))

    @functools.cached_property
    def final_rewards(self) -> Floats | None:  # type: ignore[override]
        if not self.problem.final_reward:
            return None
        if (
            rewards := batched.final_rewards(self._simulator, lookup.codes_of(self._known))
        ) is not None:
            return rewards
        few = self.n_states <= _FEW_PAIRS
        pays = (self._simulator.anew(compiles=False) if few else self._simulator).final_rewards
        return np.hstack([pays(self.states.rows(batch)) for batch in self._in_batches()])  # type: ignore[misc]

    def durations(self, states: Ints, actions: Ints, noise: Noise) -> Floats:
        pairs = self.states.rows(states), self.actions.rows(actions)
        return self._simulator.at_points(*pairs, noise.points[None], 0 * states).durations  # type: ignore[no-any-return]

    def behaviour(self, pairs: Ints) -> Floats:
        timed = [self._simulator.behaviour(pairs)] if self.semi_markov else []
        timed += (
            [summary(self.final_rewards)] if self.horizon and self.final_rewards is not None else []
        )
        return np.concatenate([super().behaviour(pairs), *timed])

    @functools.cached_property
    def _known(self) -> lookup.Lookup:
        if enumeration := vars(self).get("_enumeration"):
            return enumeration.known  # type: ignore[no-any-return]
        if self.states.codes is None:
            return lookup.whole(self.n_states)
        known, earliest = (
            lookup.subset(self.states.codes, self.problem.states.size),
            self.states.earliest,
        )
        return known if earliest is None else known._replace(last=earliest == self.horizon)

    @functools.cached_property
    def _batched(self) -> batched.Enumerated | None:
        return None if self._plain else batched.enumerated(self._simulator, self._known)

    @functools.cached_property
    def _enumeration(self) -> Enumeration:
        return Enumeration(self._simulator, self._known, self.one_off, self._plain, self._batched)

    @property
    def is_current(self) -> bool:
        """Whether the problem's code is known to be as it was when the states were found."""
        is_complete = self._simulator.code.is_complete
        return is_complete and self._is_fast and self.numbered_under == self.fingerprint()

    @property
    def _is_fast(self) -> bool:
        """Whether the step is batched or compiled, or small enough for Python during one call."""
        enumeration = vars(self).get("_enumeration")
        if enumeration and enumeration.small:
            return self.one_off
        plain = not self._simulator.code.has_obstacle
        return plain and self._compiled is not False and (not enumeration or enumeration.is_fast)

    def _capture(self) -> Capture:
        """Drop what the code as it is now might not give."""
        now, before, made = self._simulator.anew(), self._simulator.code, vars(self)
        may_change = self._code is not None and not self.one_off
        if now.code.frame.fingerprint != before.frame.fingerprint or (
            may_change and not before.frame.is_complete
        ):
            self._read_frame_again(now)
        is_unsure = may_change and not before.is_complete
        is_small = getattr(made.get("_enumeration"), "small", False)
        if (
            now.code.version != before.version
            or (may_change and is_small)
            or (is_unsure and (made.get("_batched") or not self._is_fast))
        ):
            self._simulator, self.step = now, self.problem.step
            outdated = "_batched _enumeration _table distribution _witness final_rewards"
        elif may_change and not self._is_fast and not made.get("_batched"):
            outdated = "_table final_rewards"
        else:
            outdated = "final_rewards" if is_unsure else ""
        for name in outdated.split():
            made.pop(name, None)
        return self._simulator.code.transition

    def _read_frame_again(self, now: ProblemSimulator) -> None:
        if not np.array_equal(self._allowed(now), self.feasible):
            raise ModelError(
                "What is feasible has changed since this agent was built. Build a new one."
            )
        if first := initial_distribution(self.problem):
            codes, earliest = self.states.codes, self.states.earliest
            wanted = CodedNumbering(self.states.space).indices(first.rows)
            if (
                codes is not None
                and not np.isin(wanted, codes if earliest is None else codes[earliest == 0]).all()
            ):
                raise ModelError("start has changed since this agent was built. Build a new one.")
            self._start_at(first)

    def _start_at(self, first: Initial) -> None:
        indices = self.states.indices(first.rows)
        self.start = np.bincount(indices, first.probabilities, self.n_states).astype(float)
        self.start_draws, self.possible_starts = first.draws, indices
        self.assumptions = first.assumptions

    def fingerprint(self) -> str:
        return self._simulator.fingerprint()

    def _adapt(self, code: Capture) -> sampled.Step:
        return _numbered(self._simulator, self._known)

    @functools.cached_property
    def distribution(self) -> StepNoise:  # type: ignore[override]
        with contextlib.suppress(NotDiscreteError):
            enumerated = self._enumeration if self._is_fast else None
            if enumerated and enumerated.cost.paths <= FEW_PATHS and enumerated.is_fast:
                if enumerated.logged_draws is None and not enumerated.batched:
                    enumeration.survey(enumerated, self.feasible)
                return StepNoise(self._simulator.distribution.usual, enumerated.logged_draws)
        return self._simulator.distribution

    def _give_up_compiling(self) -> None:
        """Only a compiled step's noise is in cells, and saved agents have a checksum of it."""
        if self._batched:
            vars(self).pop("distribution", None)
        super()._give_up_compiling()

    def _failure(self, state: int, action: int, error: Exception) -> ModelError:
        if isinstance(error, _UnnumberedError):
            return no_longer_closed()
        if isinstance(error, ModelError):
            return type(error)(f"{error}{self._gave_up}")
        return super()._failure(state, action, error)

    @property
    def exact_work(self) -> float:
        with contextlib.suppress(NotDiscreteError):
            return self._enumeration.cost.paths * self.n_pairs
        return math.inf

    @property
    def exact_cost(self) -> ExactCost:
        if self._batched:
            return ExactCost(0, len(self._batched.table.weights))
        if (work := self.exact_work) == math.inf:
            return ExactCost(work, work)
        if noise := self._noise_for_sweeps():
            return ExactCost(work, self.n_pairs * len(noise.weights))
        entries = self._enumeration.cost.entries * self.n_pairs
        enumeration = self._enumeration
        slow = 1 if enumeration.small or enumeration.kernel.compiled or not self.compiled else 300
        return ExactCost(slow * work, entries if entries <= 2 * _LARGEST_TABLE else math.inf)

    def _noise_for_sweeps(self) -> Noise | None:
        enumeration, cost = self._enumeration, self._enumeration.cost
        large = cost.entries * self.n_pairs > _LARGEST_TABLE
        if (
            self.semi_markov
            or enumeration.batched
            or enumeration.ruinous
            or enumeration.truncation > TAIL_CUT
            or not self.feasible.any(axis=1).all()
        ):
            return None
        return (
            self.distribution.full_support
            if large and self.distribution.support_size <= 4 * cost.paths
            else None
        )

    @functools.cached_property
    def _table(self) -> Expectation:
        if noise := self._noise_for_sweeps():
            return expectation_under(self, noise)
        if not self._batched:
            self.require_repeatable()
        return enumeration.table(self._enumeration, self.feasible)

    def metric_means(self, name: str) -> Floats:
        """By state and action. Raises `NotDiscreteError` if it rests on a continuous draw."""
        paying = self.problem.with_objective(Objective.of(name, one_step=True))
        simulator = ProblemSimulator(paying, horizon=self.horizon)
        whole = None if self._plain else batched.enumerated(simulator, self._known)
        paid = Enumeration(simulator, self._known, True, self._plain, whole)
        return np.nan_to_num(enumeration.table(paid, self.feasible).rewards, neginf=0)

    @property
    def truncation(self) -> int:
        return max(self._enumeration.truncation, TAIL_CUT * bool(self._noise_for_sweeps()))

    @property
    def why_not_exact(self) -> str:
        try:
            self._enumeration.cost  # noqa: B018 (it may raise)
        except NotDiscreteError as reason:
            return str(reason)
        return super().why_not_exact

    def expectation(self) -> Expectation:
        try:
            return self._table
        except NotDiscreteError as reason:
            raise ModelError(
                f"Exact methods enumerate a step's outcomes, and here {reason}. Use an agent "
                "that samples, such as PooledEVI or EVI."
            ) from None
        except ModelError as error:
            raise type(error)(f"{error}{self._gave_up}") from error.__cause__

    def __getstate__(self) -> dict[str, Any]:
        made = "_batched", "_enumeration", "_table", "_simulator", "_code"
        return {name: value for name, value in super().__getstate__().items() if name not in made}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._simulator = ProblemSimulator(self.problem, horizon=self.horizon)
        if "distribution" in state:
            self._simulator.distribution = self.distribution
        self._code = self._simulator.code.transition


def _require_finite(problem: Problem) -> None:
    for column in problem.states.columns + problem.actions.columns:
        if not column.stride:
            raise ModelError(
                f"This method needs finite states and actions, but {column.name} is an Interval. "
                "Use FittedEPI (fitted-epi) or GridEVI (grid-evi), or make it a range."
            )
    if problem.actions.size > 2**40:
        raise ModelError("There are too many actions to try each. Use FittedEPI (fitted-epi).")
    if problem.states.size > MOST_CODES:
        raise _too_large(problem)


def _too_large(problem: Problem) -> ModelError:
    fewer = (
        "Give start, so that only the states that can be reached count"
        if problem.start is None
        else "Narrow the ranges"
    )
    return TooManyStatesError(
        f"The ranges hold about 10^{len(str(problem.states.size)) - 1} states, too many to "
        f"visit in every sweep. {fewer}, or use FittedEPI (fitted-epi)."
    )


class _UnnumberedError(Exception):
    pass


def _numbered(simulator: ProblemSimulator, known: lookup.Lookup) -> sampled.Step:
    mode, stops = known.mode, len(known.last) > 0
    step, usual, states = (
        simulator.code.transition,
        simulator.usual,
        simulator.problem.packed_states,
    )
    decode, encode = states.decode, states.encode
    action_at = simulator.problem.packed_actions.at_index

    def numbered(data: Any, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        codes, slots, drawn = borrow(data[0]), borrow(data[1]), on_stack(1)
        if stops and borrow(data[2])[natural(state)]:
            return state, 0.0, True
        drawn[0] = 0
        now = decode(state if mode == WHOLE else codes[natural(state)])
        rng = InverseTransformRng(drawn, w, usual)
        flat, reward, terminated, _ = step(now, action_at(action), rng)
        if terminated:
            return state, reward, True
        code = encode(flat)
        if mode == WHOLE:
            return code, reward, False
        reached = slots[natural(slot_of(codes, slots, code) if mode == HASHED else code)] - 1
        if reached < 0:
            raise _UnnumberedError
        return int(reached), reward, False

    return numbered
