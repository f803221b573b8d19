"""The one reading of an env's action masks."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.from_env.wrappers import find
from edp_gym.aliases import Bools, Env, Floats, Space
from edp_gym.errors import warn
from edp_gym.models import spaces
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible
from edp_gym.models.spaces.variables import variables_of

_MOST_JOINT, _CACHED_BYTES = 4096, 2**20


class Masks:
    """Reads ``action_masks()``, or else the key "action_mask" of the info or of the observation."""

    def __init__(self, env: Env, actions: Numbering) -> None:
        self.method, self._layout = mask_method(env), MaskLayout(actions.space)

    def read(self, observation: Any, info: dict[str, Any]) -> Bools | None:
        """The mask over action indices in the env's current state, or None if it has none."""
        given = given_mask(self.method, observation, info)
        return None if given is None else self._layout.joint(self._layout.kept(given))


def mask_method(env: Env) -> Callable[[], Any] | None:
    method = find(env, "action_masks")
    return method if callable(method) else None


def given_mask(method: Callable[[], Any] | None, observation: Any, info: dict[str, Any]) -> Any:
    """As the env gives it, or None."""
    given = method() if method else info.get("action_mask")
    return mask_in(observation) if given is None else given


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


class MaskLayout:
    """Keeps a mask by action where those are few, and otherwise by entry if the env gives it so."""

    def __init__(self, space: Space) -> None:
        self._low, high = spaces.limits(space)
        self._size, self._space = spaces.n_points(space), space
        self._shape = tuple(map(int, high - self._low + 1)) if self._size < np.inf else ()
        self._firsts = np.cumsum([0, *self._shape[:-1]])
        self.is_joint = self._size <= _MOST_JOINT
        self._cache: dict[Any, Bools] = {}

    @functools.cached_property
    def actions(self) -> Numbering:
        return Numbering(self._space)

    def kept(self, given: Any) -> Bools:
        """From a mask as the env gave it. An env has few distinct ones, so they are cached."""
        if type(given) is not np.ndarray or given.dtype == object:
            return self._checked(given)
        if (key := (given.shape, given.dtype, given.tobytes())) not in self._cache:
            if len(self._cache) * len(key[-1]) > _CACHED_BYTES or len(self._cache) > _MOST_JOINT:
                self._cache.clear()
            self._cache[key] = self._checked(given)
        return self._cache[key]

    def _checked(self, given: Any) -> Bools:
        if not self.is_joint:
            flat = np.ravel(np.concatenate(given) if isinstance(given, tuple) else given)
            if len(flat) != self._size:
                return validation.mask("The action mask", flat, (sum(self._shape),))
        return joint_mask(given, self.actions)

    def joint(self, mask: Bools) -> Bools:
        return mask if len(mask) == self._size else joint_mask(mask, self.actions)

    def by_entry(self, mask: Bools | None) -> Bools:
        if mask is None:
            return np.ones(sum(self._shape), bool)
        return by_entry(mask, self._shape)[0] if len(mask) == self._size else mask

    def allows(self, mask: Bools, action: Floats) -> bool:
        if len(mask) == self._size:
            return bool(mask[self.actions.index_of_row(action)])
        return bool(mask[self._firsts + (action - self._low).astype(np.int64)].all())

    def nearest(self, mask: Bools, action: Floats) -> Floats:
        """The feasible action that is nearest by index or, in a mask by entry, in each entry."""
        if len(mask) == self._size:
            return self.actions.rows(nearest_feasible(mask, self.actions.index_of_row(action)))
        entries = np.split(mask, self._firsts[1:])
        return np.asarray(self._low + list(map(nearest_feasible, entries, action - self._low)))


def by_entry(masks: Bools, shape: tuple[int, ...]) -> Bools:
    """Rows of joint masks as sb3-contrib wants them: the values that each entry may take."""
    joint, axes = masks.reshape(-1, *shape), range(1, len(shape) + 1)
    return np.hstack([joint.any(axis=tuple(a for a in axes if a != axis)) for axis in axes])
