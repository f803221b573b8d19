"""The value function as a control variate: a score is a sum of Bellman residuals.

For any function V, a policy's score is V(s₀) plus the weighted sum of q(s, a) − V(s) along its
path, where q is an unbiased backup of V. A gain has no V(s₀). The sum varies little if V is good.
"""

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.models.simulation.branching import Branching, Pairs, ValueFunction


class Residuals:
    """`samples` counts the transitions drawn. `cut` says if a path reached the last step."""

    def __init__(self, branching: Branching, values: ValueFunction) -> None:
        self.branching, self.criterion, self.values = branching, branching.criterion, values
        self.samples, self.cut = 0, False

    def at(
        self, t: int, pairs: Pairs, n: int, rng: np.random.Generator, every: bool = False
    ) -> Floats:
        """The residual of each pair, from n fresh draws.

        It is 0 where the criterion gives it no weight, unless it is wanted at `every` step of
        the test for a steady state.
        """
        rows, n = pairs.states.rows, n if self.branching.simulator.stochastic else 1
        if not self.criterion.weight(t) and not (every and 8 * t >= self.criterion.steps()):
            return np.zeros(len(rows))
        self.samples += n * len(rows)
        # Errors in the values cancel only if the last backup has none.
        last = bool(self.criterion.remainder) and t + 1 == self.criterion.steps()
        self.cut |= last
        q = self.branching.backup(pairs, n, rng, self.values, 0.0 if last else self.criterion.gamma)
        return q - self.values(rows)
