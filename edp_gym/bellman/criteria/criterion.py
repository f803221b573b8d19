"""The interface of an optimality criterion, for agents, evaluation and certificates."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.operators.expectation import Expectation


class Bracket(NamedTuple):
    """One backup puts the fixed point within [values + low, values + high].

    `resolution` is the width below which rounding errors blur that. Under average reward it is
    the gain that lies in [low, high], and `values` is the next iterate.
    """

    values: Floats
    low: float
    high: float
    resolution: float
    can_terminate: bool

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def shift(self) -> float:
        """The offset to the midpoint, or 0 if episodes terminate, so terminal states stay at 0."""
        return 0.0 if self.can_terminate else (self.low + self.high) / 2

    @property
    def estimate(self) -> Floats:
        return self.values + self.shift

    @property
    def error(self) -> float:
        """A bound on ‖estimate − fixed point‖∞."""
        return max(self.high - self.shift, self.shift - self.low) + self.resolution


class StoppingRule:
    """Stops once the error is within `tolerance`, or as small as floating point allows.

    Rounding can keep iterates in a cycle a little above their resolution. So near it, the rule
    also stops when the error has not fallen for `patience` rounds.

    Attributes:
        stalled: whether the error has failed to halve in `halving` rounds.
    """

    def __init__(self, tolerance: float, patience: float, halving: float = np.inf) -> None:
        self._tolerance, self._patience, self._halving = tolerance, patience, halving
        self._least, self._waited = np.inf, 0
        self._mark, self._since, self.stalled = np.inf, 0, False

    def __call__(self, bracket: Bracket) -> bool:
        self._since += 1
        if bracket.error < self._mark / 2:
            self._mark, self._since = bracket.error, 0
        self.stalled = self._since > self._halving
        self._waited = 0 if bracket.error < self._least else self._waited + 1
        self._least = min(self._least, bracket.error)
        floor = 1000 if self._waited > self._patience else 4
        return bracket.error <= max(self._tolerance, floor * bracket.resolution)


class Solution(NamedTuple):
    """Values and a policy by state. Under a horizon, they have a first axis for the time.

    Attributes:
        error: a bound on the error of `scores`.
        gains: by state, under average reward. `values` are then relative.
    """

    values: Floats
    policy: NDArray
    error: float
    gains: Floats | None = None

    @property
    def scores(self) -> Floats:
        """What is maximised, from each state at the start."""
        return np.atleast_2d(self.values)[0] if self.gains is None else self.gains


class Criterion(ABC):
    """How rewards over time add up to one score.

    Attributes:
        gamma: the weight of the next state's value in a backup.
        horizon: the number of steps, where values and policies depend on the time.
        is_discounted: whether it is the discounted sum over an infinite horizon.
        has_gain: whether the score is a reward per step, so that values are relative.
        needs_termination: whether a score is known only once its episode has terminated.
        keyword: how users ask for it.
        score_name, tag: what reports and TensorBoard call the score.
        inverse_horizon: about 1 over the steps for which an action matters. It scales step sizes.
    """

    gamma: float
    horizon: int | None = None
    is_discounted = has_gain = needs_termination = False
    keyword: str
    score_name: str
    tag: str
    inverse_horizon: float

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that select this criterion, besides `gamma`."""
        return {}

    def __str__(self) -> str:
        parts = {"gamma": self.gamma} if self.gamma < 1 or not self.keywords else {}
        return ", ".join(f"{name}={value}" for name, value in (parts | self.keywords).items())

    @property
    def stages(self) -> int:
        """How many value functions a solution has: one for each time, or one for all."""
        return self.horizon or 1

    def on(self, model: Any) -> Self:
        """This criterion with the model's final rewards and its states' earliest times attached."""
        return self

    def episode_length(self, time_limit: int) -> int:
        """The steps in an episode: the horizon if there is one, and otherwise the time limit."""
        return self.horizon or time_limit

    def with_time(self, rows: NDArray, t: Any) -> Floats:
        """Rows of states, with the time as a last column if values depend on it."""
        return np.asarray(rows, float)

    def split_time(self, rows: NDArray) -> tuple[NDArray, Any]:
        """The inverse of `with_time`."""
        return rows, 0

    def warn_of_truncation(self) -> None:  # noqa: B027 (only a horizon minds)
        """Called when the env's own time limit cuts an episode of training."""

    @abstractmethod
    def steps(self) -> int:
        """How long a simulated episode must be to tell its score."""

    def lengthened(self) -> "Criterion | None":
        """The same score from longer simulated episodes, unless they cannot or need not be."""
        return None

    def score_range(self, low: float, high: float) -> tuple[float, float]:
        """The range of an episode's score, if rewards are between these and it may terminate."""
        return self.value_range(low, high)

    def weight(self, t: Any) -> Any:
        """The weight of the reward at time `t`, in the score of a simulated episode."""
        return self.gamma**t

    def value_range(self, low: float, high: float) -> tuple[float, float]:
        """The range of the values, if mean rewards are between these and episodes may terminate."""
        steps = sum(map(self.weight, range(self.horizon))) if self.horizon else np.inf
        return steps * low if low < 0 else 0.0, steps * high if high > 0 else 0.0

    @property
    def remainder(self) -> float:
        """The share of the weight that a simulated episode leaves out."""
        return 0.0

    @property
    def truncation_assumption(self) -> str:
        """The assumption, if any, behind a score from episodes truncated at `steps`."""
        return ""

    @abstractmethod
    def sweeps(self) -> int:
        """How many sampled sweeps to make by default."""

    def size(self, before: Floats, after: Floats) -> float:
        """About how large the scores are, estimated from `after` = T·`before`."""
        return float(np.abs(after).max())

    @abstractmethod
    def evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        """A policy's scores, within `tolerance` as far as floating point allows."""

    @abstractmethod
    def optimise(
        self,
        problem: Expectation,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        """The optimal scores within `tolerance`, and a policy that earns them."""


class Bracketed(Criterion):
    """A criterion under which any backup bounds the optimum, and so an iterate's error."""

    @abstractmethod
    def per_step(self, score: Any) -> Any:
        """The amount in every step that makes this score."""

    @abstractmethod
    def bracket(
        self, before: Floats, after: Floats, can_terminate: bool, slack: float = 0.0
    ) -> Bracket:
        """Where the optimum lies, given `after` = T·`before` to within `slack`."""

    @abstractmethod
    def stopping_rule(self, tolerance: float, sweeps: int = 1) -> StoppingRule:
        """The rule for a solver that makes about this many sweeps between its brackets."""

    @abstractmethod
    def partly_evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        bracket: Bracket,
        tolerance: float,
        sweeps: int | None = None,
    ) -> Floats:
        """Partial policy evaluation after a greedy backup: `sweeps` of T_π, or adaptively many."""

    def conclude(self, bracket: Bracket, policy: NDArray) -> Solution:
        """The solution that a bracket gives, with the policy that its backup took."""
        return Solution(bracket.estimate, policy, bracket.error)
