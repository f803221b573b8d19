"""Lagrangian relaxation of a weakly coupled MDP (Hawkins, 2003; Adelman and Mersereau, 2008)."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, NDArray
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION, horizon_of
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.criteria.exact_scores import default_tolerance
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.errors import ModelError, naming_states
from edp_gym.learning.agent import Agent, Budget
from edp_gym.learning.constraints.multipliers import Multipliers, Trial
from edp_gym.learning.constraints.priority_policy import ExactResiduals, PriorityPolicy
from edp_gym.learning.constraints.priority_table import PriorityTable
from edp_gym.learning.saving import OtherStatesError
from edp_gym.models.coupled.knapsack import Needs, needs_of, require_room_to_start
from edp_gym.models.coupled.model import CoupledModel, Parts, require_reached
from edp_gym.models.spaces.variables import variables_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GAP, _MOST_CUTS = 1e-9, 300  # the share of the bound that better prices may still take off it
# Under a horizon: the temperatures, as shares of a typical reward, and the search's steps at each.
_TEMPERATURES, _STEPS = 10.0 ** -np.arange(1, 8), 150
# Prices that are kept ready for each limit in total, and the most values that they may all take.
_MOST_TRIALS, _MOST_VALUES = 32, 3e7
_MOST_PRICED_STEPS = 100  # under a discount, that get a price of their own
_GAIN_WEIGHT = 1000  # in steps: how far a difference in gain outweighs one in relative value


class LagrangianRelaxation(Agent):
    """Puts a price on each limit of a `WeaklyCoupled` problem, and solves each part exactly.

    At any prices, the parts' values plus the worth of the limits bound every policy's score. It
    finds the prices that make that least, in one iteration and with no samples. The policy then
    chooses the parts' actions together, by their action values, within the limits.

    Attributes:
        bound: that upper bound from the start, with the solvers' own error.
        prices: by name. Under a horizon, a limit on each step has an array, by time.
    """

    access, _criteria = "tables", EVERY_CRITERION
    _saved = ("bound", "names", "part_names")
    needs_masks = False

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
    ) -> None:
        task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        if task.coupled_model is None:
            raise ModelError(
                "LagrangianRelaxation needs a WeaklyCoupled problem, or its env. Use solve."
            )
        self._use(task.coupled_model)

    def _use(self, model: CoupledModel) -> None:
        if model.problem.in_total and self._criterion.has_gain:
            raise ModelError(
                "In the long run a limit in total is spent, so average=True cannot allow for it. "
                "Give a horizon, or make it a limit on each step."
            )
        self.model, self.names, self.bound, self.converged = model, model.names, math.inf, False
        self.observation_space, self.action_space = model.states.space(), model.actions.space()
        self.part_names = [[part.states.names, part.actions.names] for part in model.problem.parts]
        parts, horizon = model.parts, horizon_of(self)
        self._needs, self._solved_for = needs_of(parts, horizon), self.gamma
        require_room_to_start(model, self._needs)
        validation.require_memory(
            64.0 * (horizon or 1) * len(parts.codes), "The parts' values", "Use a shorter horizon."
        )
        self._table = MatrixExpectation.from_sparse(
            parts.moves(), parts.rewards, np.isfinite(parts.rewards)
        )
        counts = np.repeat(np.bincount(parts.kinds), np.diff(parts.state_firsts))
        self._starts = parts.start * np.append(counts, 0)  # how many parts start in each state
        nothing = np.zeros((1, horizon or 1, len(parts.limits)))
        values = np.zeros((1, (horizon or 0) + 1, len(parts.codes)))
        self._policy = self._policy_of(nothing, values, np.zeros(values[0].shape, np.int64))

    def _begin(self) -> None:
        if self._solved_for != self.gamma or not self.model.is_current:
            before, self.model = self.model.parts, CoupledModel(self.model.problem)
            if self._solved_for != self.gamma or not before.equals(self.model.parts):
                self._use(self.model)

    def _default_budget(self) -> Budget:
        return Budget(iterations=1)

    def _iterate(self) -> None:
        with naming_states(self.model.state_name):
            if horizon := horizon_of(self):
                best = self._prices_by_time(horizon, self.model.parts.final_rewards)[0]
            else:
                best = self._stationary_prices()
            self.bound, solution = self._relaxed(best)
            if self._criterion.is_discounted:
                self.bound = min(self.bound, self._bound_with_first_steps_priced(best))
            trials = [best, *self._other_total_prices(best, solution)]
            solutions = [solution, *(self._relaxed(prices)[1] for prices in trials[1:])]
            values = np.array([self._values_of(solution) for solution in solutions])
            if self._criterion.is_discounted and len(trials) > 1:
                values = np.array([self._values_as_prices_rise(prices) for prices in trials])
                bounds = values[:, 0] @ self._starts + list(map(self._worth_of_limits, trials))
                self.bound = min(self.bound, float(bounds.min()))
        greedy = np.array([np.atleast_2d(solution.policy)[0] for solution in solutions])
        self._policy, self.converged = self._policy_of(np.array(trials), values, greedy), True

    # The relaxation. Prices are by time and limit, in that time's money.

    def _relaxed(self, prices: Floats, guess: Floats | None = None) -> tuple[float, Solution]:
        """The Lagrangian bound at these prices, and the parts' solution."""
        parts, criterion = self.model.parts, self._criterion
        if criterion.horizon:
            values = self._induct(prices, parts.final_rewards, temperature=0)
            solution = Solution(
                values, np.zeros(values.shape, np.int64), criterion.rounding(values)
            )
        else:
            priced = self._table.with_rewards(parts.rewards - parts.uses @ prices[0])
            solution = criterion.optimise(priced, default_tolerance(parts.rewards), guess)
        earned = float(self._starts @ solution.scores) + len(parts.kinds) * solution.error
        return earned + self._worth_of_limits(prices), solution

    def _worth_of_limits(self, prices: Floats) -> float:
        parts = self.model.parts
        return float(self._allowances(prices)[0] + prices[0] @ (parts.limits * parts.is_total))

    def _allowances(self, prices: Floats) -> Floats:
        """By time, the worth of the limits on each step from then on."""
        parts, criterion = self.model.parts, self._criterion
        worth = prices @ (parts.limits * ~parts.is_total)
        if not criterion.horizon:
            return np.asarray(worth / (1 - self.gamma) if criterion.is_discounted else worth)
        for t in reversed(range(len(worth) - 1)):
            worth[t] += self.gamma * worth[t + 1]
        return np.asarray(worth)

    def _stationary_prices(self) -> Floats:
        """Kelley's cutting planes. With no discount and no horizon, steps are too many to price."""
        parts, criterion = self.model.parts, self._criterion
        priced = np.flatnonzero(parts.is_total | (not criterion.needs_termination))
        best, lowest, guess = np.zeros((1, len(parts.limits))), math.inf, None

        def trial(multipliers: Floats) -> Trial:
            nonlocal best, lowest, guess
            prices = np.zeros(best.shape)
            prices[0, priced] = multipliers
            bound, solution = self._relaxed(prices, guess)
            best, lowest, guess = (
                prices if bound < lowest else best,
                min(bound, lowest),
                solution.values,
            )
            tables = (self._table.with_rewards(parts.uses[..., k]) for k in priced)
            scores = (criterion.evaluate(table, solution.policy, 1e-12).scores for table in tables)
            used = np.array([self._starts @ each for each in scores])
            return Trial(
                None, multipliers, self._starts @ solution.scores + multipliers @ used, used
            )

        steps = 1 / (1 - self.gamma) if criterion.is_discounted else 1
        limits = parts.limits * np.where(parts.is_total, 1, steps)
        first = trial(np.zeros(len(priced)))
        if not len(priced):
            return best
        search = Multipliers({str(k): limits[k] for k in priced}, first)
        while len(search.trials) < _MOST_CUTS and not deadline.has_passed():
            if (mixture := search.mixture()) is None:
                break
            is_known = any(np.array_equal(mixture.prices, old.prices) for old in search.trials)
            if mixture.keeps_limits and (is_known or lowest - mixture.score <= _GAP * search.unit):
                break
            search.trials.append(trial(mixture.prices))
        return best

    def _stage(self, ahead: Floats, prices: Floats, temperature: float) -> tuple[Floats, Floats]:
        """The values, by a soft maximum, and the probabilities of the actions under that."""
        parts = self.model.parts
        q = self._table.action_values(ahead, self.gamma).T - (parts.uses @ prices).T
        best = q.max(axis=0)
        if not temperature:
            return best, q
        shares = np.exp(((q - best) / temperature).clip(-100))
        totals = shares.sum(axis=0)
        return best + temperature * np.log(totals), (shares / totals).T

    def _induct(self, prices: Floats, last: Floats, temperature: float) -> Floats:
        values = np.tile(last, (len(prices) + 1, 1))
        for t in reversed(range(len(prices))):
            values[t] = self._stage(values[t + 1], prices[t], temperature)[0]
        return values

    def _bound_with_first_steps_priced(self, stationary: Floats) -> float:
        """Under a discount, one price for all times lets the parts save up a limit that they do not
        need at first, and counts late use of a limit in total at a discount."""
        parts, steps = self.model.parts, min(math.ceil(5 / (1 - self.gamma)), _MOST_PRICED_STEPS)
        later = stationary * ~parts.is_total
        solution = self._relaxed(later)[1]
        rest = float(self._allowances(later)[0]) + len(parts.kinds) * solution.error
        return self._prices_by_time(steps, solution.values)[1] + self.gamma**steps * rest

    def _prices_by_time(self, horizon: int, last: Floats) -> tuple[Floats, float]:
        """The prices for `horizon` steps, after which states are worth `last`, and their bound.

        They are too many for cutting planes. So the bound is smoothed, less and less, and L-BFGS
        follows its gradient: the limits, less what the parts then use."""
        from scipy.optimize import minimize

        parts = self.model.parts
        weights = np.maximum(self.gamma ** np.arange(horizon), 1e-100)[:, None]
        onward, uses = parts.moves().T.tocsr(), parts.uses.reshape(-1, len(parts.limits))
        # Each price is one of the unknowns times a factor, which makes all about as sensitive.
        unknowns = np.arange(horizon * len(parts.limits)).reshape(horizon, -1)
        unknowns = np.unique(np.where(parts.is_total, unknowns[0], unknowns), return_inverse=True)[
            1
        ].reshape(horizon, -1)
        size = 1e10 * default_tolerance(np.append(parts.rewards, parts.final_rewards))
        factors = np.where(parts.is_total, 1 / weights / math.sqrt(horizon), 1 / np.sqrt(weights))
        factors *= size / np.where(uses.any(axis=0), np.abs(uses).max(axis=0), 1)
        scale = size * len(parts.kinds)
        allowed = parts.limits * np.where(parts.is_total, np.arange(horizon)[:, None] == 0, 1)

        def bound_at(prices: Floats) -> float:
            values = self._induct(prices, last, temperature=0)
            error = len(parts.kinds) * Horizon.rounding(values)
            return float(self._starts @ values[0] + (weights * prices * allowed).sum() + error)

        def smoothed(x: Floats, temperature: float) -> tuple[float, Floats]:
            prices, visits, slopes = x[unknowns] * factors, self._starts, np.zeros(unknowns.shape)
            values = self._induct(prices, last, temperature)
            for t in range(horizon):
                taken = (
                    visits[:, None] * self._stage(values[t + 1], prices[t], temperature)[1]
                ).ravel()
                slopes[t], visits = -taken @ uses, onward @ taken
            bound = self._starts @ values[0] + (weights * prices * allowed).sum()
            gradient = np.bincount(
                unknowns.ravel(), (weights * factors * (allowed + slopes)).ravel()
            )
            return bound / scale, gradient / scale

        def stop_in_time(_: Floats) -> None:
            if deadline.has_passed():
                raise StopIteration

        x = np.zeros(unknowns.max() + 1)
        best, lowest = 0 * factors, bound_at(0 * factors)
        for temperature in size * _TEMPERATURES:
            options = {"maxfun": _STEPS, "ftol": 1e-12, "gtol": 1e-7, "maxcor": 30}
            found = minimize(
                smoothed,
                x,
                (temperature,),
                "L-BFGS-B",
                True,
                bounds=[(0, None)] * len(x),
                options=options,
                callback=stop_in_time,
            )
            x, bound = found.x, bound_at(found.x[unknowns] * factors)
            if bound < lowest:
                best, lowest = x[unknowns] * factors, bound
            # The smoothing adds this much, and no more than that is left to gain.
            if found.fun * scale - bound <= 1e-6 * abs(bound) or deadline.has_passed():
                break
        return best, lowest

    # The policy

    def _other_total_prices(self, best: Floats, solution: Solution) -> list[Floats]:
        """From 0 to what stops all use, densest near the best: for each limit, and for all."""
        parts, totals = self.model.parts, np.flatnonzero(self.model.parts.is_total)
        if not len(totals):
            return []
        values, times = self._values_of(solution), np.arange(len(best))
        weights = np.maximum(self.gamma**times, 1e-100)[:, None]
        gains = 0.0
        for ahead, weight in zip(values[-len(best) :], weights, strict=True):
            q = self._table.action_values(ahead, self.gamma)
            gains = np.maximum(
                gains, weight * (q - np.where(np.isfinite(q), q, np.inf).min(axis=1, keepdims=True))
            )
        extra = parts.uses - np.where(self._table.feasible[..., None], parts.uses, np.inf).min(
            axis=1, keepdims=True
        )
        highest = np.maximum(
            (np.asarray(gains)[..., None] / np.where(extra > 0, extra, np.inf)).max(axis=(0, 1)),
            2 * best[0],
        )
        groups = [[k] for k in totals] + [list(totals)] * (len(totals) > 1)
        each = int(np.clip(_MOST_VALUES / values.size / len(groups), 4, _MOST_TRIALS)) // 2
        shares, trials = (np.arange(1, each + 1) / each) ** 2, []
        for group in groups:
            for target, reach in ((0 * highest, shares), (highest, shares**2)):
                for share in reach if (target[group] != best[0, group]).any() else ():
                    trials.append(prices := best.copy())
                    prices[:, group] += share * (target[group] - best[0, group]) / weights
        return trials

    def _values_as_prices_rise(self, prices: Floats) -> Floats:
        """Now and a step later. Under a discount, what is scarce in total gains 1/γ in price with
        each step (Hotelling's rule). A constant price would hoard it."""
        steps = np.arange(min(math.ceil(5 / (1 - self.gamma)), 10 * _MOST_PRICED_STEPS) + 1)
        growth = 1 / np.maximum(self.gamma**steps, 1e-4)[:, None]
        rising = prices * np.where(self.model.parts.is_total, growth, 1)
        later = self._relaxed(rising[-1:])[1]
        values = self._induct(rising[:-1], later.values + later.error, temperature=0)
        return np.asarray(values[:2] + Horizon.rounding(values))

    def _values_of(self, solution: Solution) -> Floats:
        """By time. Where a part's gain depends on its state, that outweighs its relative value."""
        if solution.gains is None:
            return np.atleast_2d(solution.values)
        firsts = self.model.parts.state_firsts
        highest = np.repeat(
            np.maximum.reduceat(solution.gains, firsts), np.append(np.diff(firsts), 1)
        )
        losses = np.where(self.model.can_terminate, solution.gains, solution.gains - highest)
        return np.atleast_2d(solution.values + _GAIN_WEIGHT * losses)

    def _policy_of(self, prices: Floats, values: Floats, greedy: NDArray) -> PriorityPolicy:
        allowances = self._allowances(prices[0]) * (not self._criterion.has_gain)
        fixed = self.model.parts, self._needs, self.gamma, horizon_of(self) or 0
        return PriorityPolicy(*fixed, prices, values, greedy, allowances)

    @property
    def prices(self) -> dict[str, Any]:
        """A limit in total that has the name of one on each step is called ``name in total``."""
        parts, prices = self._policy.parts, {}
        for name, is_total, by_time in zip(
            self.names, parts.is_total, self._policy.prices[0].T, strict=True
        ):
            key = f"{name} in total" if name in prices else name
            prices[key] = by_time.copy() if horizon_of(self) and not is_total else float(by_time[0])
        return prices

    def _rows_of(self, observation: Any, call: str) -> tuple[NDArray, bool]:
        rows, batched = super()._rows_of(observation, call)
        states = variables_of(self.observation_space)
        assert states
        for row in rows[
            ~((states.low <= rows) & (rows <= states.high)).all(axis=1) | ~states.on_strides(rows)
        ]:
            states.checked(row, "what was given")
        return rows, batched

    def _by_time(self, answer: Any, rows: NDArray, t: Any) -> NDArray:
        require_reached(self._policy.parts, rows)
        if len(times := np.unique(t)) == 1:
            return np.asarray(answer(rows, int(times[0])))
        return np.concatenate(
            [answer(row[None], int(now)) for row, now in zip(rows, t, strict=True)]
        )

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self._by_time(self._policy.actions, observations, t)

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        return np.asarray(self._by_time(self._policy.bounds, observations, t).min(axis=1))

    def _final_reward(self, row: NDArray) -> float:
        parts = self._policy.parts
        return float(parts.final_rewards[parts.indices(row[None])].sum())

    def _training_task(self) -> Task | None:
        raise ModelError("The parts' actions are too many to list together. See to_frame.")

    def exact_residuals(self, criterion: Criterion) -> ExactResiduals:
        return ExactResiduals(self._policy, criterion)

    def tabulate_policy(self, named: Any = None) -> Any:
        return PriorityTable(self, self._policy)

    def plot(self, x: str | None = None, y: str | None = None, **fixed: Any) -> "Figure":
        """The priority of each part in each state. Under a horizon, give the time as `t`."""
        if x or y or fixed.keys() - {"t"}:
            raise ModelError("This picture has each part and state, and takes only the time t.")
        return self.tabulate_policy().plot(fixed.get("t", 0))  # type: ignore[no-any-return]

    def _chooser(self) -> tuple[Any, list[str]]:
        return self._policy, []

    def _state(self) -> dict[str, Any]:
        policy = self._policy
        tables = {"parts": policy.parts.to_saved(), "needs": policy.needs._asdict()}
        return super()._state() | {"policy": vars(policy) | tables}

    def _restore(self, state: dict[str, Any]) -> None:
        saved = state["policy"]
        parts, needs = Parts.from_saved(saved["parts"]), Needs(**saved["needs"])
        if hasattr(self, "model") and not parts.equals(self.model.parts):
            raise OtherStatesError(
                "The saved agent has other parts or limits than this problem. Pass the one that it "
                "solved, or solve this one."
            )
        super()._restore(state)
        self._policy = PriorityPolicy(**saved | {"parts": parts, "needs": needs})
