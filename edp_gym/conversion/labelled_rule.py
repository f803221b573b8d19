"""A rule for a table whose states and actions have labels."""

import numbers
from typing import Any

import numpy as np

from edp_gym.conversion.batch_policy import FunctionPolicy
from edp_gym.errors import ModelError
from edp_gym.models.model import Model
from edp_gym.simulation.simulator import States
from edp_gym.spaces.variables import Variables

_PROBES = 1000  # states that the rule is first tried on


class LabelledRule(FunctionPolicy):
    """It is given the state's index, unless it shows that it goes by label.

    It does so if it returns text, compares the state with text, or fails on every index.
    """

    def __init__(self, function: Any, model: Model, parameters: Variables | None) -> None:
        both = model.states.space, model.actions.space
        super().__init__(function, *both, problem=None, parameters=parameters)
        states, actions = model.states.labelled("state"), model.actions.labelled("action")
        assert states
        assert actions
        self._state_labels, self._action_labels = states, actions
        self._goes_by_label: bool | None = None

    def _answers(self, function: Any, states: States) -> list[Any]:
        labels, actions = self._state_labels, self._action_labels
        example = f'lambda state: "{actions.texts[0]}" if state == {{}} else ...'
        if self._goes_by_label is None:
            self._goes_by_label = _goes_by_label(function, min(len(labels.texts), _PROBES))
            if not self._goes_by_label:
                labels.warn_of_index(example, labels.texts[0])
        indices = states.rows[:, 0].astype(np.int64)
        given = map(_Label, labels.texts[indices]) if self._goes_by_label else indices.tolist()
        chosen = list(map(function, given))
        is_warned = labels.are_misleading and not self._goes_by_label
        if not is_warned and not all(isinstance(action, str) for action in chosen):
            actions.warn_of_index("lambda state: {}", actions.texts[0])
        return [actions.indices(a, "") if isinstance(a, str) else a for a in chosen]


class _ComparedWithTextError(Exception):
    pass


class _Index(int):
    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            raise _ComparedWithTextError
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


class _Label(str):
    """Text never equals a number, so such a test would silently take the wrong branch."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Number):
            raise ModelError(
                f"The rule goes by label, so its state is text, such as {self!r}. But it compares "
                f'that with the number {other}. Write "{other}", or int(state).'
            )
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def _goes_by_label(function: Any, count: int) -> bool:
    failures = 0
    for index in range(count):
        try:
            if isinstance(function(_Index(index)), str):
                return True
        except _ComparedWithTextError:
            return True
        except (LookupError, TypeError, AttributeError, ValueError):
            failures += 1
    return failures == count
