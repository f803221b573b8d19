"""The policies of fitted policy iteration, to and from what a saved agent holds."""

import copy
import dataclasses
from typing import Any

from edp_gym.aliases import Space
from edp_gym.fitting.actor import Actor
from edp_gym.fitting.checkpoints import Checkpoints
from edp_gym.fitting.improvement import FinitePolicy
from edp_gym.fitting.network import Network
from edp_gym.fitting.policy import PolicyNetwork
from edp_gym.fitting.stochastic_policy import StochasticPolicy
from edp_gym.spaces.numbering import Numbering, Selection

_POLICIES = "average", "best"


def to_saved(part: Any) -> Any:
    """A dataclass's fields, without those that are rebuilt from the spaces."""
    if isinstance(part, Checkpoints):
        return vars(part) | {name: to_saved(getattr(part, name)) for name in _POLICIES}
    if isinstance(part, FinitePolicy):
        places = getattr(part.actions, "places", None)
        return {"network": dataclasses.asdict(part.network), "places": places}
    fields = part and dataclasses.asdict(part)
    return fields and {name: value for name, value in fields.items() if name != "space"}


def policy_from(saved: dict[str, Any], action_space: Space) -> Any:
    if "heads" in saved:
        fields: Any = saved | {"network": Network(**saved["network"])}
        return StochasticPolicy(**fields)
    if "probes" not in saved:
        every, places = Numbering(action_space), saved.get("places")
        actions = every if places is None else Selection(every, places)
        return FinitePolicy(PolicyNetwork.from_saved(saved["network"]), actions)
    gate = saved["gate"] and PolicyNetwork.from_saved(saved["gate"])
    networks: dict[str, Any] = {"network": Network(**saved["network"]), "gate": gate}
    return Actor(**saved | networks)


def checkpoints_from(saved: dict[str, Any], action_space: Space) -> Checkpoints:
    policies = {name: saved[name] and policy_from(saved[name], action_space) for name in _POLICIES}
    return Checkpoints(**saved | policies)


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Before format 7, an agent on a model had only its walkers and its best policy."""
    if "walkers" not in state:
        return state
    states, acting = state["samples"] // 20, state["best"] or state["policy"]
    rollouts = {"walkers": state["walkers"], "states": states, "updates": 4 * state["iterations"]}
    policies = {name: copy.deepcopy(acting) for name in _POLICIES}
    checkpoints = {"seed": 0, "due": 2 * states + 1, **policies}
    return state | {"rollouts": rollouts, "checkpoints": checkpoints}
