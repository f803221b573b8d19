"""What one policy gains over another, on common noise."""

import dataclasses
from typing import Any

from edp_gym import validation
from edp_gym.certificates.at_start import mean_and_margin
from edp_gym.certificates.certifying import own_stream
from edp_gym.certificates.simulated import assumptions
from edp_gym.certificates.trials import trials_for
from edp_gym.compiler.threads import one_blas_thread
from edp_gym.conversion.actors import Actor, value_function
from edp_gym.conversion.policies import trusted
from edp_gym.criteria.choosing import criterion_for
from edp_gym.errors import ModelError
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
    """Play two policies on the same noise, so that most of the luck cancels.

    Args:
        policy, baseline: each an agent of ours or of SB3, or a function of one observation. With a
            `Problem`, a function gets the state as `step` does.
        gamma, horizon, average: by default those of the first that is an agent.
        max_samples: about how many transitions to draw. Each policy plays at least 30 episodes.
    """
    agent = policy if hasattr(policy, "gamma") else baseline
    criterion = criterion_for(agent, gamma, horizon, average)
    delta, rng = validation.probability("delta", delta), own_stream(seed)
    actors = [Actor(env, each, criterion) for each in (policy, baseline)]
    fitted = [each for each in (policy, baseline) if hasattr(each, "fitted_values")]
    values = value_function(env, fitted[0], criterion) if fitted else None
    trials = trials_for(env, criterion, values)
    budget = trials.budget if max_samples is None else validation.count("max_samples", max_samples)
    with one_blas_thread(), counting_steps("Comparing the policies"):
        ours, theirs = trials.run(actors, budget, rng)
    if why := ours.cut or theirs.cut:
        raise ModelError(f"The policies cannot be compared, since {why}. Give a horizon.")
    improvement, margin = mean_and_margin(ours.scores - theirs.scores, delta)
    margin += abs(ours.tail - theirs.tail)
    return Comparison(
        improvement,
        (improvement - margin, improvement + margin),
        (float(ours.scores.mean()), float(theirs.scores.mean())),
        delta,
        ours.samples + theirs.samples,
        criterion.score_name,
        assumptions(criterion, f"{len(ours.scores):,}") + (trusted(policy) or trusted(baseline)),
    )
