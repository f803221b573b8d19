"""How the settings of empirical policy iteration change as it goes on."""

from typing import NamedTuple

import numpy as np

from edp_gym.fitting.improvement import FinitePolicy, ImprovablePolicy
from edp_gym.fitting.network import TrainingSchedule
from edp_gym.simulation.branching import Branching

ITERATIONS = 48
_MOST_SWEEPS, _LEAST_STEP = 20, 0.5


class Stage(NamedTuple):
    """The settings of one iteration.

    Attributes:
        progress: from 0 to 1, at the last iteration of the default budget.
        draws: for each backup. Precision matters most near the end.
        sweeps: of the last layer, each of which does the work of an iteration's evaluation.
        step_size: the share of the way that the values go. Less of it averages out more noise.
        fading: a further discount on the differences between states, which is annealed to 0. A
            long view of a poor policy has huge values, and they would be extrapolated wildly.
        lifetime: the mean steps of a walker. The first policies may lead far astray, but it
            must soon pass 1 / `fading`, or the values would rest on states that are never met.
    """

    progress: float
    draws: int
    sweeps: int
    step_size: float
    fading: float
    lifetime: float
    schedule: TrainingSchedule

    @classmethod
    def at(cls, iteration: int, branching: Branching, policy: ImprovablePolicy) -> "Stage":
        progress, criterion = min(iteration / (ITERATIONS - 1), 1), branching.criterion
        draws = (4 if progress < 0.6 else 8) if branching.simulator.stochastic else 1
        sweeps, step_size = min(1 + iteration, _MOST_SWEEPS), max(2 / (2 + iteration), _LEAST_STEP)
        fading, lifetime = 0.0, np.inf
        if not criterion.horizon:
            longest = branching.steps / 3 if criterion.is_discounted else 1e4
            step_size = 1.0 if isinstance(policy, FinitePolicy) else step_size
            fading = 0.2 * 0.002**progress * (progress < 0.7)
            lifetime = max(
                min(
                    policy.first_lifetime * 2 ** min(iteration, 50),
                    12 * 1.3 ** min(iteration, 50),
                    longest,
                ),
                1,
            )
        return cls(
            progress, draws, sweeps, step_size, fading, lifetime, TrainingSchedule.at(progress)
        )
