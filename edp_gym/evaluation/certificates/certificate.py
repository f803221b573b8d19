"""What is shown of a policy: in every state, from the start, or within limits."""

import dataclasses
import html
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.evaluation.monte_carlo import CUT_SHORT

Rows = list[tuple[str, str]]


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align: left; vertical-align: top"'
    lines = (
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows
    )
    return f"<table>{''.join(lines)}</table>"


def confidence_rows(
    delta: float, samples: int, assumptions: Iterable[str], word: str = "about"
) -> Rows:
    sure = f"{word} {100 * (1 - delta):.10g}%, from {samples:,} samples" if samples else "exact"
    return [("Confidence", sure), *(("Assumes that", text) for text in assumptions)]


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


@dataclasses.dataclass(frozen=True, eq=False)
class GameCertificate(Certificate):
    """`lower` is what the first player's strategy secures against a best response, and `upper` the
    most that the opponent's concedes to one. The game's value lies between them."""

    def rows(self) -> Rows:
        (name, _), (_, gap), *others = super().rows()
        return [(name, self._guarantees), ("Gap between them", gap), *others]

    @property
    def _guarantees(self) -> str:
        sizes = np.abs([self.lower, self.upper])
        unit = 10.0 ** (math.floor(math.log10(sizes[np.isfinite(sizes)].max(initial=0) or 1)) - 8)
        low, high = (
            np.floor(self.at_start[0] / unit) * unit,
            np.ceil(self.at_start[1] / unit) * unit,
        )
        return (
            f"the first player's strategy secures at least {low + 0:.9g}, and the opponent's "
            f"concedes at most {high + 0:.9g}"
        )

    def __str__(self) -> str:
        how = "Against exact best responses"
        if self.delta:
            how = f"With probability at least {1 - self.delta:.12g} ({self.samples:,} samples)"
        gap = rounded(self.gap, math.ceil, 4 if self.delta else 1)
        lines = [
            f"{how}, {self._guarantees}.",
            f"That is the {self.score_name} from the start. In every state the two are within "
            f"{gap:.4g}.",
        ]
        if self.gap == math.inf and self.delta:
            lines.append(
                "These samples cannot rule out any total. Give value_range, or more samples."
            )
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
                (name[0].upper() + name[1:], with_margin(*estimate))
                for name, estimate in self.baselines.items()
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
        if others := [
            f"{name} earns {with_margin(*estimate)}" for name, estimate in self.baselines.items()
        ]:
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
        score, (_, ends), *others = super().rows()
        figures = ((name, self._account(name)) for name in self.limits)
        return [score, ("That, and the best within the limits", ends), *figures, *others]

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


def to_saved(certificate: Certificate | StartCertificate) -> dict[str, Any]:
    is_of_game = {"game": True} if isinstance(certificate, GameCertificate) else {}
    return dataclasses.asdict(certificate) | is_of_game


def from_saved(saved: dict[str, Any]) -> Certificate | StartCertificate:
    fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
    if "lower" in saved:
        return (GameCertificate if fields.pop("game", False) else Certificate)(**fields)
    return (ConstrainedCertificate if "limits" in saved else StartCertificate)(**fields)
