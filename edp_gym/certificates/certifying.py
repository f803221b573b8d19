"""Bounds for a policy that is given."""

import dataclasses
import math
import pkgutil
from typing import Any

import numpy as np

from edp_gym import registry, validation
from edp_gym.certificates.certificate import Certificate
from edp_gym.certificates.premises import Premises
from edp_gym.certificates.prover import Prover
from edp_gym.certificates.simulated import bounds_at_start
from edp_gym.conversion.actors import Actor
from edp_gym.conversion.kinds import native_problem
from edp_gym.conversion.models import as_model, is_finite
from edp_gym.conversion.policies import of_observations, policy_table, trusted
from edp_gym.criteria.choosing import criterion_for
from edp_gym.criteria.discounted import Discounted
from edp_gym.errors import ModelError
from edp_gym.progress import count_step, counting_steps

_SAMPLES_PER_PAIR = 10_000


def certify(
    env: Any,
    policy: Any,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    epsilon: float | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    reward_range: tuple[float, float] | None = None,
    value_range: tuple[float, float] | None = None,
    max_samples: int | None = None,
    values: Any = None,
) -> Any:
    """Bound how far any policy is from optimal, from samples alone.

    A finite, discounted problem gets a `Certificate` for every state. So does one under another
    criterion, if it is given `epsilon`, a range, or an array of actions. It samples until the gap
    is within `epsilon` of the policy's estimated shortfall, or `max_samples` runs out. With
    neither, the budget is 10,000 samples for each pair.

    The rest get a `StartCertificate`, which has bounds from the start. So does a `FittedEVI`, and
    any policy that is given `values`.

    Args:
        policy: an agent of ours or of SB3, whose deterministic actions count; a function of one
            observation, or of a `Problem`'s state; or an action index for each state.
        gamma, horizon, average: by default the agent's.
        reward_range, value_range: as for `solve`.
        values: an agent whose values narrow the bounds from the start. Bad values cannot make them
            wrong. By default a `FittedEVI` is trained for that, unless the policy is one.
    """
    criterion, rng = criterion_for(policy, gamma, horizon, average), own_stream(seed)
    most = None if max_samples is None else validation.count("max_samples", max_samples)
    if values is None and hasattr(policy, "fitted_values"):
        values = policy
    asked = {"epsilon": epsilon, "reward_range": reward_range, "value_range": value_range}
    given = [name for name, setting in asked.items() if setting is not None]
    listed = isinstance(policy, list | tuple | np.ndarray)
    if values is None and (given or listed or isinstance(criterion, Discounted)) and is_finite(env):
        policy, model = of_observations(env, policy), as_model(env)
        model.refresh()
        prover = Prover(Premises(model, criterion, reward_range, value_range), criterion, delta)
        slack = 0.0 if epsilon is None else validation.positive("epsilon", epsilon)
        prover.premises.warn_of_an_observed_range()
        budget = most or (math.inf if slack else _SAMPLES_PER_PAIR * model.n_pairs)
        return prove(prover, policy, slack, budget, rng)
    if given:
        raise ModelError(
            f"{given[0]} is for proofs in every state, which need a finite problem and no fitted "
            "values. Leave it out, for bounds from the start."
        )
    validation.probability("delta", delta)
    Actor(env, policy, criterion)  # so that a bad policy is refused before the training
    if values is None and native_problem(env):
        values = pkgutil.resolve_name(registry.AGENTS["fitted-evi"])(
            env, gamma=criterion.gamma, seed=int(rng.integers(2**31)), **criterion.keywords
        ).learn()
    return bounds_at_start(env, policy, values, criterion, delta, rng, most)


def prove(
    prover: Prover, policy: Any, slack: float, budget: float, rng: np.random.Generator
) -> Certificate:
    """Sample until the gap is within `slack` of the policy's shortfall, or the budget runs out."""
    model, states, doubt = prover.model, 0, math.inf
    with counting_steps("Bounding the policy"):
        while True:
            table = None
            if states < (states := len(model.states_in_use())):
                table = policy_table(model, policy, prover.criterion)
                table = np.broadcast_to(table, prover.policy.shape).copy()
            count_step(drawn := prover.sample(rng, budget - prover.samples, doubt, slack, table))
            found = prover.certificate(prover.lower)
            doubt = found.gap - prover.shortfall() if found.gap < math.inf else math.inf
            if not drawn or (slack and doubt <= slack and states == len(model.states_in_use())):
                return dataclasses.replace(found, assumptions=found.assumptions + trusted(policy))


def own_stream(seed: int | None) -> np.random.Generator:
    """Apart from the agents' streams, since the policy may have been learnt with the same seed."""
    entropy = None if seed is None else validation.count("seed", seed, minimum=0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0xCE27,)))
