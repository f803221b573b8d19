"""Exact scores and action values in a finite model, of its reward or of the step's metrics."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from edp_gym.adapters.metric_means import metric_means
from edp_gym.adapters.policies import policy_table
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.criteria.exact_scores import optimum, policy_scores
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.operators.matrix import WithDeadEnds
from edp_gym.errors import ModelError
from edp_gym.models.model import Model
from edp_gym.models.simulation.metrics import Objective
from edp_gym.runtime.rng.distributions import tail_assumptions

# Where simulation would do too, no more states than this are looked for.
_MOST_STATES = 300_000


class ExactEvaluator:
    """Policies are tables of action indices by state and, under a horizon, perhaps by time."""

    def __init__(self, task: Task, criterion: Criterion, model: Model) -> None:
        model.refresh()
        self.task, self.model = task, model
        self.problem, self.criterion = model.expectation(), criterion.on(model)
        self._means: dict[str, Floats] = {}

    @classmethod
    def if_affordable(
        cls, task: Task, criterion: Criterion, most_states: int = _MOST_STATES
    ) -> Self | None:
        """The one rule for when a score is exact: where `solve` would be, up to `most_states`."""
        if task.under(criterion).coupled or not task.has_discrete_spaces:
            return None
        model = task.table(min(most_states, task.most_states))
        if model is None and not task.problem:
            model = None if isinstance(enumerated := task.quickly_enumerated(), str) else enumerated
        if model is None or model.n_states > most_states:
            return None
        try:
            model.refresh()
            return cls(task, criterion, model) if model.is_solved_exactly(criterion) else None
        except ModelError:
            return None

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.model.assumptions + tail_assumptions(self.model.truncation)

    def means(self, name: str) -> Floats:
        """A metric's mean in one step, by state and action. It is NaN where play cannot go."""
        if name not in self._means:
            self._means[name] = metric_means(self.task, self.criterion, self.model, name)
        return self._means[name]

    def with_objective(self, objective: Objective) -> Self:
        other, feasible = copy.copy(self), self.problem.feasible
        rewards = np.zeros(feasible.shape)
        for name, weight in objective.metrics.items():
            rewards += weight * np.nan_to_num(self.means(name))
        if objective.reward:
            rewards += np.where(feasible, self.problem.action_values(np.zeros(len(feasible)), 0), 0)
        elif isinstance(self.criterion, Horizon):
            other.criterion = self.criterion.without_final()
        other.problem = self.problem.with_rewards(rewards)
        return other

    def of(self, name: str) -> Self:
        return self.with_objective(Objective.of(name))

    def scores(self, table: Ints, tolerance: float | None = None, guess: Any = None) -> Solution:
        return policy_scores(self.criterion, self.problem, table, tolerance, guess)

    def solution(self, table: Ints) -> Solution:
        """As `scores`, but under a horizon it has the values at every time."""
        scored, criterion = self.scores(table), self.criterion
        if not isinstance(criterion, Horizon):
            return scored
        stages = zip(self.action_values(table), table[::-1], strict=True)
        values = np.array([self._taken(q, actions) for q, actions in stages][::-1])
        return Solution(criterion.where_reached(values), table, scored.error)

    def optimum(self, guess: Floats | None = None) -> Solution:
        return optimum(self.criterion, self.problem, self.model.start, None, guess)

    def from_start(self, solution: Solution) -> float:
        firsts = self.model.start > 0
        return float(self.model.start[firsts] @ solution.scores[firsts])

    def bounds(self, solution: Solution) -> tuple[float, float]:
        return self.model.at_start(
            solution.scores - solution.error, solution.scores + solution.error
        )

    def action_values(self, table: Ints) -> Iterator[Floats]:
        """Q^π by state and action: under a horizon, for each time from the last back."""
        criterion: Any = self.criterion
        problem, states = self.problem, np.arange(self.model.n_states)
        if not criterion.horizon:
            solution = self.scores(table)
            yield self._backed_up(
                solution.values, np.zeros(len(states)) if solution.gains is None else solution.gains
            )
            return
        values = criterion.final + np.zeros(len(states))
        for actions in np.broadcast_to(table, (criterion.horizon, len(states)))[::-1]:
            yield (q := problem.action_values(values, criterion.gamma))
            values = self._taken(q, actions)

    def _taken(self, q: Floats, actions: Ints) -> Floats:
        values = q[np.arange(len(q)), actions]
        return values if self.ruinous else np.nan_to_num(values, neginf=0)

    @property
    def ruinous(self) -> bool:
        """Whether a state with no action is worth −∞, rather than out of use."""
        return isinstance(self.problem, WithDeadEnds)

    def _backed_up(self, values: Floats, gains: Floats) -> Floats:
        problem: Any = self.problem
        gamma, gains = self.criterion.gamma, np.nan_to_num(gains, neginf=0)[:, None]
        if problem.durations is None:
            return np.asarray(problem.action_values(values, gamma) - gains)
        ahead, times = problem.matrix().copy(), problem.matrix().copy()
        ahead.data *= gamma**problem.durations
        times.data *= problem.durations
        ahead.eliminate_zeros()
        later, spent = (
            part.reshape(problem.feasible.shape) for part in (ahead @ values, times.sum(axis=1))
        )
        return np.asarray(problem.rewards + later - gains * spent)

    def visits(self, table: Ints) -> Iterator[Floats]:
        """The probability of being in each state at each time, from the start."""
        now, last = self.model.start, None
        for t in itertools.count():
            yield now
            actions = table[min(t, len(table) - 1)] if table.ndim == 2 else table
            if last is None or (table.ndim == 2 and not np.array_equal(actions, last)):
                moves, last = self.problem.enumerated_chain(actions).moves.T.tocsr(), actions
            now = moves @ now


class ExactGains(NamedTuple):
    """For each policy, bounds on its gain from the start."""

    bounds: list[tuple[float, float]]
    assumptions: tuple[str, ...]


def exact_gains(task: Task, criterion: Criterion, policies: Sequence[Any]) -> ExactGains | None:
    """A policy of None is the optimal one. There is no result unless each has a table."""
    exact = ExactEvaluator.if_affordable(task, criterion) if criterion.has_gain else None
    if exact is None or exact.model.start_observed:
        return None
    try:
        solutions = [
            exact.optimum()
            if policy is None
            else exact.scores(policy_table(task, exact.model, policy, criterion))
            for policy in policies
        ]
    except ModelError:  # a policy may be undefined in states that it never meets
        return None
    bounds = list(map(exact.bounds, solutions))
    return ExactGains(bounds, exact.assumptions) if np.isfinite(bounds).all() else None
