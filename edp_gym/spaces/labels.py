"""The labels of a table's states and actions, where a user gives or is given them.

Text is a label, and an integer is always an index, as an env's observations are.
"""

import re
from typing import Any

import numpy as np

from edp_gym.errors import shown, unknown, warn


def is_text(given: Any) -> bool:
    """Whether this is a string, or a batch of them."""
    if isinstance(given, str):
        return True
    is_batch = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    return is_batch and len(given) > 0 and isinstance(next(iter(given)), str)


class Labels:
    """The labels of the states, or of the actions, as `kind` says.

    Attributes:
        are_misleading: whether some are integers that differ from their indices.
    """

    def __init__(self, texts: list[str], kind: str) -> None:
        self.texts, self._kind = np.array(texts, object), kind
        self._indices = {text: k for k, text in enumerate(texts)}
        self.are_misleading = any(
            re.fullmatch(r"-?\d+", text) and int(text) != k for k, text in enumerate(texts)
        )
        self._warnings: dict[str, str] = {}

    def indices(self, given: Any, call: str) -> Any:
        """The index of a label, or of each in a batch. Anything else is returned as it is.

        Args:
            call: how the user asked, with braces in place of `given`.
        """
        if not is_text(given):
            self.warn_of_index(call, str(given) if str(given) in self._indices else self.texts[0])
            return given
        for text in (texts := [given] if isinstance(given, str) else list(given)):
            if text not in self._indices:
                raise unknown(self._kind, text, self._indices)
        indices = np.array([self._indices[text] for text in texts])
        return int(indices[0]) if isinstance(given, str) else indices

    def warn_of_index(self, call: str, label: str) -> None:
        """If the labels are misleading. Each call keeps one wording, so a loop is warned once."""
        if self.are_misleading:
            by_label = call.format(f'"{label}"')
            message = (
                f"An integer is an index from 0, and not a label, though the {self._kind}s are "
                f"labelled {shown(self.texts.tolist(), 60)}. To go by label, use text: {by_label}."
            )
            warn(self._warnings.setdefault(call, message))
