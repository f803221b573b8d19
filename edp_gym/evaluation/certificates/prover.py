"""Gathers samples, and turns them into bounds on the optimal value and on a policy's."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.errors import InfiniteTotalError, ModelError, naming_states, warn
from edp_gym.evaluation.certificates.assumptions import Assumptions
from edp_gym.evaluation.certificates.certificate import Certificate
from edp_gym.evaluation.certificates.error_bounds import Bound, Side, error_bound_for
from edp_gym.evaluation.certificates.optimistic_operator import OptimisticOperator
from edp_gym.evaluation.certificates.samples import SampleStore
from edp_gym.models.model import Model
from edp_gym.models.step_model import StepModel
from edp_gym.progress import report

# The smallest batch for a pair: less overhead against coarser allocation.
MIN_DRAWS = 128
# Caps on the steps of an occupancy estimate, and on a count's growth in a round. A higher growth
# needs fewer rounds, but can overshoot.
_MAX_STEPS, _MAX_GROWTH = 1000, 6
# A margin falls about as n^−0.75, so a draw's marginal value falls as n^−1.75.
_DECAY_EXPONENT = 1.75


def worth_of(bound: Bound, moves: Any, first: Floats, criterion: Criterion) -> Floats:
    """What each pair's margin adds to a bound at the states `first`.

    Once the optimistic policy's pairs are drawn, another policy takes its place. So the states that
    near ties lead to count too, and every state a little.
    """
    near_ties = bound.excess / np.maximum(bound.excess.sum(axis=1, keepdims=True), 1e-300)
    occupancy = np.maximum(
        *(_occupancy(moves, mix, first, criterion) for mix in (bound.played, near_ties))
    )
    return np.asarray((occupancy + occupancy.mean() / 10)[:, None] * bound.excess)


def _occupancy(moves: Any, played: Floats, first: Floats, criterion: Criterion) -> Floats:
    """The approximate occupancy measure of a policy, from the states `first`.

    `moves` is a sparse matrix with a row for each pair.
    """
    from scipy import sparse

    pairs = np.flatnonzero(played)
    parts = played.flat[pairs], (pairs // played.shape[1], pairs)
    onward = (sparse.csr_array(parts, moves.shape[::-1]) @ moves).T * criterion.gamma
    total, now, steps = 0 * first, first, criterion.steps()
    for step in range(min(steps, _MAX_STEPS)):
        total, last, now = total + now, now, onward @ now
        decay = now.sum() / max(last.sum(), 1e-300)
        if now.sum() < 1e-6 or (step > 20 and np.abs(now - decay * last).sum() < 1e-3 * now.sum()):
            break
    return np.asarray(total + now * min(1 / max(1 - decay, 1e-12), steps - step - 1))


def targets(worth: Floats, counts: Floats, growth: float) -> Floats:
    """The counts that equalise a draw's marginal value, with `growth` times as many added.

    `worth` is what each pair's margin adds to the gap.
    """
    base, extra = np.maximum(counts, MIN_DRAWS), growth * counts.sum()
    shape = base * (worth / max(worth.max(), 1e-300) / base) ** (1 / _DECAY_EXPONENT)
    low, high = -10.0, 200.0
    for _ in range(20):
        wanted = np.minimum(shape * 2 ** (middle := (low + high) / 2), _MAX_GROWTH * base)
        low, high = (
            (middle, high) if np.maximum(wanted - counts, 0).sum() < extra else (low, middle)
        )
    return np.asarray(wanted)


def in_groups(draws: Floats, budget: float) -> Ints:
    """Round counts to powers of two, so that many pairs share noise, and fit them to the budget."""
    powers = np.rint(np.log2(np.maximum(draws, MIN_DRAWS)))
    counts = np.where(draws >= MIN_DRAWS / 4, 2**powers, 0)
    if counts.sum() > budget:
        counts = np.floor(counts * budget / counts.sum())
        counts[np.argsort(-counts, kind="stable")[: int(budget - counts.sum())]] += 1
    return counts.astype(np.int64)


# The seconds of remaining work that are worth a message.
LONG = 60.0
# A quicker round says little of the pace, since its time is mostly overhead.
_MIN_ROUND_SECONDS = 1.0
# While bounds come off their trivial values they fall more steeply than this, which cannot last.
_MAX_POWER = 1.2


class _Round(NamedTuple):
    samples: int
    gap: float
    clock: float


class Forecast:
    """Extrapolates the gap as a power of the samples, fitted between −1 and −½."""

    def __init__(self, model: Model) -> None:
        self._model, self._rounds, self._reported = model, list[_Round](), 0.0

    def review(self, samples: int, budget: float, gap: float, goal: float) -> None:
        """Record a round's start. Print a forecast if it is long, and again if it grows 5-fold."""
        self._rounds.append(now := _Round(samples, gap, time.monotonic()))
        if len(self._rounds) < 3 or not 0 < goal < gap < math.inf:
            return
        last = self._rounds[-2]  # never the first, which compiles
        if now.clock - last.clock < _MIN_ROUND_SECONDS or samples == last.samples:
            return
        pace, power = (samples - last.samples) / (now.clock - last.clock), self._power(now)
        if power > _MAX_POWER:
            return
        power = min(power, 1)
        needed = samples * min(gap / goal, 1e100) ** (1 / power)
        if min(needed - samples, budget) > LONG * pace and needed > 5 * self._reported:
            self._reported, reach = needed, gap * (1 + LONG * pace / samples) ** -power
            report(
                f"A gap of {goal:g} looks to need about {needed:.0e} samples, or "
                f"{_duration((needed - samples) / pace)} more. About {reach:.2g} is within a "
                f"minute's reach. {self._alternative()}".strip()
            )

    def _power(self, now: _Round) -> float:
        earlier = [one for one in self._rounds if 0 < 3 * one.samples <= now.samples]
        if not earlier or not now.gap < earlier[-1].gap:
            return 0.5 if earlier else math.inf
        fall = math.log(earlier[-1].gap / now.gap) / math.log(now.samples / earlier[-1].samples)
        return max(fall, 0.5)

    def _alternative(self) -> str:
        if not isinstance(self._model, StepModel):
            return "Without epsilon, solve is exact if the env's draws are discrete."
        enumerable = self._model.exact_cost.is_small(self._model.compiled, sweeps=1)
        return "Without epsilon, solve finds the exact answer here." * enumerable


def _duration(seconds: float) -> str:
    for unit, size in (("years", 3.156e7), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


# While the samples allow no bound at all, a state-action pair is drawn up to about this often.
# More finds rarer transitions, but takes longer to report a failure.
_PATIENCE = 20_000
# The reference values (w in docs/proofs.md) are renewed once the samples have grown by this
# factor, if they are expected to do so again.
# Renewing sooner lowers the variance, but discards the held-out samples more often.
_EPOCH_GROWTH = 6
# This share of the draws goes to all pairs alike, so that a poor allocation cannot stall a proof.
_UNIFORM_SHARE = 0.02


class Prover:
    """Keeps an `upper` bound on the optimum and a `lower` one for `policy`, each at level δ/2.

    Attributes:
        best, achieved: the optimum of the empirical model, and what `policy` earns there.
        edition: the version of the assumptions. A change voids all earlier bounds.
        obstacle: the reason that more samples would be of no use, once there is one.
    """

    _saved = ("upper", "lower", "policy", "samples", "_fixed_at", "_worth", "edition")

    def __init__(self, assumptions: Assumptions, criterion: Criterion, delta: float) -> None:
        self.model: Model = assumptions.model
        criterion = criterion.on(self.model)
        # A state that cannot be met at the first step has no bounds, though it has estimates.
        self._first = (vars(criterion).pop("earliest", None) is None) or self.model.start > 0
        self.assumptions, self.criterion = assumptions, criterion
        self.delta, self._error_bound = (
            validation.probability("delta", delta),
            error_bound_for(criterion),
        )
        self.store, self.samples, self._fixed_at = SampleStore(self.model, criterion.gamma), 0, 0
        times = (criterion.horizon,) if criterion.horizon else ()
        first = np.broadcast_to(self.model.feasible.argmax(axis=1), (*times, self.model.n_states))
        self.policy: Ints = first.copy()
        self.best = self.achieved = Solution(np.zeros(first.shape), self.policy, 0.0)
        # `_worth` is each pair's priority for further samples.
        self._worth, self.edition = np.zeros(self.model.feasible.size), 0
        self.obstacle, self._forecast = "", Forecast(self.model)
        assumptions.update(self.store.pool)
        self._reset_bounds()

    def _reset_bounds(self) -> None:
        self.upper, self.lower = self._trivial(1), -self._trivial(-1)
        self.edition += 1

    def _trivial(self, sign: int) -> Floats:
        in_use = self.model.feasible.any(axis=1) & self._first
        return np.where(in_use, self._error_bound.trivial(self.assumptions.limits(sign), sign), 0.0)

    def shortfall(self) -> float:
        """How far `policy` is from optimal in the empirical model."""
        used = self.model.states_in_use()
        short = np.where(self._first, self.best.scores - self.achieved.scores, 0)[used]
        return float(np.where(np.isnan(short), np.inf, short).max())

    def sample(
        self,
        rng: np.random.Generator,
        budget: float,
        gap: float,
        goal: float,
        policy: Ints | None = None,
    ) -> int:
        """Draw one round within the budget, and tighten the bounds. Returns the samples drawn.

        Args:
            gap, goal: the present gap, and the one to reach. A goal of 0 means no target.
            policy: a new one to bound, from fresh samples.
        """
        self._forecast.review(self.samples, budget, gap, goal)
        distance = gap / goal if goal else math.inf
        ahead = min(distance, budget / max(self.samples, 1))
        stale = self.samples >= _EPOCH_GROWTH * self._fixed_at and ahead > _EPOCH_GROWTH
        new_epoch = policy is not None or stale or not len(self.store.held_out.following)
        chosen = self.policy if policy is None else policy
        counts = self._plan(budget, min(max(distance - 1, 0.1), 1), chosen if new_epoch else None)
        if self.obstacle or not counts.any():
            return 0
        if new_epoch:
            if not np.array_equal(chosen, self.policy):
                self.policy, self.lower = chosen, -self._trivial(-1)
            self.store.fix(np.atleast_2d(self.best.values)[0].copy())
            self._fixed_at = self.samples
        self.store.draw(counts, rng)
        self.samples += int(counts.sum())
        if self.assumptions.update(self.store.pool):
            self._reset_bounds()
        self._tighten()
        return int(counts.sum())

    def _plan(self, budget: float, growth: float, fresh_policy: Ints | None) -> Ints:
        feasible, store = self.model.feasible, self.store
        if not self.samples:  # leave some to evaluate the policy that this round finds
            room = budget / self.model.n_pairs
            return feasible.ravel() * int(min(MIN_DRAWS, max(room / 3, min(room, 1))))
        counts = store.held_out.counts() if self._worth.any() else store.pool.counts()
        wanted = targets(self._worth, counts.ravel(), growth).reshape(counts.shape)
        total, trusted = (1 + growth) * counts.sum(), self.assumptions.trusted
        wanted = np.maximum(wanted, _UNIFORM_SHARE * total / self.model.n_pairs)
        # No bound needs draws in zero-reward end components, but they can reveal an exit.
        wanted[trusted] = total / max(self.model.n_pairs, 10 * trusted.sum())
        if fresh_policy is None:
            wanted = np.where(wanted > 1.1 * counts, wanted - counts, 0)
        else:
            most = np.maximum(wanted.max(axis=1, keepdims=True), MIN_DRAWS)
            wanted = np.where(self._taken(fresh_policy), most, wanted)
        wanted[(store.pool.counts() == 0) & (wanted < 1)] = MIN_DRAWS
        if not (wanted * feasible >= MIN_DRAWS / 4).any():
            wanted = np.maximum(growth * counts, MIN_DRAWS)
        return in_groups((wanted * feasible).ravel(), budget)

    def _taken(self, policy: Ints) -> Any:
        """The pairs that a policy takes, at any time."""
        taken = np.zeros(self.model.feasible.shape, bool)
        taken[np.arange(len(taken)), policy] = True
        return taken & self.model.feasible.any(axis=1, keepdims=True)

    @property
    def _still_exploring(self) -> bool:
        return bool(self.samples < 200 * _PATIENCE and self.store.pool.counts().max() < _PATIENCE)

    def _estimate(self) -> Any:
        """Solve the empirical model, which is returned."""
        pool, samples = self.store.pool, self.store.pool.expectation()
        try:
            self.best = pool.solve(self.criterion, np.atleast_2d(self.best.values)[0])
        except InfiniteTotalError as error:  # unless a way out has yet to be drawn
            if not self._still_exploring:
                with naming_states(self.model.states.name):
                    raise InfiniteTotalError(
                        error.args[0], f"in the samples, {error.args[1]}"
                    ) from None
        tolerance = 1e-6 * float(np.abs(self.best.scores).max())
        guess = np.atleast_2d(self.best.values)[0]
        self.achieved = self.criterion.evaluate(samples, self.policy, tolerance, guess)
        return samples

    def _reason_to_stop(self) -> str:
        used, most = self.model.states_in_use(), self.store.pool.counts().max()
        if self.assumptions.sees_one_reward:
            return (
                f"All {self.samples:,} samples paid {self.assumptions.current[0]:g}, which says "
                "nothing of a rare other reward, so no bound is stated. Give reward_range."
            )
        gap, spare = (self.upper - self.lower)[used].max(), self.shortfall()
        if self.best.gains is not None:
            low, high = self.achieved.scores[used].min(), self.best.scores[used].max()
            if high - low - spare > 0.9 * (gap - spare) > 1e-9 * abs(high):
                return (
                    f"The gain seems to range from {low:.4g} to {high:.4g}, depending on the "
                    "start state. No samples can rule out a rare move between such states, so the "
                    "gap stays wide. Use gamma below 1, or solve without epsilon."
                )
        elif np.isinf(gap) and (most > 100 * _PATIENCE or self.samples > 10**4 * _PATIENCE):
            return (
                f"After {self.samples:,} samples a bound is still infinite, since episodes may go "
                "on for very long. Give value_range, or use a horizon or gamma below 1."
            )
        return ""

    def _tighten(self) -> None:
        samples, used = self._estimate(), self.model.states_in_use()
        # 1/α for each bound: a union bound over both sides, the states and the stages.
        odds = 2 * len(used) * self.criterion.stages / self.delta
        bounds: list[Bound] = []
        for sign, allowed, solution, policy in (
            (1, self.model.feasible.copy(), self.best, None),
            (-1, self._taken(self.policy), self.achieved, self.policy),
        ):
            backup = OptimisticOperator(
                self.store, sign, allowed, self.assumptions.limits(sign), odds
            )
            gains = None if solution.gains is None else sign * solution.gains
            signed = solution._replace(values=sign * solution.values, gains=gains)
            side = Side(backup, signed, samples, policy, self.assumptions.trusted)
            bounds.append(self._error_bound.bound(side))
        in_use = self.model.feasible.any(axis=1) & self._first
        self.upper = np.where(in_use, np.minimum(self.upper, bounds[0].scores), 0)
        self.lower = np.where(in_use, np.maximum(self.lower, -bounds[1].scores), 0)
        focus = np.zeros(self.model.n_states)  # favours the states with the widest bounds
        with np.errstate(invalid="ignore", divide="ignore"):
            widths = bounds[0].scores - self.best.scores + bounds[1].scores + self.achieved.scores
            focus[used] = np.nan_to_num(widths[used] / widths[used].max(), nan=1).clip(0.5, 1) ** 6
        moves = samples.matrix()
        self._worth = np.sum(
            [worth_of(one, moves, focus / focus.sum(), self.criterion) for one in bounds],
            0,
        ).ravel()
        if not self._still_exploring and (reason := self._reason_to_stop()):
            warn(reason)
            self.obstacle = reason

    def certificate(self, lower: Floats) -> Certificate:
        """The certificate with `lower`: `self.lower`, or an earlier one of the same `edition`."""
        low, high, _ = self.assumptions.current
        lower, upper = lower - 1e-13 * np.abs(lower), self.upper + 1e-13 * np.abs(self.upper)
        if self.assumptions.sees_one_reward or not self.assumptions.current[0] <= high:
            upper = np.where(self.model.feasible.any(axis=1), np.inf, 0)
            lower = -upper
        if (lower > upper).any():
            raise ModelError(
                "The bounds have crossed, so they are false. Either the env changes over time, is "
                "not an MDP in its observations (try check_hook) or breaks a range that was given, "
                "or this is the rare failure that delta allows (try another seed)."
            )
        claims = self.delta, self.samples, (low, high), self.assumptions.statements
        at_start = self.model.at_start(lower, upper)
        return Certificate(lower, upper, *claims, at_start, self.criterion.score_name)

    def state_dict(self) -> dict[str, Any]:
        progress = {name: getattr(self, name) for name in self._saved}
        solutions = {"best": self.best._asdict(), "achieved": self.achieved._asdict()}
        return progress | self.store.state_dict() | {"solutions": solutions}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        """Restore a proof. Before version 3 bounds split δ otherwise, so only samples are kept."""
        self.store.load_state_dict(progress)
        self.assumptions.update(self.store.pool)
        if "solutions" in progress:
            vars(self).update({name: progress[name] for name in self._saved})
            vars(self).update(
                {k: Solution(**fields) for k, fields in progress["solutions"].items()}
            )
        else:
            self.samples, self.policy = progress["samples"], progress["policy"]
            self.best = self.achieved = Solution(progress["values"], progress["greedy"], 0.0)
            self._reset_bounds()
