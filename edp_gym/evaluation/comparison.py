"""What one policy gains over another, estimated with common random numbers."""

import dataclasses
from typing import Any

from edp_gym import validation
from edp_gym.compiler.threads import one_blas_thread
from edp_gym.conversion.policies import as_policy
from edp_gym.conversion.task import Task
from edp_gym.criteria.choosing import criterion_for
from edp_gym.errors import ModelError
from edp_gym.evaluation.monte_carlo import MonteCarlo, evaluation_stream, mean_and_margin
from edp_gym.progress import counting_steps


@dataclasses.dataclass(frozen=True)
class Comparison:
    """With probability about 1 − `delta`, the true `improvement` is in `interval`.

    Attributes:
        improvement: the policy's score less the baseline's.
        scores: those two, as simulated.
    """

    improvement: float
    interval: tuple[float, float]
    scores: tuple[float, float]
    delta: float
    samples: int
    score_name: str
    assumptions: tuple[str, ...]

    def __str__(self) -> str:
        (ours, theirs), (low, high) = self.scores, self.interval
        claim = (
            f"The policy's {self.score_name} is {ours:.6g}, and the baseline's {theirs:.6g}. With "
            f"probability about {1 - self.delta:.12g}, the improvement is between {low:.4g} and "
            f"{high:.4g} ({self.samples:,} samples)."
        )
        return "\n".join([claim, *(f"This assumes that {text}." for text in self.assumptions)])


def compare_policies(
    env: Any,
    policy: Any,
    baseline: Any,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    delta: float = 0.05,
    seed: int | None = None,
    max_samples: int | None = None,
) -> Comparison:
    """Estimate how much better `policy` is than `baseline`, with a confidence interval.

    Both are simulated with common random numbers, so most of the noise cancels.

    Args:
        policy, baseline: each an agent of ours or of SB3, or a function of one observation. With a
            `Problem`, a function gets the state as `step` does.
        gamma, horizon, average: by default those of the first that is an agent.
        max_samples: about how many transitions to draw. Each policy plays at least 30 episodes.
    """
    agent = policy if hasattr(policy, "gamma") else baseline
    criterion = criterion_for(agent, gamma, horizon, average)
    delta, rng, task = validation.probability("delta", delta), evaluation_stream(seed), Task(env)
    policies = [as_policy(task, each, criterion) for each in (policy, baseline)]
    fitted = next((each for each in (policy, baseline) if hasattr(each, "fitted_values")), None)
    evaluator = MonteCarlo(task, criterion, policies, fitted)
    if max_samples is not None:
        max_samples = validation.count("max_samples", max_samples)
    with one_blas_thread(), counting_steps("Comparing the policies"):
        ours, theirs = evaluator.run(max_samples or evaluator.budget, rng)
    if why := evaluator.incomplete(ours) or evaluator.incomplete(theirs):
        raise ModelError(f"The policies cannot be compared, since {why}. Give a horizon.")
    tail = ours.tail - theirs.tail
    improvement, margin = mean_and_margin(ours.scores - theirs.scores + tail, delta)
    margin += abs(tail)
    return Comparison(
        improvement,
        (improvement - margin, improvement + margin),
        (float(ours.scores.mean()) + ours.tail, float(theirs.scores.mean()) + theirs.tail),
        delta,
        ours.samples + theirs.samples,
        criterion.score_name,
        evaluator.assumptions(f"{len(ours.scores):,}"),
    )
