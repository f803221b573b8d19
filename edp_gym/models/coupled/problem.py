"""`WeaklyCoupled`, a user's definition of many small MDPs that share limits."""

from collections.abc import Iterable, Mapping
from typing import Any

from edp_gym import validation
from edp_gym.errors import ModelError, shown
from edp_gym.models.problems.problem import Problem


class WeaklyCoupled:
    """A weakly coupled MDP: each part is a `Problem` with its own noise, and rewards add up.

    A limit names a number in the dict that each part's step returns. That *use* must depend on the
    state and the action alone. Its sum over the parts keeps the limit on every path.

    A state is the list of the parts' states, and then what is left of each `in_total` limit. If
    parts can terminate, a last entry has a flag for each that says whether it has. An action is the
    list of the parts' actions.

    Args:
        parts: each with finite states and actions, and discrete draws.
        each_step: by name, the most that the parts may use in any one step.
        in_total: by name, the most that they may use over the whole episode.

    >>> def step(broken, repair, rng):
    ...     return not repair and (broken or rng.random() < 0.1), -5 * broken, {"crews": repair}
    >>> fleet = WeaklyCoupled([Problem(step, bool, bool, start=False)] * 20, each_step={"crews": 2})
    """

    def __init__(
        self,
        parts: Iterable[Problem],
        *,
        each_step: Mapping[str, float] | None = None,
        in_total: Mapping[str, float] | None = None,
    ) -> None:
        self.parts = list(parts) if isinstance(parts, Iterable) else []
        if not self.parts:
            raise ModelError(f"parts must be a list of Problems, not {shown(parts)}.")
        for k, part in enumerate(self.parts):
            if not isinstance(part, Problem):
                raise ModelError(f"Part {k} is {shown(part)}. Each part must be a Problem.")
            if part.duration:
                raise ModelError(f"Part {k} has a duration, but parts step together. Leave it out.")
            for column in part.states.columns + part.actions.columns:
                if not column.stride:
                    raise ModelError(
                        f"Part {k} cannot be enumerated, since {column.name} is an Interval. Make "
                        "it a range, or a list of values."
                    )
        self.each_step, self.in_total = (
            _limits("each_step", each_step),
            _limits("in_total", in_total),
        )
        if not self.each_step and not self.in_total:
            raise ModelError('Give a limit that the parts share, as in each_step={"crews": 3}.')

    def __repr__(self) -> str:
        kinds = {"each_step": self.each_step, "in_total": self.in_total}
        limits = ", ".join(f"{name}={limits}" for name, limits in kinds.items() if limits)
        return f"<WeaklyCoupled with {len(self.parts):,} parts, {limits}>"


def _limits(argument: str, given: Any) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ModelError(f'{argument} must be a dict such as {{"crews": 3}}, not {shown(given)}.')
    return {k: validation.number(f"{argument}[{k!r}]", v, 0) for k, v in given.items()}
