"""What is shown of a policy that keeps limits on its figures, and of the best that keeps them."""

import dataclasses

from edp_gym.certificates.certificate import between, doubts
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.display import Rows


@dataclasses.dataclass(frozen=True)
class ConstrainedCertificate(StartCertificate):
    """`at_start` runs from the policy's score to the Lagrangian dual bound.

    That bound holds for randomised policies too, which may earn more than any deterministic one.

    Attributes:
        figures, intervals: the policy's, from the start, for each of the `limits`.
        prices: each limit's multiplier: about what raising it by 1 would add to the best score.
    """

    limits: dict[str, float]
    figures: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    prices: dict[str, float]

    def __post_init__(self) -> None:
        self.intervals.update({name: (low, high) for name, (low, high) in self.intervals.items()})

    def _account(self, name: str) -> str:
        simulated = f" by simulation, and {between(self.intervals[name])}" * bool(self.samples)
        return (
            f"{self.figures[name]:.6g}{simulated}, against a limit of {self.limits[name]:.6g}. Its "
            f"price is {self.prices[name]:.6g}"
        )

    def rows(self) -> Rows:
        score, (_, ends), *rest = super().rows()
        figures = ((name, self._account(name)) for name in self.limits)
        return [score, ("That, and the best within the limits", ends), *figures, *rest]

    def __str__(self) -> str:
        how = (
            f"With probability about {1 - self.delta:.12g},"
            if self.samples
            else "Evaluated exactly,"
        )
        lines = [
            f"{how} the policy keeps the limits. Its {self.score_name} from the start, and the "
            f"best possible within them, are {between(self.at_start)}."
        ]
        lines += [f"{name} is {self._account(name)}." for name in self.limits]
        lines = [self.headline] * bool(self.samples) + lines
        return "\n".join([*lines, *self.reasons, *doubts(self.assumptions)])
