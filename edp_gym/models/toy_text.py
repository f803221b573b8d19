"""Gymnasium's FrozenLake, CliffWalking and Taxi, whose workings are known."""

from collections.abc import Callable
from typing import Any

from edp_gym.aliases import Env
from edp_gym.errors import ModelError
from edp_gym.models.hook import ResetToState, Restorer
from edp_gym.models.wrappers import is_bystander, keeps_methods_of, layers

_CLASSES = {
    f"gymnasium.envs.toy_text.{name}"
    for name in ("frozen_lake.FrozenLakeEnv", "cliffwalking.CliffWalkingEnv", "taxi.TaxiEnv")
}


def is_toy_text(env: Env) -> bool:
    """Whether this is one of the three, with nothing around it that changes it."""
    *wrappers, base = layers(env)
    kind = type(base)
    if f"{kind.__module__}.{kind.__name__}" not in _CLASSES or not keeps_methods_of(base, kind):
        return False
    if getattr(base, "fickle_passenger", False):
        raise ModelError(
            "With fickle_passenger=True, Taxi's observation is not its whole state: the passenger "
            "has a hidden urge to change destination, which Taxi's table P leaves out. Turn it "
            "off, or use an agent that learns along trajectories, such as q-learning."
        )
    return all(is_bystander(layer) or type(layer) is ResetToState for layer in wrappers)


class ToyTextState(Restorer):
    """All three keep their whole state in `s`."""

    def seed(self, seed: int) -> None:
        self.player.core.reset(seed=seed)

    def to(self, state: int) -> Callable[[], object]:
        base: Any = self.player.core.unwrapped

        def restore() -> tuple[int, dict[str, Any]]:
            base.s = state
            return state, info

        info = {"action_mask": base.action_mask(state)} if hasattr(base, "action_mask") else {}
        return restore
