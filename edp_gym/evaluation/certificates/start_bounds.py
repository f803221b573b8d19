"""Bounds at the start: below by Monte Carlo evaluation, and above by information relaxation."""

import contextlib
import copy
import math
from typing import Any

import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.certificates.certificate import StartCertificate
from edp_gym.evaluation.deviations import Deviations, deviations
from edp_gym.evaluation.estimates import score_estimate
from edp_gym.evaluation.exact_evaluator import exact_gains
from edp_gym.evaluation.information_relaxation import OutOfReachError, relaxed_scores
from edp_gym.evaluation.intervals import Estimate, allowing_for_skew, mean_and_margin
from edp_gym.evaluation.monte_carlo import MonteCarlo, Returns
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import steps_of
from edp_gym.models.simulation.rollouts import ConstantActor, RandomActor, best_constant
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.progress import counting_steps
from edp_gym.runtime.threads import one_blas_thread

# The most samples for the search and for each score, and the fewest and most paths of a score.
_MOST_SAMPLES, _FEWEST_PATHS, _MOST_PATHS = 20_000, 4, 200
_ENOUGH_PATHS = 30  # to go by their own variance


def baseline_scores(
    evaluator: MonteCarlo, budget: float, rng: np.random.Generator, cap: float, spread: float
) -> tuple[dict[str, list[float]], int]:
    """The score and the margin of each, by name, and the samples.

    One that the problem cannot play, or that has no finite score, is left out, and so is one
    whose fewest paths do not fit in the time, or might take both over `cap` samples. A few paths
    can be alike by luck, so they are taken to vary at least by the policy's standard deviation,
    `spread`.
    """
    simulator, each = evaluator.simulator, min(budget / 3, _MOST_SAMPLES)
    actors: dict[str, Any] = {"a random policy": RandomActor(rng)}
    scores, samples = dict[str, list[float]](), 0
    if (
        not simulator.expensive
        and not evaluator.criterion.needs_termination
        and 2 * _FEWEST_PATHS * steps_of(simulator, evaluator.criterion) > cap
    ):
        return {}, 0
    with np.errstate(all="ignore"), contextlib.suppress(ModelError), simulator.running():
        with deadline.share(0.2):
            action, samples = best_constant(
                simulator, evaluator.criterion, each, int(rng.integers(2**31))
            )
        named = spaces.describe(simulator.action_space, action.round(6), "action")
        actors[f"the best constant action found ({named.removeprefix('action ')})"] = ConstantActor(
            action
        )
    for name, actor in actors.items():
        with (
            np.errstate(all="ignore"),
            contextlib.suppress(ModelError, deadline.OutOfTimeError),
            deadline.share(0.5, cuts=True),
        ):
            returns = evaluator.play(actor, _FEWEST_PATHS, rng)
            samples += returns.samples
            paths = min(int(_FEWEST_PATHS * (each / returns.samples - 1)), _MOST_PATHS)
            if paths > 2 * _FEWEST_PATHS:
                returns = evaluator.play(actor, paths, rng)
                samples += returns.samples
            score, margin = mean_and_margin(returns.scores + returns.tail, 0.05)
            if len(returns.scores) < _ENOUGH_PATHS:
                margin = max(margin, 2 * spread / math.sqrt(len(returns.scores)))
            if math.isfinite(score + margin):
                scores[name] = [score, margin]
    return scores, samples


def warn_unless_better(score: float, margin: float, baselines: dict[str, list[float]]) -> None:
    """A lead of under about one standard error is none."""
    for name, (other, its_margin) in sorted(baselines.items(), key=lambda item: -item[1][0]):
        if score - other <= math.hypot(margin, its_margin) / 2.5:
            warn(
                f"The policy earns {score:.4g} ± {margin:.2g}, which is no better than {name}, at "
                f"{other:.4g} ± {its_margin:.2g}. Unless that is optimal, allow more samples or "
                "seconds, or put what the reward depends on in the observation."
            )
            return


# The relaxation's work, over the budget of the policy's own paths. More narrows the upper bound.
_RELAXING = 16
_STARTS, _MOST_ACTIONS = 50_000, 10_000
_MANY_VARIABLES = 3  # of a state, which may then be those of separate parts
_POOR = 0.01  # the share of the score that other actions must gain, for a warning


def bounds_at_start(
    task: Task,
    policy: Any,
    values: Any,
    criterion: Criterion,
    delta: float,
    rng: np.random.Generator,
    max_samples: int | None = None,
    reward_range: tuple[float, float] | None = None,
    with_baselines: bool = False,
    cap: float = math.inf,
) -> StartCertificate:
    """Each side fails with probability δ/2. The agent `values`, if any, only narrows them.

    Args:
        max_samples: about how many to draw. By default, as many as take some ten seconds.
        cap: on all the samples. What does not fit within it is left out.
    """
    delta = validation.probability("delta", delta)
    declared = reward_range or getattr(task.problem or task.native_model, "reward_range", None)
    evaluator = MonteCarlo(task, criterion, [as_policy(task, policy, criterion)], values, declared)
    exact = None
    with contextlib.suppress(deadline.OutOfTimeError), deadline.share(0.3, cuts=True):
        exact = exact_gains(task, criterion, [policy, None])
    if exact:
        (low, high), (_, best) = exact.bounds
        summary = (low + high) / 2, (high - low) / 2, _claim(criterion, values, None)
        return StartCertificate(
            (low, best), 0.0, 0, criterion.score_name, *summary, (), exact.assumptions
        )
    obstacle = _obstacle_to_relaxing(evaluator)
    share = 0.6 if evaluator.simulator.expensive else 0.5 if obstacle else 1 / (1 + _RELAXING / 4)
    budget = min(
        evaluator.budget if max_samples is None else share * max_samples, max(share, 0.35) * cap
    )
    budget = min(budget, evaluator.budget) if deadline.seconds_left() < math.inf else budget
    floor, ceiling = evaluator.score_range
    with one_blas_thread(), counting_steps("Bounding the policy"):
        with deadline.share(0.8):
            [returns] = evaluator.run_long_enough(budget, rng, cap)
        score, below, above = estimate = score_estimate(evaluator, returns, delta)
        lower, upper, reasons, samples = score - below, math.inf, [], returns.samples
        if returns.cut:
            reasons.append(
                f"Each is the {criterion.score_name} up to where the env truncates an episode."
            )
        counts = [] if evaluator.score_limits else [f"{len(returns.scores):,}"]
        if incomplete := evaluator.incomplete(returns):
            lower, reasons = -math.inf, [*reasons, _lacking("lower", floor, incomplete)]
        baselines: dict[str, list[float]] = {}
        if with_baselines:
            simple = copy.copy(evaluator)
            simple.criterion, simple.values = criterion, None
            spread = float(returns.scores.std())
            baselines, drawn = baseline_scores(
                simple, min(budget / 3, cap / 5), rng, cap / 2, spread
            )
            samples += drawn
        try:
            if not returns.settled:
                warn(f"The gain is not bounded, since {incomplete}. Use a horizon or a discount.")
            if why := obstacle if returns.settled else incomplete:
                raise OutOfReachError(why)
            with deadline.share(1, cuts=True):
                dual_bound, paths, drawn = _dual_bound(
                    evaluator, returns, delta, _RELAXING * budget, cap - samples, rng
                )
            samples, counts = samples + drawn, [*counts, f"{paths:,}"]
            upper = _checked(dual_bound, paths, None if incomplete else estimate)
        except deadline.OutOfTimeError:
            reasons.append(_lacking("upper", ceiling, "max_seconds ran out"))
        except OutOfReachError as why:
            reasons, samples = [*reasons, _lacking("upper", ceiling, why)], samples + why.samples
            if task.problem and len(task.problem.states.columns) >= _MANY_VARIABLES:
                reasons[-1] += " Parts that share a limit get one: see docs/weakly-coupled.md."
            if tested := _tested(evaluator, min(budget, cap - samples, cap / 5), rng):
                reasons, samples = [*reasons, _verdict(tested, score)], samples + tested.samples
    return StartCertificate(
        (float(max(lower, floor)), float(min(upper, ceiling))),
        delta,
        samples,
        criterion.score_name,
        score,
        max(below, above),
        None if returns.cut else _claim(criterion, values, returns),
        tuple(reasons),
        evaluator.assumptions(" and of ".join(counts), returns.cut) + evaluator.doubts(returns),
        baselines=baselines,
    )


def _tested(evaluator: MonteCarlo, budget: float, rng: np.random.Generator) -> Deviations | None:
    simulator, [policy] = evaluator.simulator, evaluator.policies
    if simulator.expensive or evaluator.semi_markov or getattr(policy.source, "remembers", False):
        return None
    affordable = min(budget, 1e6 if policy.is_users_code else 6e6)
    with contextlib.suppress(deadline.OutOfTimeError), deadline.share(1, cuts=True):
        return deviations(simulator, evaluator.criterion, policy, affordable, rng)
    return None


def _verdict(tested: Deviations, score: float) -> str:
    opening, noise = "A test of other actions, on the policy's own rollouts,", 1e-9 * abs(score)
    amount = f"{tested.gain:.3g}" + f" ± {2 * tested.error:.2g}" * (tested.error > noise)
    if tested.gain <= 2 * tested.error + noise:
        figure = f" ({amount})" if tested.error > noise else ""
        return f"{opening} found no gain at the steps that it tried{figure}."
    if tested.cut_at:
        return (
            f"{opening} was inconclusive: some gain within {tested.cut_at:,} steps, but may cost "
            "more later."
        )
    if tested.gain - 2 * tested.error > _POOR * abs(score) and tested.gain > 3 * tested.error:
        warn(
            f"The policy can be improved: on its own rollouts, other actions gain {amount}, "
            f"against a score of {score:.4g}. Try FittedEPI with start_from, or a larger batch."
        )
    return (
        f"{opening} found a gain of {amount}. That adds up what each step would gain alone, and is "
        "not a bound."
    )


def _lacking(side: str, limit: float, why: object) -> str:
    if math.isfinite(limit):
        return f"The {side} bound is only that of the rewards' range, since {why}."
    return f"There is no {side} bound, since {why}."


def _checked(bound: float, paths: int, score: Estimate | None) -> float:
    """The relaxation's bound, if it is one. `own` is the policy's score."""
    if score and bound < score.mean - 2 * score.below:
        raise OutOfReachError(
            f"its {paths:,} paths put it below the policy's own score. Raise max_samples"
        )
    return max(bound, score.mean + min(score.above, score.below)) if score else bound


def _obstacle_to_relaxing(evaluator: MonteCarlo) -> str:
    """Why there can be no upper bound, where that is known before any work."""
    space = evaluator.simulator.action_space
    if evaluator.simulator.expensive:
        return "that needs a table of the env, or its step as a Problem"
    if evaluator.semi_markov:
        return "information relaxation does not allow for durations"
    if evaluator.values is None:
        return "it needs a value function. Pass an agent as values"
    if not spaces.is_discrete(space):
        return "actions are continuous"
    return "there are too many actions to try in each state" * (
        spaces.n_points(space) > _MOST_ACTIONS
    )


def _dual_bound(
    evaluator: MonteCarlo,
    returns: Returns,
    delta: float,
    budget: float,
    cap: float,
    rng: np.random.Generator,
) -> tuple[float, int, int]:
    """The upper bound, its number of paths, and their transitions."""
    residuals, criterion = evaluator.residuals(), evaluator.criterion
    assert residuals
    relaxed = relaxed_scores(
        residuals, Numbering(evaluator.simulator.action_space), budget, cap, rng
    )
    # Starts are cheap, and relaxed paths may be too few to meet them all.
    starts = residuals.values(residuals.branching.start(_STARTS, rng).rows)
    means, _, margins = zip(
        allowing_for_skew(relaxed.sums, delta),
        allowing_for_skew(starts * (not criterion.has_gain), delta),
        strict=True,
    )
    tail = 0.0
    if residuals.cut:
        late = criterion.value_range(0, relaxed.late_reward)[1]
        tail = max(2 * returns.tail, criterion.remainder * max(late, 2 * sum(means)), 0)
    return sum(means) + math.hypot(*margins) + tail, len(relaxed.sums), residuals.samples


def _claim(criterion: Criterion, values: Any, returns: Returns | None) -> float | None:
    if values is None or getattr(values, "criterion_keywords", None) != criterion.keywords:
        return None
    if criterion.has_gain or returns is None:
        return values.gain if isinstance(values.gain, float) else None
    return float(returns.start_values.mean()) if values.gamma == criterion.gamma else None
