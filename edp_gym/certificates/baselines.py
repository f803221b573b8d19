"""Sets a simulated score beside a random policy's, and the best constant action's."""

import contextlib
import math
from typing import Any

import numpy as np

from edp_gym import deadline, spaces
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.intervals import mean_and_margin
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.simulation.baselines import ConstantActor, RandomActor, best_constant
from edp_gym.simulation.branching import steps_of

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
