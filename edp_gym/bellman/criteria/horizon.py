"""A finite horizon: backward induction."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import WithDeadEnds
from edp_gym.errors import ModelError, warn


class Horizon(Criterion):
    """Σ γᵗ·rₜ over the first `horizon` steps, or until termination if that is sooner.

    Attributes:
        final: by state, the value at the horizon.
        earliest: by state, the time before which its value is NaN, as for a `CodedNumbering`.
    """

    horizon: int
    final: Floats | float = 0.0
    earliest: Ints | None = None
    keyword, score_name, tag = "horizon", "total", "eval/total"

    def __init__(self, horizon: int, gamma: float) -> None:
        self.horizon, self.gamma = validation.count("horizon", horizon), gamma
        self.inverse_horizon = max(1 / self.horizon, 1 - gamma, 0.05)
        if gamma < 1:
            self.score_name, self.tag = "discounted return", "eval/return"

    @property
    def keywords(self) -> dict[str, Any]:
        return {"horizon": self.horizon}

    def on(self, model: Any) -> Self:
        criterion, final = copy.copy(self), model.final_rewards
        criterion.final = 0.0 if final is None else final
        criterion.earliest = getattr(model.states, "earliest", None)
        return criterion

    def without_final(self) -> Self:
        criterion = copy.copy(self)
        criterion.final = 0.0
        return criterion

    def where_reached(self, values: Floats) -> Floats:
        """Values by time, or at time 0, with NaN where there is none."""
        if self.earliest is not None:
            for t, stage in enumerate(np.atleast_2d(values)):
                stage[self.earliest > t] = np.nan
        return values

    def with_time(self, rows: NDArray, t: Any) -> Floats:
        times = np.broadcast_to(t, rows.shape[:-1])[..., None]
        return np.concatenate([rows, times], axis=-1, dtype=float)

    def split_time(self, rows: NDArray) -> tuple[NDArray, Any]:
        return rows[:, :-1], rows[:, -1].astype(np.int64)

    def warn_of_truncation(self) -> None:
        warn(
            f"The env cuts episodes before the horizon of {self.horizon} steps, so the later steps "
            "are not learnt. Raise its own time limit, or use an agent that sweeps, such as EVI."
        )

    def steps(self) -> int:
        return self.horizon

    def sweeps(self) -> int:
        """One sweep, since it goes through all the times."""
        return 1

    def by_time(self, *tables: NDArray) -> list[NDArray]:
        """Each table, repeated for every time. They are refused if they cannot fit."""
        validation.require_memory(
            2.0 * self.horizon * sum(table.nbytes for table in tables),  # saving makes a copy
            f"A policy for {len(tables[0]):,} states at each of {self.horizon:,} times",
            "Use a shorter horizon. Over a long one, average=True or gamma=1 does nearly as well.",
        )
        return [np.repeat(table[None], self.horizon, axis=0) for table in tables]

    def induct(
        self, backup: Callable[[Floats], tuple[NDArray, ...]], n_states: int
    ) -> list[NDArray]:
        """Backward induction: all that `backup` returns, by time. The values come first."""
        stage = backup(np.zeros(n_states) + self.final)
        tables = self.by_time(*stage)
        for t in reversed(range(self.horizon - 1)):
            stage = backup(stage[0])
            for table, part in zip(tables, stage, strict=True):
                table[t] = part
        return tables

    @staticmethod
    def rounding(values: Floats) -> float:
        """A bound on the accumulated rounding error of these values by time."""
        error = float((1e-15 * np.maximum(values.max(axis=1), -values.min(axis=1))).sum())
        if not np.isfinite(error):
            raise ModelError("The values overflow floating point. Scale the rewards down.")
        return error

    def evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        """The values at time 0 of a policy, which may be stationary or depend on the time."""
        values, error, last = np.zeros(len(problem.feasible)) + self.final, 0.0, None
        for actions in np.broadcast_to(policy, (self.horizon, len(values)))[::-1]:
            if last is None or not np.array_equal(actions, last):
                chain, last = problem.chain(np.array(actions)), actions
            values = chain.backup(values, self.gamma)
            error += self.rounding(values[None])
        return Solution(self.where_reached(values), policy, error)

    def optimise(
        self,
        problem: Expectation,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        problem = problem.for_one_solver()
        values, policy = self.induct(
            lambda ahead: problem.greedy_backup(ahead, self.gamma), len(problem.feasible)
        )
        ruinous = isinstance(problem, WithDeadEnds)
        error = self.rounding(np.where(np.isneginf(values), 0, values) if ruinous else values)
        return Solution(self.where_reached(values), policy, error)
