"""The three ways in which `solve` can go when no ε is asked for, and the choice among them.

Every limit is a count, so that a seed fixes the result on a machine of any speed.
"""

import dataclasses
import math
import pkgutil
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from edp_gym import registry, validation
from edp_gym.certificates.at_start import StartCertificate
from edp_gym.certificates.certificate import Certificate
from edp_gym.certificates.certifying import own_stream, prove
from edp_gym.certificates.premises import Premises
from edp_gym.certificates.prover import Prover
from edp_gym.certificates.simulated import bounds_at_start
from edp_gym.conversion.envs import playable
from edp_gym.conversion.kinds import native_problem
from edp_gym.conversion.models import best_model
from edp_gym.criteria.criterion import Criterion
from edp_gym.models.model import Model
from edp_gym.models.step_model import StepModel

# The samples for the policy and for its proof, by whether the step is compiled.
_BUDGETS = {True: (1e8, 3e8), False: (6e5, 2e6)}
_ROUNDS, _MOST_DRAWS, _MOST_ENTRIES = 10, 10_000, 1e7
# With fewer draws of each pair, pooling loses to fitting, and a proof is all but empty.
_TO_POOL, _TO_PROVE = 20, 500
_GOAL = 0.005  # of the largest score


class Request(NamedTuple):
    """The arguments of `solve`."""

    env: Any
    criterion: Criterion
    seed: int | None
    delta: float
    reward_range: Any
    value_range: Any
    max_samples: int | None


class Route(ABC):
    """An agent to train, and a way to bound it.

    Attributes:
        name, settings: the agent's, as the registry has it.
        samples, iterations: the budget of `learn`.
        reason: what was chosen and why, in a line.
    """

    name: str
    samples: int | None = None
    iterations: int | None = None

    def __init__(self, request: Request, source: Any, reason: str, **settings: Any) -> None:
        self.request, self.reason, self.settings = request, reason, settings
        criterion = request.criterion
        self.agent = pkgutil.resolve_name(registry.AGENTS[self.name])(
            source, gamma=criterion.gamma, seed=request.seed, **criterion.keywords, **settings
        )

    def finish(self) -> Any:
        """Give the trained agent its certificate, which is returned."""
        self.agent.keep_certificate(found := self._bound())
        return found

    @abstractmethod
    def _bound(self) -> Certificate | StartCertificate: ...


class _Exact(Route):
    name = "mpi"

    def _bound(self) -> Certificate:
        agent, model = self.agent, self.agent.model
        scores, used = (
            agent.values if agent.gain is None else agent.gain,
            model.feasible.any(axis=1),
        )
        lower, upper = (np.where(used, scores + side * agent.error_bound, 0) for side in (-1, 1))
        claims = 0.0, 0, model.reward_range or (-math.inf, math.inf), model.assumptions
        name = self.request.criterion.score_name
        return Certificate(lower, upper, *claims, model.at_start(lower, upper), name)


class _Pooled(Route):
    """A proof from fresh samples. If that leaves a wide gap, simulation narrows it at the start."""

    name = "pooled-evi"
    proof_budget = 0.0

    def _bound(self) -> Certificate | StartCertificate:
        agent, (env, criterion, _, delta, *ranges, most) = self.agent, self.request
        model, rng, proof = agent.model, own_stream(agent.seed), None
        if model.independent and self.proof_budget >= _TO_PROVE * model.n_pairs:
            goal = _GOAL * float(np.abs(agent.values if agent.gain is None else agent.gain).max())
            prover = Prover(Premises(model, criterion, *ranges), criterion, delta / 2)
            proof = prove(prover, agent, goal, self.proof_budget, rng)
            if proof.at_start[1] - proof.at_start[0] <= 2 * goal:
                return dataclasses.replace(proof, delta=delta)
        spare = most and max(most - agent.samples - (proof.samples if proof else 0), 1)
        found = bounds_at_start(env, agent, agent, criterion, delta / (1 + bool(proof)), rng, spare)
        return _narrower(found, proof) if proof else found


def _narrower(simulated: StartCertificate, proof: Certificate) -> StartCertificate:
    (low, high), (lower, upper) = simulated.at_start, proof.at_start
    at_start = max(low, lower), min(high, upper)
    if at_start[0] > at_start[1]:  # one has failed
        at_start = min(low, lower), max(high, upper)
    return dataclasses.replace(
        simulated,
        at_start=at_start,
        delta=simulated.delta + proof.delta,
        samples=simulated.samples + proof.samples,
        reasons=() if np.isfinite(at_start).all() else simulated.reasons,
        assumptions=tuple(dict.fromkeys(proof.assumptions + simulated.assumptions)),
    )


class _Fitted(Route):
    name = "fitted-evi"

    def _bound(self) -> StartCertificate:
        agent, (env, criterion, _, delta, _, _, most) = self.agent, self.request
        spare = most and max(most - agent.samples, most // 4, 1)
        return bounds_at_start(env, agent, agent, criterion, delta, own_stream(agent.seed), spare)


def choose(request: Request) -> Route:
    """Exact if that is affordable, pooled if each pair can be drawn often, and otherwise fitted."""
    env, most = request.env, request.max_samples
    validation.probability("delta", request.delta)
    for name in ("reward_range", "value_range"):
        if (given := getattr(request, name)) is not None:
            validation.interval(name, given)
    model = env if isinstance(env, Model) else best_model(env)
    if isinstance(model, str):
        return _fitted(request, model)
    size = f"{len(model.states_in_use()):,} states"
    why = "its draws cannot be listed"
    if isinstance(model, StepModel):
        cost, sweeps = model.exact_cost, request.criterion.horizon or 1
        if cost.is_small(False, sweeps) or cost.is_small(model.compiled, sweeps):
            reason = f"Solving exactly, since all transitions of the {size} can be listed."
            return _Exact(request, model, reason)
        why = why if cost.listing == math.inf else "its transitions are too many to list"
    compiled = isinstance(model, StepModel) and model.compiled
    learning, proving = (most / 4, 3 * most / 5) if most else _BUDGETS[compiled]
    draws = min(learning / model.n_pairs, _MOST_DRAWS)
    if model.n_pairs * min(draws, model.n_states) > _MOST_ENTRIES:
        draws = _MOST_ENTRIES / model.n_pairs
    indexed = isinstance(playable(env).observation_space, Discrete) and not native_problem(env)
    if draws < _TO_POOL and not indexed:
        return _fitted(request, f"{why}, and its {size} are too many to sample each often")
    n = max(int(draws / _ROUNDS), 1)
    reason = f"Pooling samples (PooledEVI), since {why}, but its {size} can each be sampled."
    route = _Pooled(request, model, reason, n=n, noise="stratified")
    route.samples, route.proof_budget = (
        int(max(min(n * _ROUNDS, draws), 1)) * model.n_pairs,
        proving,
    )
    return route


def _fitted(request: Request, why: str) -> Route:
    route = _Fitted(request, request.env, f"Fitting values (FittedEVI), since {why}.")
    route.samples = request.max_samples and max(3 * request.max_samples // 4, 1)
    route.iterations = int(route.agent.default_budget().iterations)
    return route
