"""Empirical policy iteration (the paper's algorithm 2), with neural networks for its tables."""

import functools
import operator

import numpy as np

from edp_gym.compiler.threads import parallel_map
from edp_gym.fitting import td_lambda
from edp_gym.fitting.walkers import Paths
from edp_gym.learning.rollout_agent import RolloutAgent


class FittedEPI(RolloutAgent):
    """Fitted policy iteration, for any Gymnasium env, and for problems too large to enumerate.

    It evaluates its policy by rollouts, compares actions on common random numbers, and takes a
    small step towards the better ones. So it may stop at any time. It needs no features, scaling
    or tuning. The best policy seen acts.

    On a `Problem`, a table or a `Simulator`, it tries many actions in each state. Up to 128 are
    each tried. Otherwise each coordinate is tried a little above and below the policy's own, so
    they may be floats. An iteration has several steps. With no budget, `learn` goes on until the
    score levels off, or for 160 iterations or 24 million samples.

    An env needs only `reset` and `step`. Copies of it meet the same noise and differ by their
    exploring actions, and the policy takes a small step towards the better ones. With no budget,
    `learn` goes on until the score levels off, or for about a million samples.

    Args:
        width: the units in each of the networks' two hidden layers.
        batch: the states in one iteration's rollouts. By default 16,384 from a compiled step. On
            an env it is those of the first iteration, by default 512, and later ones grow.
        start_from: a rule or an agent to improve on. It acts until a policy does clearly better.
            A `FittedEPI` with the same spaces and horizon hands over its networks instead.

    Attributes:
        certificate: Monte Carlo bounds on its score and the optimum from the start, on first use.
    """

    def _iterate(self) -> None:
        for paths in self._roll_out():
            self._compare_paths(paths) if self._on_env else self._compare_actions(paths)
            self._keep_the_best()

    def _compare_actions(self, paths: Paths) -> None:
        """On a model, where any action can be tried in any state."""
        model, policy, values, rng = self.model, self._policy, self._values, self.rng
        rows, rollouts = paths.rows, self._rollouts
        settings = rollouts.settings(model, policy)
        drift, decay, draws = settings.drift, settings.decay, settings.draws

        (targets, gain), weights = td_lambda.evaluate(
            values, model, paths, policy.own_actions(model, paths), rollouts.gain, settings, rng
        )
        self._fit_values(values.nudge_in_groups, rows, targets, weights, drift, decay, rng)
        rollouts.gain = gain
        if self._criterion.has_gain and not self._checkpoints.is_behind:  # or another policy acts
            self.gain = gain

        ahead, seed = td_lambda.values_ahead(values, paths, settings), int(rng.integers(2**31))
        q = functools.partial(td_lambda.action_values, ahead, model, gain, draws, seed)
        # Actions are compared at as many states as take twice the draws of the evaluation.
        count = int(np.clip(2 / policy.backups, 1 / 32, 1 / 2) * len(rows)) + 1
        policy.improve(model, rng.permutation(rows)[:count], q, drift, decay, rng)
        self.samples += draws * (len(rows) + count * policy.backups)

    def _compare_paths(self, paths: Paths) -> None:
        """On an env, where a state gets only the one action that was played in it."""
        policy, values, rollouts = self._policy, self._values, self._rollouts
        (targets, gain), advantages, luck = td_lambda.evaluate_along_paths(
            values, self._criterion, paths, rollouts.walkers.group_size
        )
        rollouts.luck += rollouts.drift * (luck - rollouts.luck)
        if self._criterion.has_gain:
            self.gain = rollouts.drift * gain + (1 - rollouts.drift) * (self.gain or 0.0)
        first, second = map(np.random.default_rng, self.rng.integers(2**63, size=2))
        fits = (
            lambda: policy.improve(paths, advantages, rollouts.entropy(policy), first),
            lambda: self._fit_values(values.nudge, paths.rows, targets, rollouts.drift, second),
        )
        parallel_map(operator.call, fits)
