"""Gymnasium's FrozenLake, CliffWalking and Taxi, whose workings are known."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Env
from edp_gym.errors import ModelError
from edp_gym.from_env.hook import Restorer
from edp_gym.from_env.wrappers import active_wrappers, keeps_methods_of

_CLASSES = {
    f"gymnasium.envs.toy_text.{name}"
    for name in ("frozen_lake.FrozenLakeEnv", "cliffwalking.CliffWalkingEnv", "taxi.TaxiEnv")
}


def is_toy_text(env: Env) -> bool:
    """Whether this is one of the three, with nothing around it that changes it."""
    base = env.unwrapped
    kind = type(base)
    if f"{kind.__module__}.{kind.__name__}" not in _CLASSES or not keeps_methods_of(base, kind):
        return False
    if getattr(base, "fickle_passenger", False):
        raise ModelError(
            "With fickle_passenger=True, Taxi's observation is not its whole state: the passenger "
            "has a hidden urge to change destination, which Taxi's table P leaves out. Turn it "
            "off."
        )
    return not active_wrappers(env)


def masks(base: Any, n_states: int) -> Bools | None:
    if not hasattr(base, "action_mask"):
        return None
    return np.array([base.action_mask(state) for state in range(n_states)], dtype=bool)


class ToyTextState(Restorer):
    """All three keep their whole state in `s`."""

    name, assumption = "its attribute s", "the env keeps its whole state in s"

    def to(self, state: int) -> Callable[[int], object]:
        base: Any = self.numbered.core.unwrapped
        reseed = self.generators.reseeder()

        def restore(seed: int) -> tuple[int, dict[str, Any]]:
            reseed(seed)
            base.s = state
            return state, info

        info = {"action_mask": base.action_mask(state)} if hasattr(base, "action_mask") else {}
        return restore
