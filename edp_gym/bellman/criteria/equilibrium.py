"""A zero-sum game's equilibrium, with bounds from what each strategy earns against a best response.

A small change in the values shows nothing: with no discount they may creep towards their limit, or
belong to a strategy that never ends the game. So only best responses decide when to stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.exact_scores import default_tolerance
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.criteria.total import Total, with_infinities
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import WithDeadEnds
from edp_gym.bellman.operators.matrix_games import Solutions, solve_stages
from edp_gym.bellman.operators.responses import Players
from edp_gym.errors import InfiniteTotalError, ModelError

GAME_CRITERIA: tuple[type[Criterion], ...] = (Discounted, Total, Horizon)
# A smaller probability is a rounding error of the simplex method.
_NEVER = 1e-12
# As a share of the values, the gap that is good enough by default. Matrix games allow little less.
_GOAL, _MOST_ROUNDS = 1e-8, 200
# Where between the bounds to sweep from, and how often. Many sweeps carry a gain far, but where no
# strategy is optimal they settle on a limit of good ones, which may be useless.
_TRIALS = (0.5, 1), (0.5, 1000), (0.0, 1), (1.0, 1), (0.0, 1000), (1.0, 1000)
_CURE = "Use a horizon, or gamma below 1."


class Equilibrium(NamedTuple):
    """Values and both strategies by state, and under a horizon by time.

    Attributes:
        lower, upper: what `rows` secures and `columns` concedes, at the first step.
    """

    values: Floats
    rows: Floats
    columns: Floats
    lower: Floats
    upper: Floats

    @property
    def gap(self) -> float:
        return float(np.nanmax(self.upper - self.lower))


class ExactGame:
    """A game whose transitions are known. `name` describes a state."""

    def __init__(
        self,
        joint: Expectation,
        players: Players,
        criterion: Criterion,
        name: Callable[[int], str] = str,
    ) -> None:
        if isinstance(joint, WithDeadEnds):
            raise ModelError("A game's rewards must be finite. Rule an action out with feasible.")
        self._joint, self._players, self._criterion, self._name = joint, players, criterion, name

    def backup(self, values: Floats, strategies: str = "mixed") -> Solutions:
        """Shapley's operator."""
        q = self._joint.action_values(values, self._criterion.gamma)
        return solve_stages(q, self._players, strategies, self._name)

    def induct(self, strategies: str = "mixed") -> Solutions:
        """Backward induction. The values and strategies are by time, and `gap` is the total."""

        def backup(ahead: Floats) -> tuple[Floats, ...]:
            *tables, gap = self.backup(ahead, strategies)
            return *tables, np.array([gap])

        horizon = self._criterion
        assert isinstance(horizon, Horizon)
        values, rows, columns, gaps = horizon.induct(backup, len(self._joint.feasible))
        gap = float(gaps.sum()) + horizon.rounding(values)
        return Solutions(horizon.where_reached(values), rows, columns, gap)

    def guarantee(self, player: int, strategy: Floats, guess: Floats | None = None) -> Floats:
        """Player 0's score when `player` keeps to a strategy, and the other responds best.

        Any error of the solver is against `player`. Under a horizon the strategy may be by time.
        """
        criterion, joint, sign = self._criterion, self._joint, 2 * player - 1
        if isinstance(criterion, Horizon):
            best, error = np.zeros(len(joint.feasible)), 0.0
            for stage in np.broadcast_to(strategy, (criterion.horizon, *strategy.shape[-2:]))[::-1]:
                q = joint.action_values(sign * best, criterion.gamma)
                q[joint.feasible] *= sign
                best = np.nan_to_num(self._players.averaged(player, stage, q).max(axis=1), neginf=0)
                error += criterion.rounding(best[None])
            return criterion.where_reached(sign * (best + error))
        response = self._players.against(player, strategy, joint, sign)
        tolerance = default_tolerance(response.typical_rewards()) / 10
        try:
            solution = criterion.optimise(
                response, tolerance, None if guess is None else sign * guess
            )
        except InfiniteTotalError:
            solution = with_infinities(response.enumerated(response.feasible))
        if solution.error == np.inf:
            return np.full(len(strategy), sign * np.inf)
        return sign * np.where(joint.feasible.any(axis=1), solution.values + solution.error, 0)

    def equilibrium(self, tolerance: float | None = None) -> Equilibrium:
        """Value iteration and then, while the bounds are apart, Hoffman and Karp's iteration.

        That improves each strategy against what it now secures, which is sure but can be slow.
        So it also tries the middle of the bounds, as in a bisection.
        """
        from edp_gym.bellman.operators.components import ComponentSweeps

        if isinstance(self._criterion, Horizon):
            values, rows, columns, _ = self.induct()
            return Equilibrium(values, rows, columns, *map(self.guarantee, (0, 1), (rows, columns)))
        sweep = ComponentSweeps(self._joint, self._players, self._criterion.gamma, self._name)
        size = len(self._joint.feasible)
        rows, columns = (np.zeros((size, count)) for count in self._players.counts)
        best = self._bounded(sweep(np.zeros(size), rows, columns))
        goal = tolerance or _GOAL * np.abs(best.values).max()
        trials, failures = list(_TRIALS), 0
        for _ in range(_MOST_ROUNDS):
            if best.gap <= goal or failures == len(trials) or deadline.has_passed():
                break
            low, high = (np.where(np.isfinite(end), end, best.values) for end in best[3:])
            share, most_sweeps = trials[0]
            tried = sweep(low + share * (high - low), best.rows, best.columns, most_sweeps)
            before, best = best, self._better_of(best, self._bounded(tried))
            gaps, earlier = best.upper - best.lower, before.upper - before.lower
            failures = 0 if ((gaps < 0.99 * earlier) & (earlier > goal)).any() else failures + 1
            if not best.gap < 0.7 * before.gap:
                trials.append(trials.pop(0))
        return best._replace(values=np.clip(best.values, best.lower, best.upper))

    def _bounded(self, solved: Solutions) -> Equilibrium:
        rows, columns = (np.where(table > _NEVER, table, 0) for table in solved[1:3])
        rows, columns = (table / table.sum(axis=1, keepdims=True) for table in (rows, columns))
        lower = self.guarantee(0, rows, solved.values)
        upper = self.guarantee(1, columns, solved.values)
        for state in np.flatnonzero(np.isposinf(lower) | np.isneginf(upper))[:1].tolist():
            who = "the first player" if lower[state] > 0 else "the opponent"
            raise InfiniteTotalError(
                state, f"{who} can keep play going for ever, at a profit", _CURE
            )
        slack = 1e-6 * np.abs(solved.values).max()
        for state in np.flatnonzero(lower > upper + slack)[:1].tolist():
            raise InfiniteTotalError(
                state, "the best play goes on for ever, with gains and losses in turn", _CURE
            )
        return Equilibrium(solved.values, rows, columns, lower, upper)

    def _better_of(self, old: Equilibrium, new: Equilibrium) -> Equilibrium:
        """In each state, each player takes the strategy that does better from there."""
        strategies, bounds = [], []
        for player, sign in enumerate((1, -1)):
            was, now = old[3 + player], new[3 + player]
            strategy, bound = new[1 + player], now
            if (worse := sign * now < sign * was - 1e-12 * np.abs(new.values)).any():
                strategy = np.where(worse[:, None], old[1 + player], strategy)
                bound = self.guarantee(player, strategy, new.values)
            changed = bound != was
            if not np.sum(sign * (bound[changed] - was[changed]).clip(-1e300, 1e300)) >= 0:
                strategy, bound = old[1 + player], was
            strategies.append(strategy)
            bounds.append(bound)
        return Equilibrium(new.values, *strategies, *bounds)
