"""The methods that `solve` has: an agent, its budget, and a way to bound it."""

import contextlib
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np

from edp_gym import deadline
from edp_gym.adapters.from_env.env_grid import grid_settings
from edp_gym.adapters.from_env.wrappers import declared_time_limit
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.agents import (
    CertifiedEVI,
    FittedEPI,
    FittedEVI,
    GridEVI,
    ModifiedPolicyIteration,
    PooledEVI,
)
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.exact_scores import policy_scores
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.errors import warn
from edp_gym.evaluation.certificates.assumptions import Assumptions
from edp_gym.evaluation.certificates.certificate import Certificate, StartCertificate, with_margin
from edp_gym.evaluation.certificates.policy_proof import prove
from edp_gym.evaluation.certificates.prover import Prover
from edp_gym.evaluation.certificates.start_bounds import bounds_at_start, warn_unless_better
from edp_gym.evaluation.monte_carlo import CUT_SHORT, MonteCarlo, evaluation_stream
from edp_gym.learning.agent import Agent, Budget
from edp_gym.learning.fitting.rollouts import FIRST_BATCH
from edp_gym.learning.overestimation import earns_its_values
from edp_gym.models.simulation.branching import steps_of
from edp_gym.runtime.rng.distributions import tail_assumptions

_Agent = TypeVar("_Agent", bound=Agent)
# The samples for a pooled policy and for its proof, by whether the step is compiled.
POOLING_BUDGETS = {True: (1e8, 3e8), False: (6e5, 2e6)}
_TO_PROVE = 500  # with fewer draws of each pair, a proof is all but empty
_MOST_BACKUPS = 1e8  # of pairs, to tell what a time limit costs
_BRIEF_SAMPLES = 2_500_000
_TRAINING_SHARE = 0.8  # of `max_samples`
_LEAST_TO_BOUND = 100_000  # samples that bounds may take, however little was drawn in training
_WARM_SHARE = 1 / 8  # of the samples that training from nothing took
_DISAGREEMENT = 0.1  # between the values and the score, as a share of those, for a warning
_CLOSE = 0.05  # a policy that is shown to be within this share of optimal need beat no baseline
_FEWEST_ITERATIONS, _SAMPLES_PER_STATE = 32, 7  # the latter is about what a model's state takes
_TIMED = 25  # steps, to tell how long a path takes
_GOAL = 0.005  # of the largest score


class Request(NamedTuple):
    """The arguments of `solve`."""

    criterion: Criterion
    seed: int | None = None
    epsilon: float | None = None
    delta: float = 0.05
    reward_range: tuple[float, float] | None = None
    value_range: tuple[float, float] | None = None
    max_samples: int | None = None
    tolerance: float | None = None
    brief: bool = False  # it is one of many, so a fitted policy gets fewer samples
    start_from: Any = None


class Method(ABC, Generic[_Agent]):
    """An agent to train, and a way to bound it.

    Attributes:
        name, settings: the agent's, as a run records them.
        samples, iterations: the budget of `learn`.
        reason: what was chosen and why, in a line, unless the user chose.
    """

    name: str
    kind: type[_Agent]
    samples: int | None = None
    iterations: int | None = None
    _learning_share = 0.7

    def __init__(self, task: Task, request: Request, reason: str, **settings: Any) -> None:
        self.task, self.request, self.reason, self.settings = task, request, reason, settings
        criterion = request.criterion
        self.agent = self.kind(
            task, gamma=criterion.gamma, seed=request.seed, **criterion.keywords, **settings
        )

    def learning_time(self) -> contextlib.AbstractContextManager[None]:
        """The rest of `max_seconds` is for the bounds."""
        return deadline.share(self._learning_share)

    def finish(self) -> Certificate | StartCertificate:
        """Give the trained agent its certificate, which is returned."""
        certificate = self._bound()
        was_cut = any(CUT_SHORT in reason for reason in getattr(certificate, "reasons", ()))
        if not was_cut and (lifted := self._time_limit_assumption()):
            certificate = dataclasses.replace(
                certificate, assumptions=(*certificate.assumptions, lifted)
            )
        if (
            isinstance(certificate, StartCertificate)
            and certificate.has_interval
            and not _is_close(certificate)
        ):
            warn_unless_better(certificate.score, certificate.margin, certificate.baselines)
        self.agent.keep_certificate(certificate)
        return certificate

    @abstractmethod
    def _bound(self) -> Certificate | StartCertificate: ...

    def _time_limit_assumption(self) -> str:
        """Scores go on past a time limit. Where that matters, the env cannot attain them."""
        criterion, env = self.request.criterion, self.task.given
        limit = isinstance(env, gym.Env) and not criterion.has_gain and self._time_limit(env)
        if not limit or limit >= criterion.steps():
            return ""
        if (within := self._score_within(limit)) is None:
            return ""
        if criterion.horizon:
            warn(
                f"The env cuts episodes after {limit:,} steps, so it cannot attain the score for a "
                f"horizon of {criterion.horizon:,}.{within} Use horizon={limit}, or lift the limit."
            )
        return f"the env's time limit of {limit:,} steps is lifted.{within}".removesuffix(".")

    def _time_limit(self, env: gym.Env[Any, Any]) -> int | None:
        """A table goes past a limit of the env's own making too."""
        return self.task.time_limit

    def _score_within(self, limit: int) -> str | None:
        """A sentence on what the policy earns within the limit, or None if that is no different."""
        return ""

    def _bounds_at_start(
        self, delta: float, rng: np.random.Generator, spent: int = 0
    ) -> StartCertificate:
        """They take up to a third as many samples as training did, within `max_samples`."""
        most, cap = self.request.max_samples, max(self.agent.samples / 3, _LEAST_TO_BOUND)
        if most:
            cap = min(cap, max(most - self.agent.samples - spent, most / 10))
        agent, criterion, declared = self.agent, self.request.criterion, self.request.reward_range
        compared = not self.request.brief and self.request.start_from is None
        return bounds_at_start(
            self.task, agent, agent, criterion, delta, rng, None, declared, compared, cap
        )


def _is_close(certificate: StartCertificate) -> bool:
    return certificate.gap <= _CLOSE * abs(certificate.score)


class CertifiedMethod(Method[CertifiedEVI]):
    name, kind = "certified-evi", CertifiedEVI
    _learning_share = 1.0

    def _bound(self) -> Certificate:
        return self.agent.certificate


class ExactMethod(Method[ModifiedPolicyIteration]):
    name, kind = "mpi", ModifiedPolicyIteration
    _learning_share = 1.0

    def _bound(self) -> Certificate:
        agent, model = self.agent, self.agent.model
        if agent.error_bound == math.inf:  # time ran out, and one more backup gives the bounds
            with deadline.within(0):
                agent.learn(iterations=1)
        scores, lost = agent.values if agent.gain is None else agent.gain, np.isneginf(agent.values)
        scores, used = np.where(lost, -np.inf, scores), lost | model.feasible.any(axis=1)
        used &= ~np.isnan(scores)
        # Tails are followed until they no longer move the tenth digit.
        error = agent.error_bound + 1e-10 * bool(model.truncation) * np.nanmax(
            np.abs(scores[~lost])
        )
        lower, upper = (np.where(used, scores + side * error, 0) for side in (-1, 1))
        assumptions = model.assumptions + tail_assumptions(model.truncation)
        claims = 0.0, 0, model.reward_range or (-math.inf, math.inf), assumptions
        name = self.request.criterion.score_name
        return Certificate(lower, upper, *claims, model.at_start(lower, upper), name)

    def _score_within(self, limit: int) -> str | None:
        agent, model = self.agent, self.agent.model
        if limit * model.n_pairs > _MOST_BACKUPS:
            return ""
        policy = getattr(agent, "policy_by_time", agent.policy[None])[:limit]
        cut = policy_scores(Horizon(limit, agent.gamma), agent.problem, policy).scores
        firsts = model.start > 0
        within, whole = (model.start[firsts] @ scores[firsts] for scores in (cut, agent.values))
        if abs(within - whole) <= 1e-3 * abs(whole):
            return None
        return f" Within that limit, this policy earns {within:.4g}."


class PooledMethod(Method[PooledEVI]):
    """A proof from fresh samples. If that leaves a wide gap, simulation narrows it at the start."""

    name, kind = "pooled-evi", PooledEVI
    proof_budget = 0.0

    def _bound(self) -> Certificate | StartCertificate:
        agent, (criterion, _, _, delta, *ranges, _, _, _, _) = self.agent, self.request
        model, rng, proof = agent.model, evaluation_stream(agent.seed), None
        provable = model.independent and not self.task.is_semi_markov(criterion)
        if provable and self.proof_budget >= _TO_PROVE * model.n_pairs:
            goal = _GOAL * float(
                np.nanmax(np.abs(agent.values if agent.gain is None else agent.gain))
            )
            prover = Prover(Assumptions(model, criterion, *ranges), criterion, delta / 2)
            with deadline.share(0.4):
                proof = prove(self.task, prover, agent, goal, self.proof_budget, rng)
            if proof.at_start[1] - proof.at_start[0] <= 2 * goal:
                return dataclasses.replace(proof, delta=delta)
        simulated = self._bounds_at_start(
            delta / (1 + bool(proof)), rng, proof.samples if proof else 0
        )
        return _narrower(simulated, proof) if proof else simulated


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


class _Simulated(Method[_Agent]):
    """Its bounds are by Monte Carlo, from the start."""

    def _time_limit(self, env: gym.Env[Any, Any]) -> int | None:
        return declared_time_limit(env)

    def _bound(self) -> StartCertificate:
        return self._bounds_at_start(self.request.delta, evaluation_stream(self.agent.seed))


class _Fitted(_Simulated[_Agent]):
    """It warns of training that a budget cut short, and of values that the score belies."""

    def learning_time(self) -> contextlib.AbstractContextManager[None]:
        """Long paths take their time however few they are, so that is measured and set aside."""
        criterion, before = self.request.criterion, deadline.seconds_left()
        if before == math.inf or self._on_env or criterion.needs_termination:
            return super().learning_time()
        evaluator = MonteCarlo(self.task, criterion, [as_policy(self.task, self.agent, criterion)])
        for _ in range(2):  # the first may compile
            before = deadline.seconds_left()
            evaluator.play(evaluator.policies[0], 30, np.random.default_rng(0), first_steps=_TIMED)
        left, steps = deadline.seconds_left(), steps_of(evaluator.simulator, criterion)
        needed = 1.5 * (before - left) * steps / min(steps, _TIMED)
        return deadline.within(np.clip(left - needed, 0.4 * left, 0.8 * left))

    @property
    def _on_env(self) -> bool:
        return not self.task.problem and (self.task.is_indexed or not self.task.native_model)

    def _bound(self) -> StartCertificate:
        agent, is_cut_short = self.agent, self._is_cut_short()
        certificate = super()._bound()
        if is_cut_short and not self.request.brief and not _is_close(certificate):
            limit = "max_seconds" if agent.samples < (self.samples or math.inf) else "max_samples"
            warn(
                f"Training was cut short by {limit}, after {agent.samples:,} samples, before the "
                "score was seen to level off. With more, the policy may be better."
            )
        if certificate.claimed is not None and certificate.has_interval:
            size = max(abs(certificate.score), abs(certificate.claimed))
            # On an env the values are those of the exploring policy, and so are low.
            error = (
                certificate.claimed - certificate.score
                if self._on_env
                else abs(certificate.claimed - certificate.score)
            )
            if error > _DISAGREEMENT * size + 2 * certificate.margin:
                warn(
                    f"The values claim {certificate.claimed:.4g} from the start, but the policy "
                    f"earns {with_margin(certificate.score, certificate.margin)}. Trust the score "
                    "and not agent.value. More training may improve both."
                )
        return certificate

    def _is_cut_short(self) -> bool:
        agent, request = self.agent, self.request
        if request.max_samples is None and deadline.seconds_left() == math.inf:
            return False
        return agent.has_work_left(self._planned)

    @property
    def _planned(self) -> Budget:
        return self.agent.default_budget()


class FittedValues(_Fitted[FittedEVI]):
    name, kind = "fitted-evi", FittedEVI

    def __init__(self, task: Task, request: Request, why: str) -> None:
        super().__init__(task, request, self.reason_for(why))
        self.samples = request.max_samples and int(_TRAINING_SHARE * request.max_samples)
        self.iterations = int(self.agent.default_budget().iterations)

    @staticmethod
    def reason_for(why: str) -> str:
        return f"Fitting values (FittedEVI), since {why}."


class FittedPolicy(_Fitted[FittedEPI]):
    """It stops when its score is level, or at a budget. A small one makes small iterations."""

    name, kind = "fitted-epi", FittedEPI

    def __init__(self, task: Task, request: Request, why: str) -> None:
        self.task, most = task, request.max_samples
        settings = {} if request.start_from is None else {"start_from": request.start_from}
        if most:
            self.samples = max(int((0.75 if self._on_env else _TRAINING_SHARE) * most), 1)
            each = self.samples / _FEWEST_ITERATIONS / (1 if self._on_env else _SAMPLES_PER_STATE)
            if each < FIRST_BATCH * (1 if self._on_env else 2):
                settings["batch"] = max(int(each), 64)
        super().__init__(task, request, self.reason_for(why), **settings)
        limits = [self.samples, request.brief and not self._on_env and _BRIEF_SAMPLES]
        limits.append(self._warm_samples)
        self.samples = min(filter(None, limits), default=None)
        if self.samples and not most:
            self.iterations = None if self._on_env else int(self.agent.default_budget().iterations)
        self.agent._always_stops_early = True

    @property
    def _warm_samples(self) -> int:
        return int(_WARM_SHARE * self.agent._checkpoints.cold_samples)

    @property
    def _planned(self) -> Budget:
        return Budget(self._warm_samples) if self._warm_samples else super()._planned

    def _bound(self) -> StartCertificate:
        if not deadline.has_passed():
            self.agent._review()
        self.agent._always_stops_early = False
        return super()._bound()

    @staticmethod
    def reason_for(why: str) -> str:
        return f"Fitting a policy and its values (FittedEPI), since {why}."


class GridMethod(_Simulated[GridEVI]):
    """It is trained at once, since only its result tells whether the grid is fine enough."""

    name, kind, iterations = "grid-evi", GridEVI, 1

    @staticmethod
    def reason_for(why: str) -> str:
        return f"Solving on a grid (GridEVI), since {why}, with few dimensions and no noise."

    @staticmethod
    def settings_for(task: Task, request: Request) -> dict[str, Any] | None:
        with _may_fail():
            if not task.problem and request.criterion.is_discounted:
                return grid_settings(task.env)
        return None

    @classmethod
    def if_adequate(cls, task: Task, request: Request, why: str) -> "GridMethod | None":
        with _may_fail():
            if (settings := cls.settings_for(task, request)) is None:
                return None
            method = cls(task, request, cls.reason_for(why), **settings)
            if method.agent.feasible.size > (request.max_samples or math.inf) / 2:
                return None
            method.agent.learn_from_one_draw()
            return method if earns_its_values(task, method.agent, request.criterion) else None
        return None


@contextlib.contextmanager
def _may_fail() -> Iterator[None]:
    """An env may fail in any way when it is put in a state that it was not written for."""
    with contextlib.suppress(Exception, deadline.OutOfTimeError), deadline.share(0.6, cuts=True):
        yield
