"""Monte Carlo evaluation: independent, unbiased draws of a policy's score."""

import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.batch_policy import BatchPolicy
from edp_gym.adapters.policies import value_function
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, ModelWarning
from edp_gym.evaluation.control_variates import Residuals
from edp_gym.evaluation.steady_state import Settling, long_run_rates, pooled_rates
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import Branching, Pairs, steps_of
from edp_gym.models.simulation.rollouts import Actor, final_rewards, play
from edp_gym.models.user_step import reward_limits
from edp_gym.progress import count_step
from edp_gym.runtime.rng.global_generators import global_generators_kept

_FEWEST_PATHS, _MOST_PATHS, _FEWEST_IN_HASTE = 30, 100_000, 5
# Longer episodes may take this many budgets or, by whether steps are expensive, this many steps.
_LONGER, _LONG_RUN = 4, {True: 1e6, False: 4e6}
# For each backup of the control variate. More remove more variance from each path, and buy fewer.
# They are halved until there are so many paths.
_DRAWS, _ENOUGH_PATHS = 32, 45
_PILOT_PATHS, _PILOT_STEPS = 3, 200
# A path may take this many times the usual steps to reach a given time.
_SLACK = 1000
CUT_SHORT = "the env cuts episodes by a time limit of its own, and has no hook to go on"


class Returns(NamedTuple):
    """What a policy earned, by path.

    Attributes:
        scores: under the criterion, without the `tail`.
        totals: the plain sums of rewards, up to a time limit.
        start_values: the values at each path's first state, if values were given.
        tail: an estimate of the discounted return after the last step.
        unterminated: whether some total is that of an episode which had not terminated.
        cut: whether the env's own time limit cut an episode short. Scores then end there.
        settled, drift: for a gain, whether the paths reached a steady state, and any bias left.
    """

    scores: Floats
    totals: Floats
    lengths: Floats
    start_values: Floats
    samples: int
    tail: float
    unterminated: bool
    cut: bool
    settled: bool
    drift: float


class MonteCarlo:
    """One seed gives every policy common random numbers.

    Args:
        policies: those to be evaluated.
        values: an agent whose values serve as a control variate, if steps are cheap.
        reward_range: as declared. Scores are then plain sums, which keep within its limits.
    """

    def __init__(
        self,
        task: Task,
        criterion: Criterion,
        policies: Sequence[BatchPolicy],
        values: Any = None,
        reward_range: tuple[float, float] | None = None,
    ) -> None:
        self.criterion, self.policies, self.reward_range = criterion, policies, reward_range
        self.semi_markov = task.under(criterion).is_semi_markov(criterion)
        # Scores then do not keep to what the rewards' range gives over so many steps.
        self.keeps_range = not self.semi_markov and not (task.problem and task.problem.final_reward)
        # The user's code may be random, or keep a memory, which only an env's episodes allow for.
        batched = not any(policy.is_users_code for policy in policies)
        self.simulator = task.coupled_simulator or task.simulator(
            batched, copies=all(policy.takes_copies for policy in policies)
        )
        self._draws, self._is_deterministic = 0, False
        self._solved = values if hasattr(values, "exact_residuals") else None
        self.values = None if values is None else value_function(task, values, criterion)
        if self._solved:
            self.values = self._solved.exact_residuals(criterion).values

    @property
    def budget(self) -> float:
        """The transitions that can be drawn in some ten seconds."""
        usual = 5e4 if self.simulator.expensive else 5e5
        if self.simulator.compiled:
            usual = 1e7 if self.semi_markov else 3e7 if self.values else 2e6
        return usual / self.simulator.work * min(deadline.seconds_left() / 30, 1)

    @property
    def score_limits(self) -> tuple[float, float] | None:
        """Where the declared range keeps a score within finite limits."""
        return self.score_range if np.isfinite(self.score_range).all() else None

    @property
    def score_range(self) -> tuple[float, float]:
        known = self.reward_range if self.keeps_range else None
        return self.criterion.score_range(*known) if known else (-math.inf, math.inf)

    def residuals(self) -> Residuals | None:
        if self._solved:
            return self._solved.exact_residuals(self.criterion)  # type: ignore[no-any-return]
        if self.values is None or self.simulator.expensive or self.semi_markov:
            return None
        return Residuals(Branching(self.simulator, self.criterion), self.values)

    def run(
        self,
        budget: float,
        rng: np.random.Generator,
        fewest: int = _FEWEST_PATHS,
        most: float = math.inf,
        cap: float = math.inf,
    ) -> list[Returns]:
        """For each policy. A pilot sets the number of paths, so that their scores do not.

        The list is empty if even the `fewest` paths would take over `most` transitions. To keep
        within a `cap`, there may be fewer.
        """
        pilot, seed = rng.integers(2**31, size=2).tolist()
        before = deadline.seconds_left()
        each, spent = self._path_length(pilot)
        if (left := deadline.seconds_left()) < math.inf:
            # Paths in a batch take about as long as one, and an env's take turns.
            runs = left / max(before - left, 1e-9) * spent / (_PILOT_PATHS * each)
            if self.simulator.expensive:
                affordable = max(_PILOT_PATHS * runs, _FEWEST_IN_HASTE)
                budget, fewest = min(budget, affordable * each), int(min(fewest, affordable))
            elif runs < 4:  # the control variate would take too long
                budget = min(budget, 2 * _FEWEST_PATHS * each)
        if each * fewest > most:
            return []
        fewest = int(min(fewest, max((cap - spent) / each, _FEWEST_IN_HASTE)))
        by_policy = self._each_policy(self._paths_for((budget - spent) / each, fewest), seed)
        return [by_policy[0]._replace(samples=by_policy[0].samples + spent), *by_policy[1:]]

    def _path_length(self, seed: int) -> tuple[float, int]:
        """The mean steps of a path, over all policies together, and the pilot's transitions."""
        steps, length, spent = self._steps, 0.0, 0
        # A cheap path that is still going after a while is taken to go on to the end.
        is_whole = self.simulator.expensive or self.criterion.needs_termination or self.semi_markov
        first_steps = sys.maxsize if is_whole else _PILOT_STEPS
        for policy in self.policies:
            pilot = self.play(
                policy, _PILOT_PATHS, np.random.default_rng(seed), None, 0, first_steps
            )
            goes_on = pilot.lengths == first_steps
            length, spent = (
                length + np.where(goes_on, steps, pilot.lengths).mean(),
                spent + pilot.samples,
            )
        return length, spent

    def _paths_for(self, plain_paths: float, fewest: int) -> int:
        """In place of so many with no control variate. It sets the draws of that too."""
        self._draws = int(bool(self._solved))
        if (
            not self._solved
            and self.residuals()
            and not self.score_limits
            and plain_paths >= 3 * _FEWEST_PATHS
        ):
            affordable = np.clip(plain_paths / _ENOUGH_PATHS - 1, 2, _DRAWS)
            self._draws = 2 ** int(np.log2(affordable)) if self.simulator.stochastic else 1
        return int(np.clip(plain_paths / (1 + self._draws), fewest, _MOST_PATHS))

    def _each_policy(self, paths: int, seed: int) -> list[Returns]:
        by_policy, self._is_deterministic = [], True
        # An env may draw where that cannot be seen, which a few equal paths would not rule out.
        may_tell = paths >= _FEWEST_PATHS or not self.simulator.expensive
        for policy in self.policies:
            noise, backups = np.random.default_rng(seed).spawn(2)
            by_policy.append(returns := self.play(policy, paths, noise, backups))
            self._is_deterministic &= (
                may_tell
                and _are_equal(returns.scores)
                and not self.simulator.last_path_was_random()
            )
        return by_policy

    def run_long_enough(
        self, budget: float, rng: np.random.Generator, cap: float = math.inf
    ) -> list[Returns]:
        """`run`, with longer episodes for as long as their length matters and the work allows.

        `criterion` is left at the last length. `samples` has the shorter runs' too. They pass `cap`
        only where five paths do.
        """
        most = max(
            _LONGER * budget,
            _LONG_RUN[self.simulator.expensive] * min(100 / self.simulator.work, 1),
        )
        before, by_policy, spent = deadline.seconds_left(), self.run(budget, rng, cap=cap), 0
        while any(map(self._is_too_short, by_policy)) and (longer := self.criterion.lengthened()):
            steps, used = steps_of(self.simulator, longer), sum(each.samples for each in by_policy)
            is_hurried = deadline.seconds_left() < 0.8 * before  # the next takes four times as long
            if _FEWEST_PATHS * steps > min(most, cap - spent - used) or is_hurried:
                break
            self.criterion, spent = longer, spent + used
            # With control variates, few paths might not tell a drift.
            paths = min(budget, (cap - spent) / 2) / (len(self.policies) * steps)
            paths = paths if paths >= 8 * _ENOUGH_PATHS else min(paths, 3 * _FEWEST_PATHS - 1)
            by_policy = self._each_policy(
                self._paths_for(paths, _FEWEST_PATHS), int(rng.integers(2**31))
            )
        return [by_policy[0]._replace(samples=by_policy[0].samples + spent), *by_policy[1:]]

    @property
    def _steps(self) -> int:
        return steps_of(self.simulator, self.criterion)

    def _is_too_short(self, returns: Returns) -> bool:
        """Whether the paths have not settled, or what is cut off outweighs the sampling error."""
        scores, doubt = returns.scores, abs(returns.tail)
        if self.score_limits:
            doubt = self.criterion.remainder * max(map(abs, self.score_limits))
        error = max(0.01 * abs(scores.mean()), 2 * scores.std() / np.sqrt(len(scores)))
        return not returns.cut and (not returns.settled or bool(doubt > error))

    def play(
        self,
        policy: Actor,
        paths: int,
        noise: np.random.Generator,
        backups: np.random.Generator | None = None,
        time_limit: int = 0,
        first_steps: int = 0,
    ) -> Returns:
        """`noise` is for the paths, and `backups` for the control variate.

        With no `backups` there is no test of settling either, and whole paths may be compiled.
        A pilot plays only its `first_steps`.
        """
        controls = backups and self._draws and not self.score_limits
        criterion, residuals = self.criterion, self.residuals() if controls else None
        rewards, controlled, totals, lengths, start_values, sums = np.zeros((6, paths))
        paid_by_half, time_by_half = np.zeros((2, 2, paths))
        going, counting = np.ones((2, paths), bool)
        steps, late, cut = criterion.steps(), 0.0, False
        most, until = max(steps, time_limit), None
        if self.semi_markov and criterion.is_discounted:  # then `steps` is a time
            most, until = (
                _SLACK * steps_of(self.simulator, criterion) + time_limit,
                (time_limit, steps),
            )
        summaries = self.simulator.summaries
        width = 2 + summaries(np.zeros((1, spaces.width(self.simulator.observation_space)))).size
        settling = Settling(paths, steps, width) if criterion.has_gain and backups else None
        at_once = isinstance(policy, BatchPolicy) and not (
            backups or self.values or time_limit or first_steps
        )
        with (
            self.simulator.running(),
            global_generators_kept(),
            warnings.catch_warnings(action="ignore", category=ModelWarning),  # of unmet states
        ):
            for step in play(
                self.simulator,
                policy,
                paths,
                min(most, first_steps or most),
                noise,
                until,
                None,
                at_once,
            ):
                t, members, (_, paid, terminated, truncated, durations) = (
                    step.t,
                    step.paths,
                    step.reached,
                )
                count_step(len(members))
                self._require_in_range(paid)
                weight = criterion.weight(step.times) * (step.times < steps if until else 1)
                final = criterion.gamma * final_rewards(self.simulator, criterion, step)
                weighted, residual = weight * (paid + final), paid
                np.add.at(rewards, members, weighted)
                if self.simulator.expensive:
                    sums[members] += paid
                late += np.sum(weighted * (steps <= 2 * step.times) * (step.times < steps)) / paths
                lengths[members], going[members], cut = t + 1, ~terminated, cut or step.cut
                if self.semi_markov and criterion.has_gain:
                    half = np.asarray(t >= 5 * steps / 8, int)  # of the window after the burn-in
                    np.add.at(paid_by_half, (half, members), weighted)
                    np.add.at(time_by_half, (half, members), weight * durations)
                if time_limit and t < time_limit:
                    totals[members] += paid * counting[members]
                    counting[members] &= ~truncated
                if self.values and (residuals or t == 0):
                    rows = criterion.with_time(step.states.rows, t)
                    if t == 0:
                        start_values[members] = self.values(rows)
                    if residuals and backups:
                        pairs = Pairs(step.states.with_rows(rows), step.actions, members)
                        residual = residuals.at(
                            t, pairs, self._draws, backups, every=bool(settling)
                        )
                        controlled[members] += criterion.weight(t) * residual
                if settling:
                    settling.add(
                        t, members, np.column_stack([residual, paid, summaries(step.states.rows)])
                    )
        unterminated = bool(going.any()) and criterion.needs_termination
        unterminated |= bool(until and lengths.max() == most)
        samples = int(lengths.sum()) + (residuals.samples if residuals else 0)
        # Residuals would credit an unfinished episode with the value of its last state.
        if residuals and not unterminated:
            rewards = controlled + start_values * (not criterion.has_gain)
        tail = self._tail(late) if going.any() and not cut else 0.0
        steady = (settling.has_settled, settling.bias) if settling and not cut else (True, 0.0)
        if cut and criterion.has_gain:  # the episodes may end before the burn-in does
            rewards = pooled_rates(sums, lengths)
        if self.semi_markov and criterion.has_gain:
            rewards, is_long = long_run_rates(paid_by_half, time_by_half, going)
            steady = steady[0] and is_long, steady[1] / (time_by_half.sum(axis=0).mean() or 1)
        return Returns(
            rewards, totals, lengths, start_values, samples, tail, unterminated, cut, *steady
        )

    def _require_in_range(self, rewards: Floats) -> None:
        if self.reward_range:
            low, high = reward_limits(self.reward_range)
            for reward in rewards[(rewards < low) | (rewards > high)][:1]:
                raise ModelError(
                    f"A reward of {reward:g} is outside reward_range={self.reward_range}. Widen it."
                )

    def _tail(self, late: float) -> float:
        """What follows the last step, if it is like the later half of the steps."""
        remainder, half = self.criterion.remainder, -(-self.criterion.steps() // 2)
        return (
            float(late * remainder / (self.criterion.weight(half) - remainder))
            if remainder and late
            else 0.0
        )

    def incomplete(self, returns: Returns) -> str:
        """Why these scores leave something out, if they do."""
        if returns.cut:
            return CUT_SHORT
        if returns.unterminated:
            return f"an episode had not ended after {self.criterion.steps():,} steps"
        if not returns.settled:
            return f"rewards or states were still drifting after {self.criterion.steps():,} steps"
        is_few = len(returns.scores) < _FEWEST_PATHS and not self.score_limits
        if is_few and self._unseen_size(returns.scores):
            return f"there was room for only {len(returns.scores)} paths, which all earned the same"
        return ""

    def _unseen_size(self, draws: Floats, score: float | None = None) -> float:
        """If random draws are all equal, how far from them another outcome is taken to lie.

        That is the size of the score or, if that is 0, what a reward of 1 in one step adds.
        """
        size = abs(float(draws.mean()) if score is None else score)
        if self._is_deterministic or not _are_equal(draws, size):
            return 0.0
        return size or (1 / self.criterion.steps() if self.criterion.has_gain else 1.0)

    def margin_for_unseen(self, draws: Floats, delta: float, score: float | None = None) -> float:
        """Equal draws show only that other outcomes are rare, as in the rule of three."""
        chance = math.log(2 / delta) / (len(draws) * (1 + self._draws))
        return min(chance, 1) * self._unseen_size(draws, score)

    def doubts(self, returns: Returns) -> tuple[str, ...]:
        """The normal approximation, in other words, where these scores put it in doubt."""
        squares, count = (returns.scores - returns.scores.mean()) ** 2, len(returns.scores)
        if not self.score_limits and (size := self._unseen_size(returns.scores)):
            return (f"any path unlike these {count:,}, which are all equal, is within {size:.3g}",)
        if self.score_limits or not squares.any():
            return ()
        if count < _FEWEST_PATHS:
            return (f"the mean of only {count} paths is nearly normal",)
        if squares.max() > 0.5 * squares.sum():
            return ("no rarer event matters, though one path has most of the variance",)
        return ()

    def assumptions(self, counts: str, cut: bool = False) -> tuple[str, ...]:
        """What a confidence interval from so many paths takes on trust."""
        normal = counts and (
            f"means of {counts} paths are nearly normal, which fails if a rare event matters and "
            "is missed"
        )
        steady = (text for policy in self.policies for text in policy.assumptions)
        truncation = "" if cut else self.criterion.truncation_assumption
        copies = self.simulator.assumptions
        return tuple(dict.fromkeys(filter(None, (normal, truncation, *steady, *copies))))


def _are_equal(draws: Floats, size: float | None = None) -> bool:
    """Up to the rounding of numbers of this size."""
    return bool(np.ptp(draws) <= 1e-9 * (abs(draws.mean()) if size is None else size))


def evaluation_stream(seed: int | None) -> np.random.Generator:
    """Apart from the agents' streams, since the policy may have been learnt with the same seed."""
    entropy = None if seed is None else validation.count("seed", seed, minimum=0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0xCE27,)))
