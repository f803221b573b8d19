"""What simulation shows of a policy and of the optimum, from the start."""

import dataclasses
import math

from edp_gym.certificates.certificate import between, doubts
from edp_gym.display import Rows, confidence_rows, html_table
from edp_gym.evaluation.monte_carlo import CUT_SHORT


@dataclasses.dataclass(frozen=True)
class StartCertificate:
    """With probability about 1 − `delta`, the policy's score and the best are both in `at_start`.

    Attributes:
        score, margin: the policy's simulated score, and the half-width of its own interval.
        claimed: what the fitted values say that it is, if there are any.
        reasons: why a side is infinite, or only what the rewards' range gives, and what a test of
            other actions then found.
        assumptions: what it takes on trust, besides the model. Only those in doubt are printed.
        baselines: from `solve`, the simulated score and margin of a random policy and of the best
            constant action found, by name.
    """

    at_start: tuple[float, float]
    delta: float
    samples: int
    score_name: str
    score: float
    margin: float
    claimed: float | None
    reasons: tuple[str, ...]
    assumptions: tuple[str, ...]
    baselines: dict[str, list[float]] = dataclasses.field(
        default_factory=dict, kw_only=True, hash=False
    )

    @property
    def gap(self) -> float:
        """The policy is within this of optimal, from the start."""
        return self.at_start[1] - self.at_start[0]

    def rows(self) -> Rows:
        score = f"{self._score}, simulated" if self.samples else f"{self.score:.6g}"
        return [
            (f"{self.score_name} from the start".capitalize(), score),
            ("That, and the best possible", between(self.at_start)),
            *(
                (name[0].upper() + name[1:], with_margin(*own))
                for name, own in self.baselines.items()
            ),
            *(("Note", text) for text in self.reasons),
            *confidence_rows(self.delta, self.samples, self.assumptions),
        ]

    def _repr_html_(self) -> str:
        return html_table(self.rows())

    @property
    def has_interval(self) -> bool:
        """Whether the simulated paths were long enough, and told enough, for `margin` to hold."""
        return all(CUT_SHORT in text for text in self.reasons if "lower bound" in text)

    @property
    def _score(self) -> str:
        return with_margin(self.score, self.margin) if self.has_interval else f"{self.score:.4g}"

    @property
    def headline(self) -> str:
        name = "gain" if self.score_name == "gain" else "return"
        if not self.has_interval:
            return f"The expected {name} is not known. The simulated paths earned {self._score}."
        return f"Expected {name}: {self._score} ({100 * (1 - self.delta):.10g}%)"

    def __str__(self) -> str:
        if not self.samples:
            exact = (
                f"Solved exactly: the policy's {self.score_name} from the start, and the best "
                f"possible, are {between(self.at_start)}."
            )
            return "\n".join([exact, *doubts(self.assumptions)])
        lines = [self.headline]
        if math.isfinite(self.at_start[1]):
            lines.append(f"That, and the best possible, are {between(self.at_start)}.")
        if others := [f"{name} earns {with_margin(*own)}" for name, own in self.baselines.items()]:
            lines.append(f"For comparison, {', and '.join(others)}.")
        return "\n".join([*lines, *self.reasons, *doubts(self.assumptions)])


def with_margin(score: float, margin: float) -> str:
    """Both to the margin's first two digits, or to its units. The margin is rounded up.

    >>> with_margin(9743.81, 5.7), with_margin(-47.66123, 0.01234)
    ('9,744 ± 6', '-47.661 ± 0.013')
    """
    if not 1e-5 * abs(score) < margin < math.inf or not math.isfinite(score):
        return f"{score:,.6g} ± {margin:.2g}"
    digits = max(1 - math.floor(math.log10(margin)), 0) * (margin < 3)
    return f"{score:,.{digits}f} ± {math.ceil(margin * 10**digits) / 10**digits:,.{digits}f}"
