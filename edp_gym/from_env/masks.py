"""The one reading of an env's action masks."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Env
from edp_gym.errors import warn
from edp_gym.from_env.wrappers import find
from edp_gym.spaces.numbering import Numbering
from edp_gym.spaces.variables import variables_of


class Masks:
    """Reads ``action_masks()``, or else the key "action_mask" of the info or of the observation."""

    def __init__(self, env: Env, actions: Numbering) -> None:
        method = find(env, "action_masks")
        self.method, self._actions = method if callable(method) else None, actions

    def read(self, observation: Any, info: dict[str, Any]) -> Bools | None:
        """The mask over action indices in the env's current state, or None if it has none."""
        given = self.method() if self.method else info.get("action_mask")
        given = mask_in(observation) if given is None else given
        return None if given is None else joint_mask(given, self._actions)


def mask_in(observation: Any) -> Any:
    return observation.get("action_mask") if isinstance(observation, Mapping) else None


def joint_mask(given: Any, actions: Numbering) -> Bools:
    """sb3-contrib and Gymnasium give one mask for each entry of a compound action.

    Where a joint mask would be as long, it is taken for one if it is a `Problem`'s, or has the
    actions' shape, or would leave an entry no value.
    """
    shape, apart = actions.shape, isinstance(given, tuple) and np.ndim(given[0]) > 0
    flat = np.ravel(np.concatenate(given) if apart else given)
    if len(shape) == 1 or len(flat) != sum(shape):
        return validation.mask("The action mask", flat, (actions.size,))
    flat = validation.mask("The action mask", flat, flat.shape)
    parts = np.split(flat, np.cumsum(shape)[:-1])
    product: Bools = np.ravel(functools.reduce(np.logical_and.outer, parts))
    if apart or len(flat) != actions.size or np.array_equal(flat, product):
        return product
    if variables_of(actions.space) or np.shape(given) == shape or not product.any():
        return flat
    warn(
        f"A flat mask of {len(flat)} could be joint, or one for each entry of the action. It is "
        "read as the latter, as sb3-contrib does. To be sure, give a tuple of masks, or a joint "
        f"one of shape {shape}."
    )
    return product


def by_entry(masks: Bools, shape: tuple[int, ...]) -> Bools:
    """Rows of joint masks as sb3-contrib wants them: the values that each entry may take."""
    joint, axes = masks.reshape(-1, *shape), range(1, len(shape) + 1)
    return np.hstack([joint.any(axis=tuple(a for a in axes if a != own)) for own in axes])
