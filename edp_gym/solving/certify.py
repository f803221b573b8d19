"""`certify`: bounds for a policy that is given."""

import math
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.kinds import is_game, native_coupled
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.choosing import criterion_for
from edp_gym.errors import ModelError
from edp_gym.evaluation.certificates.assumptions import Assumptions
from edp_gym.evaluation.certificates.certificate import Certificate, StartCertificate
from edp_gym.evaluation.certificates.policy_proof import prove
from edp_gym.evaluation.certificates.prover import Prover
from edp_gym.evaluation.certificates.start_bounds import bounds_at_start
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.solving.choosing import fitted_method
from edp_gym.solving.coupled import CoupledMethod
from edp_gym.solving.games import certify_strategy
from edp_gym.solving.methods import Request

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
) -> Certificate | StartCertificate:
    """Bound how far any policy is from optimal, from samples alone.

    A finite, discounted problem gets a `Certificate` for every state. So does one under another
    criterion, if it is given `epsilon`, a range, or an array of actions. It samples until the gap
    is within `epsilon` of the policy's estimated shortfall, or `max_samples` runs out. With
    neither, the budget is 10,000 samples for each pair.

    The rest get a `StartCertificate`, which has bounds from the start. So does a fitted agent, and
    any policy that is given `values`.

    In a game, `policy` is the first player's strategy, as for `exploitability`. The bounds are what
    it secures against a best response, and the most that any strategy can.

    Args:
        policy: an agent of ours or of SB3, whose deterministic actions count; a function of one
            observation, or of a `Problem`'s state; or an action index for each state.
        gamma, horizon, average: by default the agent's.
        reward_range, value_range: as for `solve`.
        values: an agent whose values narrow the bounds from the start. Bad values cannot make them
            wrong. By default a fitted agent is trained for that, unless the policy is one.
    """
    criterion, rng = criterion_for(policy, gamma, horizon, average), evaluation_stream(seed)
    most = None if max_samples is None else validation.count("max_samples", max_samples)
    if is_game(env):
        validation.probability("delta", delta)
        request = Request(criterion, seed, None, delta, reward_range, value_range, most)
        return certify_strategy(env, policy, request)
    if native_coupled(env):
        request = Request(
            criterion,
            seed,
            epsilon,
            validation.probability("delta", delta),
            None,
            value_range,
            most,
        )
        (method := CoupledMethod(Task(env), request)).agent.learn()
        return method.bounds_for(policy)
    if values is None and hasattr(policy, "fitted_values"):
        values = policy
    asked = {"epsilon": epsilon, "reward_range": reward_range, "value_range": value_range}
    given = [name for name, setting in asked.items() if setting is not None]
    task, tabular = Task(env).under(criterion), isinstance(policy, list | tuple | np.ndarray)
    provable = values is None and not task.is_semi_markov(criterion)
    if provable and (given or tabular or criterion.is_discounted) and task.is_finite:
        model = task.model()
        model.refresh()
        prover = Prover(Assumptions(model, criterion, reward_range, value_range), criterion, delta)
        slack = 0.0 if epsilon is None else validation.positive("epsilon", epsilon)
        prover.assumptions.warn_of_an_observed_range()
        budget = most or (math.inf if slack else _SAMPLES_PER_PAIR * model.n_pairs)
        return prove(task, prover, policy, slack, budget, rng)
    if unusable := [name for name in given if name != "reward_range"]:
        raise ModelError(
            f"{unusable[0]} is for proofs in every state, which need a finite problem, and no "
            "durations or fitted values. Leave it out, for bounds from the start."
        )
    validation.probability("delta", delta)
    as_policy(task, policy, criterion)  # so that a bad policy is refused before the training
    if provable and task.problem:
        values = (
            fitted_method(task, Request(criterion))
            .kind(task, gamma=criterion.gamma, seed=int(rng.integers(2**31)), **criterion.keywords)
            .learn()
        )
    declared = None if reward_range is None else validation.interval("reward_range", reward_range)
    return bounds_at_start(task, policy, values, criterion, delta, rng, most, declared)
