"""What a scorer reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.certificates.certificate import Certificate
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.evaluation.intervals import mean_and_margin
from edp_gym.learning.agent import Agent

# "return" is the criterion's score, and "mean_reward" the sum of an episode's rewards up to the
# time limit. Where they apply, there are "value_error", "policy_error" and "exploitability". A
# simulated score has the half-width of its 95% interval beside it, as in "return_margin".
Scores: TypeAlias = dict[str, float]


def scoring_stream(agent: Agent) -> np.random.Generator:
    """The same at each point of a run, and apart from its training. Each seed has its own, so
    that intervals over seeds take in the noise of evaluation."""
    return np.random.default_rng([agent.seed, 0xE7A1])


class Scorer(ABC):
    """Scores depend on the agent alone: every simulation here has a fixed seed."""

    note = ""  # why its scores are not exact, where one might expect them to be

    @abstractmethod
    def score(self, agent: Agent, thorough: bool = False) -> Scores: ...


class CertificateScorer(Scorer):
    """For a run that `solve` chose. Its only score is the last, from the certificate."""

    def __init__(self, certify: Callable[[], Certificate | StartCertificate]) -> None:
        self._certify = certify

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        if not thorough:
            return {}
        if isinstance(found := self._certify(), StartCertificate):
            return {"return": found.score, "return_margin": found.margin}
        low, high = found.at_start
        middle = {"return": (low + high) / 2, "return_margin": (high - low) / 2}
        return middle if np.isfinite(high - low) else {}


def simulated(name: str, episodes: Floats) -> Scores:
    """The mean of independent episodes, with Student's interval."""
    mean, margin = mean_and_margin(episodes, 0.05)
    return {name: mean, f"{name}_margin": margin}


def relative_error(estimate: Floats, optimal: Floats) -> float:
    """Absolute where v* is 0 but for rounding, as in a fair game."""
    size = np.abs(optimal).max()
    return float(np.abs(estimate - optimal).max() / (size if size > 1e-13 else 1))


def errors(estimate: Floats, achieved: Floats, optimal: Floats) -> Scores:
    scores = {"policy_error": relative_error(achieved, optimal)}
    if np.isfinite(estimate).all():
        scores["value_error"] = relative_error(estimate, optimal)
    return scores
