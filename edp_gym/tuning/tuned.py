"""What `tune` returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from edp_gym.certificates.certificate import between
from edp_gym.spaces.domains import written

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """The best parameters found for a rule.

    Attributes:
        policy: the rule with those `parameters`.
        score, interval: from the start. They are exact if `samples` is 0. Otherwise they are from
            noise that the search never met, with 95% confidence.
        trials: a row for each candidate, best first: its parameters, its `score` in the search, the
            `paths` behind that (0 if it is exact), and any `fault` that ruled it out.
        optimum: the best score of any policy, where that is known.
        exhaustive: whether every candidate was tried. If that was by simulation, another may
            yet be better.
    """

    parameters: dict[str, Any]
    policy: Callable[..., Any]
    score: float
    interval: tuple[float, float]
    trials: "pandas.DataFrame"
    exhaustive: bool
    score_name: str
    assumptions: tuple[str, ...]
    samples: int = 0
    optimum: float | None = None

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={_short(value)}" for name, value in self.parameters.items())
        scored_all = self.exhaustive and not self.trials["paths"].any()
        best = "of all" if scored_all else "found among"
        how = (
            f"Simulated on fresh noise, its {self.score_name} is {self.score:.6g}, and with "
            f"probability about 0.95 {between(self.interval)}."
            if self.samples
            else f"Evaluated exactly, its {self.score_name} is {self.score:.7g}."
        )
        lines = [f"The best {best} {len(self.trials):,} candidates is {values}.", how, self._gap]
        return "\n".join([*lines, *(f"This assumes that {text}." for text in self.assumptions)])

    @property
    def _gap(self) -> str:
        if self.optimum is None:
            return "The optimum is not known. For bounds on it, use certify or solve."
        if (gap := self.optimum - self.score) <= 1e-9 * abs(self.optimum):
            return "That is the optimum over all policies."
        share = f" ({100 * gap / abs(self.optimum):.3g}%)" if self.optimum else ""
        return (
            f"That is {gap:.4g}{share} short of the optimum over all policies, {self.optimum:.7g}."
        )


def _short(value: Any) -> str:
    if isinstance(value, tuple | list) or (hasattr(value, "__array__") and value.ndim):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.5g}" if isinstance(value, float) else written(value)
