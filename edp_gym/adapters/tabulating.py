"""Asks a policy about every state, once it is seen to fit the problem."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.batch_policy import BatchPolicy, varies
from edp_gym.aliases import Ints, Space
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.model import Model
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.variables import variables_of
from edp_gym.runtime.compiler.capture import Capture

_BATCH = 4096  # states asked about at once. More would take a network's inputs much memory


def tabulate(policy: BatchPolicy, model: Model, criterion: Criterion) -> Ints:
    """An action index, feasible or not, for each state, and for each time if that matters."""

    def ask(states: Ints, t: int) -> Ints:
        indices = []
        for batch in np.array_split(states, -(-len(states) // _BATCH)):
            masks = model.feasible[batch] if policy.uses_masks else None
            actions = policy.ask(States(model.states.rows(batch)), t, masks)
            if policy.memory is not None and (not horizon or source.remembers):
                raise has_memory()
            indices.append(model.actions.indices(actions))
        return np.concatenate(indices)

    source, used, horizon = policy.source, model.states_in_use(), stages_of(policy, criterion)
    validation.require_memory(16.0 * (horizon or 1) * model.n_states, "Its table", "Simulate it.")
    table = np.tile(model.feasible.argmax(axis=1), (horizon or 1, 1))
    for t, stage in enumerate(table):
        stage[used] = ask(used, t)
    if policy.is_users_code:
        drawing = Capture(getattr(source, "predict", source)).randomness
        again = np.resize(used[::-1], max(min(len(used), 10_000), 20_000 if drawing else 200))
        if len(other := again[ask(again, 0) != table[0, again]]):
            raise varies(model.states.name(other[0]))
    return np.asarray(table if horizon else table[0])


def stages_of(policy: BatchPolicy, criterion: Criterion) -> int | None:
    """The times for which a policy needs a table each, unless one serves for all."""
    if policy.timed and not criterion.horizon:
        raise ModelError(f"This policy takes t, so it needs a horizon rather than {criterion}.")
    return criterion.horizon if policy.timed else None


def has_memory() -> ModelError:
    return ModelError(
        "This agent's action depends on the episode so far, so it has no table of actions. "
        "Evaluate it by playing episodes, as `edp-gym evaluate` and SB3's evaluate_policy do."
    )


def require_same_horizon(policy: Any, criterion: Criterion) -> None:
    if (horizon := horizon_of(policy)) not in (None, criterion.horizon):
        raise ModelError(
            f"This agent's action depends on the time, so evaluate it with horizon={horizon}."
        )


def require_spaces(agent: Any, *both: Space, model: Model | None = None) -> None:
    """`both` are of the observations and, if they matter, the actions. `model` has any labels."""
    names = ("state", "observation_space"), ("action", "action_space")
    for (kind, name), wanted in zip(names, both, strict=False):
        space = getattr(agent, name, None)
        if space is not None and spaces.width(space) != spaces.width(wanted):
            raise ModelError(
                f"The agent has the {name} {shown(space, 120)}, but this env has "
                f"{shown(wanted, 120)}. Pass the env it was trained on."
            )
        agents = _label_lists(space, getattr(agent, f"{kind}s", None))
        envs = _label_lists(wanted, getattr(model, f"{kind}s", None))
        for before, now in zip(agents, envs, strict=False):
            places = {label: k for k, label in enumerate(now)}
            if any(places.get(label, k) != k for k, label in enumerate(before)):
                raise ModelError(
                    f"The agent numbers its {kind}s as {shown(before, 100)}, and this model as "
                    f"{shown(now, 100)}. List them in the same order or, for a table, pass the "
                    "rule lambda state: agent.predict(str(state))[0], which goes by label."
                )


def _label_lists(space: Any, numbering: Any) -> list[list[Any]]:
    """Each list whose order gives an index its meaning: labels, or variables and their values."""
    if variables := variables_of(space):
        values = ([getattr(v, "name", v) for v in c.values or ()] for c in variables.columns)
        return [list(variables.names), *values]
    return [list(getattr(numbering, "labels", None) or ())]
