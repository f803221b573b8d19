"""`solve` with limits: the exact search where that can be had, and otherwise a simulated one."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import deadline
from edp_gym.adapters.metric_means import NoExactMeansError, require_metric
from edp_gym.adapters.task import Task
from edp_gym.agents import ConstrainedPolicyIteration
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.evaluation.certificates.certificate import ConstrainedCertificate
from edp_gym.evaluation.estimates import REWARD, MonteCarloEstimate, estimate_of
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.learning.agent import Agent
from edp_gym.learning.constraints.multipliers import PRICED_TRIALS, Mixture, Multipliers, Trial
from edp_gym.models.simulation.metrics import Objective
from edp_gym.models.step_model import StepModel
from edp_gym.solving.choosing import choose, tabular_choice
from edp_gym.solving.methods import Method, Request

# The most policies that are trained, and the most that are then tested on fresh noise.
_ROUNDS, _TESTS = 10, 3
# In the search, a metric is taken to be so many margins above its estimate. More lose score, and
# fewer fail the test more often.
_CAUTION = 1.5
_CLOSE = 0.003  # a share of the score, within which the best mixture is not worth chasing
_PRICED = ("The agent's own values are of the reward less each metric at its price.",)
_UNPRICED = "There is no upper bound, since this policy only minimises the limited metrics."


def solve_within(
    task: Task, request: Request, limits: dict[str, float], say: Callable[[str], None], bar: bool
) -> Any:
    criterion = request.criterion
    if request.epsilon is not None:
        raise ModelError(
            "Limits hold from the start, and epsilon in every state. Give one of them."
        )
    choice = tabular_choice(task.under(criterion), request)
    model = None if isinstance(choice, str) else choice.model
    if isinstance(model, StepModel) and model.is_solved_exactly(criterion):
        with contextlib.suppress(NoExactMeansError):
            agent = ConstrainedPolicyIteration(
                task, gamma=criterion.gamma, seed=request.seed, at_most=limits, **criterion.keywords
            ).learn()
            say(f"Solved exactly for each multiplier, over {len(model.states_in_use()):,} states.")
            return agent
    for name in limits:
        require_metric(task, criterion, name)
    return _SimulatedSearch(task, request, limits, say, bar).run()


class _SimulatedSearch:
    """Each multiplier gets a `solve` of its own. Their policies are measured on common noise."""

    def __init__(
        self,
        task: Task,
        request: Request,
        limits: dict[str, float],
        say: Callable[[str], None],
        bar: bool,
    ) -> None:
        self._task, self._limits, self._say, self._bar = task, limits, say, bar
        # The chance of being wrong is shared: half for the tests, and a quarter for each bound.
        self._delta, self._rng = request.delta, evaluation_stream(request.seed)
        seed, self._noise = self._rng.integers(2**31, size=2).tolist()
        self._request = request._replace(
            seed=seed if request.seed is None else request.seed,
            delta=request.delta / 4,
            reward_range=None,
            value_range=None,
            brief=True,
        )
        self._seen: dict[Agent, Floats] = {}

    def _estimate(self, agent: Agent, name: str, seed: int) -> MonteCarloEstimate:
        delta = self._delta / (2 if name == REWARD else _TESTS * len(self._limits))
        return estimate_of(
            self._task, self._request.criterion, agent, name, delta, np.random.default_rng(seed)
        )

    def _trial(self, prices: Floats, with_reward: bool = True) -> Trial:
        with deadline.share(1 / max(_ROUNDS + 2 - len(self._seen), 2)):
            return self._trained(prices, with_reward)

    def _trained(self, prices: Floats, with_reward: bool) -> Trial:
        objective = Objective.priced(self._limits, prices, float(with_reward))
        method = choose(self._task.with_objective(objective), self._request)
        prices = prices if with_reward else np.where(prices > 0, np.inf, 0)
        if not self._seen:
            self._say(f"{method.reason} That is done for each multiplier.")
        with method.learning_time():
            agent = method.agent.learn(
                method.samples, iterations=method.iterations, progress_bar=self._bar
            )
        score, *metrics = (
            self._estimate(agent, name, self._noise) for name in (REWARD, *self._limits)
        )
        both = zip(self._limits, metrics, prices, strict=True)
        report = ", ".join("{} {:.4g} at a price of {:.4g}".format(*each) for each in both)
        self._say(f"  {self._request.criterion.score_name} {score:.6g}, with {report}")
        self._seen[agent] = np.array(metrics)
        cautious = [metric + _CAUTION * (metric.interval[1] - metric) for metric in metrics]
        if not np.isfinite(cautious).all():
            raise ModelError(
                "Simulation cannot show that the limits are kept. Give a horizon, or gamma below 1."
            )
        return Trial(method, prices, float(score), np.array(cautious))

    def run(self) -> Agent:
        search = Multipliers(self._limits, self._trial(np.zeros(len(self._limits))))
        while len(search.trials) < _ROUNDS and (mixture := search.mixture()):
            kept = max(
                (trial.score for trial in search.trials if not search.excess(trial)),
                default=-np.inf,
            )
            if mixture.keeps_limits and kept >= mixture.score - _CLOSE * abs(mixture.score):
                break
            if kept > -np.inf and deadline.has_passed():
                break
            weights = search.broken_by_all(search.trials)
            if weights is None or len(search.trials) < PRICED_TRIALS:
                search.trials.append(self._trial(_next_prices(search, mixture)))
                continue
            search.rescale(least := self._trial(weights, with_reward=False))
            if weights @ (least.metrics - search.limits) > 0:
                break
        ranked = sorted(search.trials, key=lambda trial: (search.excess(trial), -trial.score))
        for trial in ranked[:_TESTS]:
            seed = int(self._rng.integers(2**31))
            fresh = {name: self._estimate(trial.policy.agent, name, seed) for name in self._limits}
            if all(fresh[name].interval[1] <= limit for name, limit in self._limits.items()):
                return self._certified(trial.policy, trial.prices, fresh, seed)
        why = f"Of {len(ranked)} policies, none was shown by simulation to keep the limits."
        if (self._seen[ranked[0].policy.agent] <= search.limits).all():
            reach = ", ".join(f"{metric:.3g}" for metric in ranked[0].metrics)
            why += (
                f" That needs room for the sampling error, up to {reach}, even above a mean of 0."
            )
        raise search.unmet(self._seen[ranked[0].policy.agent], why)

    def _certified(
        self,
        method: Method[Agent],
        prices: Floats,
        metrics: dict[str, MonteCarloEstimate],
        seed: int,
    ) -> Agent:
        score, priced = self._estimate(method.agent, REWARD, seed), method.finish()
        (low, high), bound, reasons = score.interval, np.inf, [_UNPRICED]
        if np.isfinite(prices).all():
            bound = priced.at_start[1] + float(prices @ [*self._limits.values()])
            reasons = [text for text in getattr(priced, "reasons", ()) if "lower bound" not in text]
        method.agent.keep_certificate(
            ConstrainedCertificate(
                at_start=(low, max(float(bound), high)),
                delta=self._delta,
                samples=priced.samples
                + sum(estimate.samples for estimate in (score, *metrics.values())),
                score_name=self._request.criterion.score_name,
                score=float(score),
                margin=max(score - low, high - score),
                claimed=None,
                reasons=(*reasons, *_PRICED * bool(prices.any())),
                assumptions=tuple(dict.fromkeys(score.assumptions + priced.assumptions)),
                limits=self._limits,
                figures={name: float(estimate) for name, estimate in metrics.items()},
                intervals={name: estimate.interval for name, estimate in metrics.items()},
                prices=dict(zip(self._limits, prices.tolist(), strict=True)),
            )
        )
        return method.agent


def _next_prices(search: Multipliers, mixture: Mixture) -> Floats:
    """The cuts are noisy, so their answer is averaged with an interpolation between the trials."""
    if not mixture.keeps_limits:
        return mixture.prices
    tried, mixed = np.array([trial.prices for trial in search.trials]), mixture.weights > 0
    if np.isinf(tried[mixed]).any():
        return mixture.prices
    cut = mixture.prices.clip(tried[mixed].min(axis=0), tried[mixed].max(axis=0))
    return np.asarray((cut + mixture.weights[mixed] @ tried[mixed]) / 2)
