"""Monte Carlo evaluation: independent, unbiased draws of a policy's score."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.conversion.batch_policy import BatchPolicy
from edp_gym.conversion.policies import value_function
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.errors import ModelWarning
from edp_gym.evaluation.control_variates import Residuals
from edp_gym.from_env.global_generators import global_generators_kept
from edp_gym.progress import count_step
from edp_gym.simulation.branching import Branching, Pairs
from edp_gym.simulation.rollouts import play

_MOST_PATHS = 100_000
# For each backup of the control variate. More remove more variance from each path, and buy fewer.
_DRAWS = 32


class Returns(NamedTuple):
    """What a policy earned, by path.

    Attributes:
        scores: under the criterion, without the `tail`.
        totals: the plain sums of rewards, up to a time limit.
        start_values: the values at each path's first state, if values were given.
        tail: an estimate of the discounted return after the last step.
        unterminated: whether some total is that of an episode which had not terminated.
        cut: whether the env's own time limit cut an episode short.
    """

    scores: Floats
    totals: Floats
    lengths: Floats
    start_values: Floats
    samples: int
    tail: float
    unterminated: bool
    cut: bool


class MonteCarlo:
    """One seed gives every policy common random numbers.

    Args:
        policies: those to be evaluated.
        values: an agent whose values serve as a control variate, if steps are cheap.
    """

    def __init__(
        self, task: Task, criterion: Criterion, policies: Sequence[BatchPolicy], values: Any = None
    ) -> None:
        self.criterion, self.policies = criterion, policies
        # The user's code may be random, or keep a memory, which only an env's episodes allow for.
        self.simulator = task.simulator(batched=not any(own.is_users_code for own in policies))
        self.values = None if values is None else value_function(task, values, criterion)

    @property
    def budget(self) -> float:
        """The transitions that can be drawn in some ten seconds."""
        if self.simulator.expensive:
            return 5e4
        return (3e7 if self.values else 2e6) if self.simulator.compiled else 5e5

    def residuals(self) -> Residuals | None:
        if self.values is None or self.simulator.expensive:
            return None
        return Residuals(Branching(self.simulator, self.criterion), self.values)

    def run(
        self, budget: float, rng: np.random.Generator, fewest: int = 30, most: float = math.inf
    ) -> list[Returns]:
        """For each policy. A pilot sets the number of paths, so that their scores do not.

        The list is empty if even the `fewest` paths would take over `most` transitions.
        """

        def each_policy(paths: int, seed: int) -> list[Returns]:
            found = []
            for policy in self.policies:
                noise, backups = np.random.default_rng(seed).spawn(2)
                found.append(self.play(policy, paths, noise, backups))
            return found

        pilot, seed = rng.integers(2**31, size=2).tolist()
        each = sum(found.samples for found in each_policy(3, pilot)) / 3
        if each * fewest > most:
            return []
        return each_policy(int(np.clip(budget / max(each, 1), fewest, _MOST_PATHS)), seed)

    def play(
        self,
        policy: BatchPolicy,
        paths: int,
        noise: np.random.Generator,
        backups: np.random.Generator | None = None,
        time_limit: int = 0,
    ) -> Returns:
        """`noise` is for the paths, and `backups` for the control variate."""
        criterion, residuals = self.criterion, self.residuals() if backups else None
        rewards, controlled, totals, lengths, start_values = np.zeros((5, paths))
        going, counting = np.ones((2, paths), bool)
        steps, late, cut = criterion.steps(), 0.0, False
        with (
            self.simulator.running(),
            global_generators_kept(),
            warnings.catch_warnings(action="ignore", category=ModelWarning),  # of unmet states
        ):
            for step in play(self.simulator, policy, paths, max(steps, time_limit), noise):
                t, own, weighted = step.t, step.paths, criterion.weight(step.t) * step.rewards
                count_step(len(own))
                rewards[own] += weighted
                late += weighted.sum() / paths * (steps <= 2 * t < 2 * steps)
                lengths[own], going[own], cut = t + 1, ~step.terminated, cut or step.cut
                if t < time_limit:
                    totals[own] += step.rewards * counting[own]
                    counting[own] &= ~step.truncated
                if self.values and (residuals or t == 0):
                    rows = criterion.with_time(step.states.rows, t)
                    if t == 0:
                        start_values[own] = self.values(rows)
                    if residuals and backups:
                        pairs = Pairs(step.states.with_rows(rows), step.actions, own)
                        controlled[own] += residuals.at(t, pairs, _DRAWS, backups)
        unterminated = criterion.needs_termination and bool(going.any())
        samples = int(lengths.sum()) + (residuals.samples if residuals else 0)
        # Residuals would credit an unfinished episode with the value of its last state.
        if residuals and not unterminated:
            rewards = controlled + start_values * (not criterion.has_gain)
        tail = self._tail(late) if going.any() else 0.0
        return Returns(rewards, totals, lengths, start_values, samples, tail, unterminated, cut)

    def _tail(self, late: float) -> float:
        """What follows the last step, if it is like the later half of the steps."""
        rest, half = self.criterion.remainder, -(-self.criterion.steps() // 2)
        return float(late * rest / (self.criterion.weight(half) - rest)) if rest and late else 0.0

    def incomplete(self, returns: Returns) -> str:
        """Why these scores leave something out, if they do."""
        if returns.cut:
            return "the env cuts episodes by a time limit of its own, and has no hook to go on"
        if returns.unterminated:
            return f"an episode had not ended after {self.criterion.steps():,} steps"
        return ""

    def assumptions(self, counts: str) -> tuple[str, ...]:
        """What a confidence interval from so many paths takes on trust."""
        normal = (
            f"means of {counts} paths are normal, which fails if a rare event matters and is missed"
        )
        steady = (text for policy in self.policies for text in policy.assumptions)
        return tuple(
            dict.fromkeys(filter(None, (normal, self.criterion.truncation_assumption, *steady)))
        )


def mean_and_margin(draws: Floats, delta: float) -> tuple[float, float]:
    """Student's confidence interval, which misses on each side with probability δ/2."""
    from scipy.special import stdtrit

    error = np.std(draws, ddof=1) / np.sqrt(len(draws))
    return float(np.mean(draws)), float(-stdtrit(len(draws) - 1, delta / 2) * error)


def evaluation_stream(seed: int | None) -> np.random.Generator:
    """Apart from the agents' streams, since the policy may have been learnt with the same seed."""
    entropy = None if seed is None else validation.count("seed", seed, minimum=0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0xCE27,)))
