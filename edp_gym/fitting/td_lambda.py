"""Policy evaluation from rollouts: λ-returns of expected temporal differences."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, NDArray
from edp_gym.fitting.stages import Stage
from edp_gym.fitting.values import ValueNetwork
from edp_gym.fitting.walkers import Paths
from edp_gym.simulation.branching import Branching, Pairs
from edp_gym.simulation.simulator import Draws, States
from edp_gym.simulation.successors import Successors, ValueFunction

# λ. Nearer to 1, errors in the values count for less, and the noise of a path for more.
_TRACE, _RIDGE = 0.9, 1e-4


class Evaluation(NamedTuple):
    """A new value for each state of the paths, and the policy's gain if it has one."""

    targets: Floats
    gain: float


def evaluate(
    values: ValueNetwork,
    branching: Branching,
    paths: Paths,
    stage: Stage,
    rng: np.random.Generator,
) -> Evaluation:
    """V(s) plus the weighted sum of the later residuals on its path, each a mean of draws.

    First the last layer of `values` is moved towards the fixed point of that, by least-squares
    temporal differences (Boyan, 2002). This spares a slowly mixing chain many iterations.
    """
    criterion, rows, gamma = branching.criterion, paths.rows, branching.criterion.gamma
    n, sweeps, fading = stage.draws, stage.sweeps, stage.fading

    basis, weights = values.basis(rows), values.network.layers[-1][:, 0]
    best = (basis @ weights).max()

    def expected(draws: Draws) -> Floats:
        """As in `ValueNetwork.cautious`, no next state is worth more than all that were met."""
        found = Successors.of(draws, gamma)
        ahead = values.basis(found.following)
        excess = (1 - fading) * values.unit * np.maximum(ahead @ weights - best, 0)
        rewards = found.rewards + gamma * (
            found.shares @ (values.level_at(found.following) - excess)
        )
        return np.column_stack([rewards, found.durations, gamma * (found.shares @ ahead)])

    pairs = Pairs(States(rows), paths.actions, np.arange(len(rows)))
    table = np.concatenate(branching.map_draws(pairs, n, rng, expected))
    # The first column is the residual, and the others are its derivatives in the weights.
    middle = basis.mean(axis=0)
    ahead = table[:, 2:] - fading * (table[:, 2:] - table[:, -1:] * middle)
    terms = np.column_stack([(table[:, 0] - values.level_at(rows)) / values.unit, ahead - basis])
    terms[:, 0] += terms[:, 1:] @ weights
    # A constant added to the values, or a gain, takes this much off each residual.
    leaks = table[:, 1] if criterion.has_gain else -terms[:, -1].copy()
    shifts = np.zeros(terms.shape[1])
    if not criterion.horizon and leaks.sum() > 0:
        shifts = terms.sum(axis=0) / leaks.sum()
        terms -= np.outer(leaks, shifts)
    sums = paths.summed(terms, _TRACE * (1 - fading))
    moments = basis.T @ np.column_stack([sums, basis]) / len(rows)
    push, response, spread = moments[:, 0], *np.split(moments[:, 1:], 2, axis=1)
    fit, change = np.linalg.inv(spread + _RIDGE * np.eye(len(push))), np.zeros(len(push))
    size = np.linalg.norm(sums[:, 0])
    for _ in range(sweeps):
        further = change + fit @ (push + response @ change)
        if np.linalg.norm(sums[:, 0] + sums[:, 1:] @ further) > size:
            break
        change = further
    shift, later = (
        values.unit * (shifts[0] + shifts[1:] @ change),
        sums[:, 0] + sums[:, 1:] @ change,
    )
    change, later = stage.step_size * change, stage.step_size * later
    weights += change
    values.level = values.level + shift * (not criterion.has_gain)
    return Evaluation(
        values.level_at(rows) + values.unit * (basis @ weights + later), shift * criterion.has_gain
    )


def advantages(
    values: ValueNetwork, branching: Branching, gain: float, paths: Paths, seed: int
) -> Floats:
    """What each path earns beyond what the values foretold, with them as a control variate."""
    rows, (steps, count) = paths.rows, paths.carries.shape
    q = action_values(
        values, branching, gain, 4, seed, rows, paths.actions, np.arange(steps * count)
    )
    return paths.summed(q - values(rows), 1)[:count]


def action_values(
    values: ValueFunction,
    branching: Branching,
    gain: float,
    n: int,
    seed: int,
    rows: Floats,
    actions: Floats,
    owners: NDArray,
) -> Floats:
    """Of each action, in the state that `owners` gives it. A seed fixes each state's noise."""
    gamma = branching.criterion.gamma

    def backed_up(draws: Draws) -> Floats:
        found = Successors.of(draws, gamma)
        return found.backup(values, gamma) - gain * found.durations

    pairs = Pairs(States(rows[owners]), actions, owners)
    return np.concatenate(branching.map_draws(pairs, n, np.random.default_rng(seed), backed_up))
