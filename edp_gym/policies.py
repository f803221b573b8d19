"""Policies as users give them, and their exact values."""

from typing import Any

import numpy as np

from edp_gym import spaces, validation
from edp_gym.aliases import Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.models.conversion import as_model
from edp_gym.models.model import Model
from edp_gym.operators import exact


def policy_table(model: Model, policy: Any) -> Ints:
    """An action index for each state.

    `policy` is such an array, anything with SB3's `predict`, or a function of one observation.
    """
    if getattr(policy, "__name__", "") == "predict" and hasattr(policy, "__self__"):
        raise ModelError("Pass the agent itself as the policy, not its method predict.")
    if hasattr(policy, "opponent_policy"):
        raise ModelError("A game agent's policy is mixed. Judge it with edp_gym.exploitability.")
    if not hasattr(policy, "predict") and not callable(policy):
        return model.checked_policy("policy", policy)
    table, states = np.zeros(model.n_states, np.int64), model.states_in_use()
    if not hasattr(policy, "predict"):
        table[states] = [model.actions.index(policy(model.states.point(s))) for s in states]
        return model.checked_policy("policy", table)
    for batch in np.array_split(states, -(-len(states) // 4096)):
        observations = spaces.from_rows(model.states.space, model.states.rows(batch))
        actions, _ = policy.predict(observations, deterministic=True)
        table[batch] = model.actions.indices(spaces.to_rows(model.actions.space, actions)[0])
    return model.checked_policy("policy", table)


def policy_values(
    env: Any, policy: Any, *, gamma: float, tolerance: float = exact.DEFAULT_TOLERANCE
) -> Floats:
    """The exact value v^π of a policy in each state, within `tolerance`.

    `policy` is an array of action indices, an agent, or a function of one observation.
    """
    model = as_model(env)
    model.refresh()
    return exact.evaluate(
        model.expectation(),
        policy_table(model, policy),
        validation.discount(gamma),
        validation.positive("tolerance", tolerance),
    )
