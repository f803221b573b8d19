"""Empirical policy iteration (the paper's algorithm 2), with neural networks for its tables."""

import functools

import numpy as np

from edp_gym.compiler.threads import parallel_map
from edp_gym.fitting import td_lambda
from edp_gym.fitting.improvement import Training
from edp_gym.fitting.stages import ITERATIONS
from edp_gym.learning.learner import Budget
from edp_gym.learning.rollout_agent import RolloutAgent


class FittedEPI(RolloutAgent):
    """Fitted policy iteration, for large problems with long horizons or vector actions.

    An iteration evaluates its policy by rollouts, and improves it by comparing actions on common
    random numbers. Up to 128 actions are each tried. Otherwise each coordinate is tried a little
    above and below the policy's own, so the cost grows with their number, and they may be floats.
    The best policy seen is the one that acts. With no budget, `learn` makes 48 iterations.

    It takes a `Problem`, a table or a `Simulator`, and needs no features, scaling or tuning.

    Args:
        width: the units in each of the networks' two hidden layers.
        batch: the states in one iteration's rollouts. By default 32,768 from a compiled step.
        start_from: a rule or an agent to improve on. It acts until a policy does clearly better.

    Attributes:
        certificate: Monte Carlo bounds on its score and the optimum from the start, on first use.
    """

    def _iterate(self) -> None:
        values, policy, model, stage = self._values, self._policy, self.model, self._stage

        paths = self._roll_out(stage)
        targets, gain = td_lambda.evaluate(values, model, paths, stage, self.rng)
        self.gain = gain if self._criterion.has_gain else None

        seed, rows = int(self.rng.integers(2**31)), self._states_to_improve(paths, stage)
        ahead = values.cautious(stage.fading, paths.rows)
        q = functools.partial(td_lambda.action_values, ahead, model, gain, stage.draws, seed)
        fit_policy = policy.improvement(model, rows, q, stage.progress, self.rng)

        fits: list[Training] = [
            fit_policy,
            functools.partial(self._fit_values, paths.rows, targets),
        ]
        streams = map(np.random.default_rng, self.rng.integers(2**63, size=2))
        jobs = list(zip(fits, streams, strict=True))
        parallel_map(lambda job: job[0](stage.schedule, job[1]), jobs)
        self._keep_the_best()

    def _default_budget(self) -> Budget:
        return Budget(iterations=ITERATIONS)
