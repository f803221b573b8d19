"""An MDP given by its transition table."""

import functools
from typing import Any, Self

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.sampled import first_above
from edp_gym.errors import ModelError
from edp_gym.models import layouts, transition_log
from edp_gym.models.layouts import Outcomes
from edp_gym.models.model import Model, require_room
from edp_gym.models.noise import NoiseDistribution, summary
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.step_model import ExactCost, StepModel
from edp_gym.runtime.compiler.intrinsics import borrow
from edp_gym.runtime.compiler.kernels import tiered_kernel


class TabularMDP(StepModel):
    """A finite Markov decision process (MDP) given by transition and reward tables, held sparse.

    Args:
        transitions: dense (S, A, S), or SciPy sparse (S·A, S) with row state · A + action.
        rewards: (S, A), or (S, A, S) by next state.
        feasible: boolean (S, A). The rows and rewards of other state-action pairs are ignored.
        terminal: boolean (S,). Entering such a state terminates the episode. Its value is 0, and
            its own rows are ignored.
        start: the first state, or its distribution. By default uniform, terminal states aside.

    >>> puterman = TabularMDP(
    ...     [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 0]]],
    ...     [[5, 10], [-1, 0]],
    ...     feasible=[[True, True], [True, False]],
    ... )
    """

    form, pays_its_range = "table", True

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        *,
        feasible: Any = None,
        terminal: Any = None,
        start: Any = None,
    ) -> None:
        matrix, n_states, n_actions = _as_sparse(transitions)
        Model.__init__(self, Numbering(n_states), Numbering(n_actions))
        rewards = validation.float_array("rewards", rewards)
        if rewards.shape not in ((n_states, n_actions), (n_states, n_actions, n_states)):
            raise ModelError(
                f"rewards must have shape (S, A) = {n_states, n_actions} or (S, A, S), not "
                f"{rewards.shape}."
            )
        self._pointers, self._following = matrix.indptr.astype(np.int64), matrix.indices
        self._probabilities = matrix.data
        self._terminated: Bools | None = None
        self.fixed_rewards = rewards.ndim == 2
        if self.fixed_rewards:
            self._rewards = rewards.flatten()
        else:
            self._rewards = rewards.reshape(-1, n_states)[self._pairs(), self._following]
        self._finish(feasible, terminal, start)

    @classmethod
    def from_mdptoolbox(cls, transitions: Any, rewards: Any, **keywords: Any) -> Self:
        """From pymdptoolbox's layout. Other keywords are the constructor's.

        `transitions` is (A, S, S), or a list of A matrices, dense or sparse. `rewards` is (S,),
        (S, A), or laid out as `transitions`.
        """
        return cls.from_outcomes(*layouts.by_action(transitions, rewards), **keywords)

    @classmethod
    def from_quantecon(
        cls,
        rewards: Any,
        transitions: Any,
        s_indices: Any = None,
        a_indices: Any = None,
        **keywords: Any,
    ) -> Self:
        """From the arguments of QuantEcon's `DiscreteDP`, less β. Other keywords: terminal, start.

        In pair form, row i of `rewards` (L,) and `transitions` (L, S) is for the state
        `s_indices[i]` and action `a_indices[i]`. In product form they are (S, A) and (S, A, S).
        A pair that is absent, or pays −∞, is infeasible.
        """
        *parts, feasible = layouts.by_pair(rewards, transitions, s_indices, a_indices)
        return cls.from_outcomes(*parts, feasible=feasible, **keywords)

    @classmethod
    def from_transitions(cls, frame: Any, *, start: Any = None, dead_ends: str = "error") -> Self:
        """The empirical MDP of a log. `solve` is then exact for the log, and not for the world.

        `frame` is a DataFrame, or a CSV or xlsx file. It has a row for each transition, with the
        columns state, action, reward, next_state and perhaps terminated. States and actions become
        text labels, as in `read_table`. A pair that was never seen is infeasible, and a warning
        names those that were seen rarely.

        Args:
            start: the first state. By default it is uniform.
            dead_ends: for states that are reached but have no row of their own. "terminal" ends
                the episode there, and "prune" drops the rows that lead only to them.
        """
        *parts, keywords = transition_log.empirical(frame, start, dead_ends)
        model = cls.from_outcomes(*parts, **keywords)  # type: ignore[arg-type]
        model.assumptions = (
            "the world moves and pays just as in the log. The bounds are for the log, and not for "
            "the world",
        )
        return model

    @classmethod
    def from_outcomes(
        cls,
        states: Numbering,
        actions: Numbering,
        outcomes: Outcomes,
        *,
        feasible: Any = None,
        terminal: Any = None,
        start: Any = None,
    ) -> Self:
        """Build from a list in any order, in which a next state may appear more than once."""
        model = cls.__new__(cls)
        Model.__init__(model, states, actions)
        model._set_outcomes(outcomes)
        model._finish(feasible, terminal, start)
        return model

    def _set_outcomes(self, outcomes: Outcomes) -> None:
        order = np.argsort(outcomes.pairs, kind="stable")
        order = order[outcomes.probabilities[order] != 0]
        pairs, following, self._probabilities, self._rewards, self._terminated = (
            column[order] for column in outcomes
        )
        outside = ~((following >= 0) & (following < self.n_states) & (following % 1 == 0))
        if outside.any():
            raise ModelError(
                f"In {self._name(pairs[outside][0])}, the table leads to state "
                f"{following[outside][0]:g}, but there are only {self.n_states} states."
            )
        self._following, self.fixed_rewards = following.astype(np.int32), False
        lengths = np.bincount(pairs, minlength=self.n_states * self.n_actions)
        self._pointers = np.append(0, np.cumsum(lengths))

    def outcomes(self) -> Outcomes:
        """The whole table as a list."""
        pairs = self._pairs()
        return Outcomes(
            pairs,
            self._following,
            self._probabilities,
            self._rewards[pairs] if self.fixed_rewards else self._rewards,
            np.zeros(len(pairs), bool) if self._terminated is None else self._terminated,
        )

    def _pairs(self) -> Ints:
        return np.repeat(np.arange(len(self._pointers) - 1), np.diff(self._pointers))

    def _name(self, pair: Any) -> str:
        return self.pair_name(*divmod(int(pair), self.n_actions))

    def _finish(self, feasible: Any, terminal: Any, start: Any) -> None:
        shape = self.n_states, self.n_actions
        ends = np.zeros(self.n_states, bool)
        if terminal is not None:
            ends = validation.mask("terminal", terminal, (self.n_states,))
        if feasible is not None:
            feasible = validation.mask("feasible", feasible, shape)
            feasible[ends & ~feasible.any(axis=1), 0] = True
        self._set_feasible(feasible)
        self._set_start(start, candidates=~ends)
        if ends.any() or np.diff(self._pointers)[~self.feasible.ravel()].any():
            self._drop_ignored_rows(ends)
        self._check_numbers()
        self.can_terminate = self._terminated is not None and bool(self._terminated.any())
        self.distribution, self._step, self._kernels = NoiseDistribution(), _step, {}

    def _drop_ignored_rows(self, ends: Bools) -> None:
        """Keep the feasible pairs' rows, and make those of terminal states terminate at once."""
        outcomes = self.outcomes()
        outcomes = outcomes._replace(terminated=outcomes.terminated | ends[outcomes.following])
        keep = (self.feasible & ~ends[:, None]).ravel()[outcomes.pairs]
        last = np.flatnonzero(self.feasible & ends[:, None])
        ones = np.ones(len(last))
        terminations = Outcomes(last, last // self.n_actions, ones, 0 * ones, ones > 0)
        columns = zip(outcomes, terminations, strict=True)
        self._set_outcomes(Outcomes(*(np.append(old[keep], new) for old, new in columns)))

    def _row_sums(self, entries: Floats) -> Floats:
        sums, filled = np.zeros(len(self._pointers) - 1), np.diff(self._pointers) > 0
        if filled.any():
            sums[filled] = np.add.reduceat(entries, self._pointers[:-1][filled])
        return sums

    def _check_numbers(self) -> None:
        feasible, probabilities = self.feasible.ravel(), self._probabilities
        if not probabilities.min(initial=0) >= 0:
            j = np.flatnonzero(~(probabilities >= 0))[0]
            raise ModelError(
                f"In {self._name(self._pairs()[j])}, a probability is {probabilities[j]:g}. "
                "Probabilities cannot be negative or NaN."
            )
        totals = self._row_sums(probabilities)
        errors = np.where(feasible, np.abs(totals - 1), 0)
        if errors.max() > validation.PROBABILITY_SLACK:
            pair = np.flatnonzero(errors > validation.PROBABILITY_SLACK)[0]
            cure = (
                "Mark it infeasible, or its state terminal" if not totals[pair] else "Correct them"
            )
            raise ModelError(
                f"In {self._name(pair)}, the probabilities sum to {totals[pair]:.8g}, not 1. "
                f"{cure}."
            )
        if errors.max() > 1e-14:
            self._probabilities = probabilities / np.repeat(totals, np.diff(self._pointers))
        used = self._rewards[feasible] if self.fixed_rewards else self._rewards
        if not np.isfinite(used).all():
            j = np.flatnonzero(~np.isfinite(used))[0]
            pair = np.flatnonzero(feasible)[j] if self.fixed_rewards else self._pairs()[j]
            raise ModelError(
                f"In {self._name(pair)}, the reward is {'NaN' if np.isnan(used[j]) else used[j]}. "
                "Rewards must be finite; to forbid an action, use feasible."
            )
        self.reward_range = float(used.min()), float(used.max())

    @functools.cached_property
    def _data(self) -> Any:
        _, following, probabilities, rewards, terminated = self.outcomes()
        cdf = _row_cdf(self._pointers, probabilities)
        return self.n_actions, self._pointers, cdf, following.astype(np.int32), rewards, terminated

    def sample(self, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        following, reward, terminated = _step(self._data, state, action, w)
        return following, float(reward), bool(terminated)

    @property
    def exact_cost(self) -> ExactCost:
        """Zero, since a table that fits in memory is cheap enough to sweep."""
        return ExactCost(0, 0)

    def behaviour(self, pairs: Ints) -> Floats:
        return self._summary

    @functools.cached_property
    def _summary(self) -> Floats:
        return summary(*self.outcomes())

    @functools.cached_property
    def _expectation(self) -> MatrixExpectation:
        weights, rewards = self._probabilities, self._rewards
        if not self.fixed_rewards:
            rewards = self._row_sums(weights * rewards)
        if self._terminated is not None and self.can_terminate:
            weights = weights * ~self._terminated
        return MatrixExpectation(
            self._pointers, self._following, weights, rewards, self.feasible, self.can_terminate
        )

    def expectation(self) -> MatrixExpectation:
        return self._expectation


def _as_sparse(transitions: Any) -> tuple[Any, int, int]:
    from scipy import sparse

    if not sparse.issparse(transitions):
        if isinstance(transitions, np.ndarray) and transitions.ndim == 3:
            require_room(len(transitions), transitions.shape[1], 8 * transitions.shape[2])
        transitions = validation.float_array("transitions", transitions)
        shape = transitions.shape
        if len(shape) != 3 or shape[0] != shape[2] or not transitions.size:
            raise ModelError(
                f"Dense transitions must have shape (S, A, S), not {shape}. For the layout "
                "(A, S, S), use TabularMDP.from_mdptoolbox."
            )
        return layouts.compressed(transitions.reshape(-1, shape[0])), shape[0], shape[1]
    n_pairs, n_states = transitions.shape[0], transitions.shape[-1]
    if transitions.ndim != 2 or not n_pairs or not n_states or n_pairs % n_states:
        raise ModelError(f"Sparse transitions must have shape (S·A, S), not {transitions.shape}.")
    require_room(n_states, n_pairs // n_states, bytes_per_pair=60)
    matrix = sparse.csr_array(transitions, dtype=np.float64, copy=True)
    return matrix, n_states, n_pairs // n_states


def _step(table: Any, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
    """ψ for a table: the inverse transform of one uniform."""
    n_actions, pointers, cdf, following, rewards, terminated = table
    pair = state * n_actions + action
    j = first_above(borrow(cdf), pointers[pair], pointers[pair + 1], w[0])
    return int(following[j]), rewards[j], terminated[j]


@tiered_kernel
def _row_cdf(pointers: Ints, probabilities: Floats) -> Floats:
    """Each row's own cumulative sums, since a total over the whole table would lose digits."""
    cdf = probabilities.copy()
    for row in range(len(pointers) - 1):
        for j in range(pointers[row] + 1, pointers[row + 1]):
            cdf[j] += cdf[j - 1]
    return cdf
