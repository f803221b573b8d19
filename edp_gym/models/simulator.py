"""An MDP given by a simulation function, the paper's ψ, in plain Python."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints, Space
from edp_gym.bellman.operators import sampled
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.sampled import Transitions
from edp_gym.errors import ModelError, shown
from edp_gym.models.noise import Noise, NoiseDistribution
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.step_model import ExactCost
from edp_gym.models.user_step import UserStepModel, is_flag, not_a_flag, reward_limits
from edp_gym.models.weighted_noise import exact_noise, expectation_under
from edp_gym.progress import count_step
from edp_gym.runtime.batching import arrays, lanes, scalars
from edp_gym.runtime.batching.isolation import Isolation
from edp_gym.runtime.batching.lanes import Lanes, NotBatchableError, Work, giving_up
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.intrinsics import natural, within
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import typed
from edp_gym.runtime.rng.distributions import NO_TAIL, TAIL_UNFADED, warn_if_unfaded

_CHUNK = 2**17  # transitions, which bounds the memory
_SORTING_WORK = 25  # for each transition


class BatchedSteps:
    """Its methods raise an error where the step does, or the work is too much.

    Args:
        step: from a state, an action and `w` to a checked outcome.
    """

    def __init__(self, step: Callable[..., Any], feasible: Bools) -> None:
        self._step, self._feasible, self._work = Isolation()(step), feasible, Work()
        self._in_python = step

    def transitions(self, states: Ints, actions: Ints, noise: Noise) -> Transitions:
        shape, points = (len(states), len(noise.points)), arrays.constant(noise.points)
        out = Transitions(np.empty(shape, np.int64), np.empty(shape), np.empty(shape, bool))

        def path(batch: Lanes) -> None:
            pair = scalars.of_inputs(batch, states), scalars.of_inputs(batch, actions)
            point = scalars.indices(batch.draw(len(points), lambda _: 1.0))
            outcome = self._step(*pair, points[point])
            places = batch.inputs.entries() * len(points) + point.entries()
            for array, part in zip(out, outcome, strict=True):
                array.ravel()[places] = batch.entries_of(part)
            for lane in batch.witnesses:
                k, j = divmod(places[lane], len(points))
                expected = self._in_python(int(states[k]), int(actions[k]), noise.points[j].copy())
                lanes.require_equal([array[k, j] for array in out], expected)

        list(lanes.run(path, len(states), self._work))
        return out

    def _in_chunks(self, run: Callable[[Ints, Ints], Any], size: int) -> list[Any]:
        pairs, results = np.flatnonzero(self._feasible), []
        for first in range(0, len(pairs), size):
            before = self._work.on_lanes
            results.append(run(*np.divmod(pairs[first : first + size], self._feasible.shape[1])))
            self._work.require_room_for(
                (self._work.on_lanes - before) * (len(pairs) - first) / size
            )
        return results

    def table(self, noise: Noise) -> MatrixExpectation:
        from scipy import sparse

        def rows(states: Ints, actions: Ints) -> tuple[Any, Floats, bool]:
            following, rewards, ends = self.transitions(states, actions, noise)
            self._work.add(_SORTING_WORK * ends.size)
            count_step(ends.size)
            pointers = np.arange(len(states) + 1) * len(noise.weights)
            entries = (noise.weights * ~ends).ravel(), following.ravel(), pointers
            (
                block := sparse.csr_array(entries, (len(states), len(self._feasible)))
            ).sum_duplicates()
            return block, (rewards * noise.weights).sum(axis=1), bool(ends.any())

        blocks, paid, ends = zip(
            *self._in_chunks(rows, _CHUNK // len(noise.weights) + 1), strict=True
        )
        matrix, feasible = sparse.vstack(blocks, format="csr"), self._feasible
        lengths, rewards = np.zeros(feasible.shape, np.int64), np.zeros(feasible.shape)
        lengths[feasible], rewards[feasible] = np.diff(matrix.indptr), np.concatenate(paid)
        pointers = np.append(0, np.cumsum(lengths))
        return MatrixExpectation(
            pointers, matrix.indices, matrix.data, rewards, feasible, any(ends)
        )


UserStep = Callable[..., tuple[Any, Any, Any]]
# Beyond so many transitions, exact sweeps call the compiled step, and keep no table.
_LARGEST_TABLE = 8_000_000
_BATCHED_COMPARISONS = 1000  # with Python. More would catch rarer differences, but delay the start


class Simulator(UserStepModel):
    """A Markov decision process (MDP) given by a simulation function of state, action and noise.

    That is ``step(state, action, w) -> (next_state, reward, terminated)``. In each backup, all
    state-action pairs get the same draws of `w` (common random numbers).

    `step` is compiled by Numba, along with the plain functions that it calls. One that cannot be
    compiled runs in Python, with a warning. It must take all its randomness from `w`.

    Args:
        step: works on integer states and actions, and is called for feasible pairs only.
        n_states, n_actions: how many there are.
        noise: the distribution of `w`: a SciPy distribution, an array of observed values, or a
            list of such, one for each entry of `w`. By default one uniform on [0, 1). If all are
            discrete, the exact solvers work too.
        feasible: a boolean (S, A) array, or a function ``feasible(state, action)``.
        reward_range: (lowest, highest) of any reward. A reward outside it is an error.
        start: the first state, or its distribution. Uniform by default.
        observation_space: a finite space with `n_states` points, which are numbered in row-major
            order. ``Discrete(n_states)`` by default.

    >>> from scipy.stats import poisson
    >>> def step(stock, order, w):
    ...     sold = min(stock + order, int(w[0]))
    ...     return min(stock + order - sold, 9), 5.0 * sold - 2.0 * order, False
    >>> shop = Simulator(step, n_states=10, n_actions=6, noise=poisson(3))
    """

    truncation = NO_TAIL
    _of_one_version = (*UserStepModel._of_one_version, "_batched")
    randomness_cure = (
        "Take all randomness from w, or seed your own generator from it: "
        "np.random.default_rng(int(w[0] * 2**53))."
    )

    def __init__(
        self,
        step: UserStep,
        n_states: int,
        n_actions: int,
        *,
        noise: Any = None,
        feasible: Any = None,
        reward_range: tuple[float, float] | None = None,
        start: Any = None,
        observation_space: Space | None = None,
    ) -> None:
        if not callable(step):
            raise ModelError(f"step must be a function of (state, action, w), not {shown(step)}.")
        n_states = validation.count("n_states", n_states)
        states = Numbering(n_states if observation_space is None else observation_space)
        if states.size != n_states:
            raise ModelError(f"observation_space has {states.size} points, not {n_states}.")
        super().__init__(states, Numbering(validation.count("n_actions", n_actions)))
        self.step, self.distribution = step, NoiseDistribution(noise)
        if callable(feasible):
            feasible = [[feasible(s, a) for a in range(self.n_actions)] for s in range(n_states)]
        self._set_feasible(feasible)
        self._set_start(start)
        if reward_range is not None:
            self.reward_range = validation.interval("reward_range", reward_range)
        self._data = self.n_states, *reward_limits(self.reward_range)
        self.refresh()

    def _adapt(self, code: Capture) -> sampled.Step:
        return _checked(code)

    def _failure(self, state: int, action: int, error: Exception) -> ModelError:
        if isinstance(error, _NotAFlagError):
            fault = not_a_flag("something else than a boolean")
            return ModelError(f"In {self.pair_name(state, action)}, step returned {fault}.")
        if not isinstance(error, _BadOutcomeError):
            return super()._failure(state, action, error)
        following, reward = error.args
        if not (0 <= following < self.n_states and following % 1 == 0):
            fault = (
                f"next state {following:.12g}, but states are the integers 0 to {self.n_states - 1}"
            )
        elif math.isfinite(reward) and self.reward_range:
            fault = f"reward {reward:.12g}, which is outside reward_range={self.reward_range}"
        else:
            fault = f"reward {'NaN' if math.isnan(reward) else reward}, but rewards must be finite"
        return ModelError(f"In {self.pair_name(state, action)}, step returned {fault}.")

    @property
    def exact_work(self) -> float:
        support = self.distribution.full_support
        return self.n_pairs * len(support.weights) if support else math.inf

    @property
    def exact_cost(self) -> ExactCost:
        return ExactCost(0, 0) if self._batched else super().exact_cost

    def _batched_steps(self) -> BatchedSteps:
        if not self._code or self._code.obstacle:
            raise NotBatchableError
        return BatchedSteps(functools.partial(_checked(self.step), self._data), self.feasible)

    @functools.cached_property
    def _batched(self) -> Expectation | None:
        """The table, if auto-batching finds it, and agrees with Python where both are tried."""
        if self.exact_work <= _LARGEST_TABLE and (support := self.distribution.full_support):
            with giving_up:
                steps = self._batched_steps()
                noise, self.truncation = exact_noise(self, support, steps.transitions, True)
                table = steps.table(noise)
                for pairs, w in self._probes(_BATCHED_COMPARISONS):
                    batched = steps.transitions(
                        *divmod(pairs, self.n_actions), Noise(w[None], w[:1], 1)
                    )
                    if not np.allclose(np.hstack(batched), self._in_python(pairs, w), 1e-12, 1e-12):
                        return None
                return table if self.truncation < TAIL_UNFADED else None
        return None

    def expectation(self) -> Expectation:
        if self.distribution.full_support is None:
            cause = (
                "is not discrete"
                if self.distribution.support_size == math.inf
                else "has too many values"
            )
            raise ModelError(
                f"Exact methods sum over all the noise, and this Simulator's noise {cause}. Give "
                "noise as discrete distributions or observed values, or use EVI, which samples."
            )
        if self._batched:
            return self._batched
        if self._expectation is None:
            noise, self.truncation = exact_noise(
                self, self.distribution.full_support, self.transitions, self.compiled
            )
            warn_if_unfaded(self.truncation)
            self._expectation = expectation_under(self, noise)
        return self._expectation


class _BadOutcomeError(Exception):
    """A step returned an invalid outcome. In Python, it carries (next state, reward)."""


class _NotAFlagError(Exception):
    pass


@overloaded
def _refuse(following: float, reward: float) -> None:
    raise _BadOutcomeError(following, reward)


@typed(_refuse)
def _refuse_compiled(following: Any, reward: Any) -> Any:
    """To carry numbers would allocate, and so keep the loop around it from being vectorised."""

    def refuse(following: Any, reward: Any) -> None:
        raise _BadOutcomeError

    return refuse


def _checked(step: UserStep) -> sampled.Step:
    def checked(limits: Any, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        following, reward, terminated = step(natural(state), natural(action), w)
        n_states, lowest, highest = limits
        number = -1 if following is None else following + 0
        reached = state  # on termination, any next state will do
        if 0 <= number < natural(n_states) and int(number) == number:
            reached = int(number)
        elif not terminated:
            _refuse(np.nan if following is None else float(number), float(reward))
        if not within(reward, lowest, highest):
            _refuse(float(reached), float(reward))
        if terminated and not is_flag(terminated):
            raise _NotAFlagError
        return reached, float(reward), bool(terminated)

    return checked
