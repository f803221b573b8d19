"""What a proof states, whether from samples or from an exact solution."""

import dataclasses
import math
from collections.abc import Callable, Iterable

from edp_gym.aliases import Floats
from edp_gym.display import Rows, confidence_rows, html_table

# The assumptions that begin so are tested as the bound is made, or are of rounding's size.
_ROUTINE = (
    "means of ",
    "the chain settles within",
    "what follows step",
    "the draws' tails that are cut",
    "copies of the env play as it does",
    "the policy always gives the same action",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate:
    """With probability at least 1 − `delta`, lower ≤ v^π ≤ v* ≤ upper in every state.

    Under average reward those are gains, and under a horizon they are for the first step. An exact
    solution has a `delta` of 0.

    Attributes:
        lower, upper: by state index. Both are 0 for an index that is not a state in use.
        reward_range: the (lowest, highest) reward that the proof relies on.
        assumptions: what it takes on trust, besides the model and a range that was given.
        at_start: (lower, upper) from the start. If the initial distribution is not known, it
            spans all initial states.
    """

    lower: Floats = dataclasses.field(repr=False)
    upper: Floats = dataclasses.field(repr=False)
    delta: float
    samples: int
    reward_range: tuple[float, float]
    assumptions: tuple[str, ...]
    at_start: tuple[float, float] = (-math.inf, math.inf)
    score_name: str = ""

    def __post_init__(self) -> None:
        if not self.score_name:
            widest = float(min(self.lower)), float(max(self.upper))
            object.__setattr__(self, "at_start", widest)

    @property
    def gap(self) -> float:
        """The policy is within this of optimal in every state."""
        differ = self.upper != self.lower  # both are −∞ where no policy can avoid a dead end
        return float((self.upper[differ] - self.lower[differ]).max(initial=0))

    def rows(self) -> Rows:
        gap = rounded(self.gap, math.ceil, 4 if self.delta else 1)
        return [
            (
                f"{self.score_name or 'value'} from the start".capitalize(),
                f"{between(self.at_start)}, as is the best possible",
            ),
            ("Gap to the optimum", f"at most {gap:.4g}, in every state"),
            *[("Rewards", "from {:g} to {:g}".format(*self.reward_range))] * bool(self.delta),
            *confidence_rows(self.delta, self.samples, self.assumptions, "at least"),
        ]

    def _repr_html_(self) -> str:
        return html_table(self.rows())

    def __str__(self) -> str:
        (low, high), gap = self.reward_range, rounded(self.gap, math.ceil, 4 if self.delta else 1)
        claim = f"the policy is within {gap:.4g} of optimal in every state"
        lines = [
            f"With probability at least {1 - self.delta:.12g}, {claim} ({self.samples:,} samples, "
            f"rewards from {low:g} to {high:g})."
            if self.delta
            else f"Solved exactly: {claim}."
        ]
        if self.score_name:
            lines.append(
                f"Its {self.score_name} from the start, and the best possible, are "
                f"{between(self.at_start)}."
            )
        if self.gap == math.inf and self.delta:
            lines.append("A side is infinite, since these samples cannot rule out any total.")
        return "\n".join([*lines, *doubts(self.assumptions)])


def doubts(assumptions: Iterable[str]) -> list[str]:
    """A sentence for each assumption, but for those that nearly always hold."""
    return [f"This assumes that {text}." for text in assumptions if not text.startswith(_ROUTINE)]


def between(bounds: tuple[float, float]) -> str:
    low, high = map(rounded, bounds, (math.floor, math.ceil), (6, 6))
    if math.isfinite(low) and math.isfinite(high):
        return f"between {low:.6g} and {high:.6g}"
    if math.isfinite(low) or math.isfinite(high):
        return f"at least {low:.6g}" if math.isfinite(low) else f"at most {high:.6g}"
    return f"{low:g}" if low == high else "not bounded"


def rounded(bound: float, outwards: Callable[[float], int], digits: int) -> float:
    if not 1e-290 < abs(bound) < math.inf:
        return bound
    unit = 10.0 ** (math.floor(math.log10(abs(bound))) + 1 - digits)
    return outwards(bound / unit) * unit
