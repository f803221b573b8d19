"""A test of a policy by one-step deviations: other actions, each followed by the policy's rollouts.

No deviation gains against an optimal policy. So one that does shows the policy to be poor, though
finding none bounds nothing.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.adapters.batch_policy import BatchPolicy
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.models import spaces
from edp_gym.models.simulation.rollouts import Timestep, final_rewards, play
from edp_gym.models.simulation.simulator import BatchSimulator, States
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.progress import count_step

# States are taken from so many paths at so many times, and each has so many other actions tried.
_PATHS, _FEWEST_PATHS, _TIMES, _OTHERS = 40, 10, 8, 4
# Rollouts of each action, and their length where the criterion would have them far longer.
_FEWEST_ROLLOUTS, _MOST_ROLLOUTS, _CUT_AT = 4, 32, 300


class Deviations(NamedTuple):
    """The sum over a path of what the best deviation gains at each step, and its standard error.

    Attributes:
        cut_at: the length of the rollouts, if the criterion needs longer ones. A cost that pays
            back later than that looks like a gain.
    """

    gain: float
    error: float
    samples: int
    cut_at: int | None = None


def deviations(
    simulator: BatchSimulator,
    criterion: Criterion,
    policy: BatchPolicy,
    budget: float,
    rng: np.random.Generator,
) -> Deviations | None:
    """One set of rollouts picks a deviation, and another measures it. None if `budget` is small."""
    others = int(min(spaces.n_points(simulator.action_space) - 1, _OTHERS))
    longest = budget / (_TIMES * (others + 3) * _FEWEST_ROLLOUTS * _FEWEST_PATHS)
    steps = criterion.steps()
    if not criterion.horizon and (steps > longest or not criterion.is_discounted):
        steps = min(steps, _CUT_AT)
    if steps > longest or not others:
        return None
    rollouts_in_all = _FEWEST_ROLLOUTS * _FEWEST_PATHS * longest / steps
    paths = int(min(rollouts_in_all / _FEWEST_ROLLOUTS, _PATHS))
    count = int(min(rollouts_in_all / paths, _MOST_ROLLOUTS))
    path = list(play(simulator, policy, paths, steps, rng))
    weights = np.array([criterion.gamma**step.t * len(step.paths) / paths for step in path])
    cut = steps < criterion.steps() and not path[-1].reached.terminated.all()
    if cut and not criterion.needs_termination:
        weights *= criterion.score_range(0, 1)[1] / weights.sum()
    rollouts, gain, variance = _Rollouts(simulator, criterion, policy, steps, cut), 0.0, 0.0

    def gains_at(step: Timestep) -> Floats:
        states, taken = step.states, step.actions[:, None]
        tried = np.hstack([taken, _other_actions(simulator, states, step.actions, others, rng)])
        best = rollouts.returns(states, step.t, tried, count, rng).argmax(axis=1)
        pair = np.hstack([taken, tried[np.arange(len(best)), best][:, None]])
        return np.diff(rollouts.returns(states, step.t, pair, count, rng))[:, 0]

    for times, weight in _strata(weights, rng):
        gains = np.hstack([gains_at(path[t]) for t in times])
        gain += weight * gains.mean()
        variance += weight**2 * gains.var() / len(gains)
    cut_at = steps if cut or rollouts.were_cut else None
    return Deviations(float(gain), float(np.sqrt(variance)), rollouts.samples, cut_at)


def _strata(weights: Floats, rng: np.random.Generator) -> list[tuple[list[int], float]]:
    """Times to test, and their weight. The first and the last are often unlike the others."""
    if len(weights) <= _TIMES:
        return [([t], weight) for t, weight in enumerate(weights)]
    cumulative = np.cumsum(weights[1:-1])
    shares = (np.arange(_TIMES - 2) + rng.random()) / (_TIMES - 2)
    between = 1 + np.searchsorted(cumulative, shares * cumulative[-1])
    return [([0], weights[0]), (between.tolist(), cumulative[-1]), ([-1], weights[-1])]


def _other_actions(
    simulator: BatchSimulator, states: States, taken: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """By state. Of many actions, some entries go part of the way to a bound."""
    if spaces.n_points(simulator.action_space) <= 4 * _OTHERS:
        actions = Numbering(simulator.action_space)
        masks = simulator.choices(states, actions)
        ranks = masks * (1 + rng.random(masks.shape))
        ranks[np.arange(len(taken)), actions.indices(taken)] = 0.5
        picked = np.argsort(-ranks, axis=1)[:, :count]
        feasible = np.take_along_axis(masks, picked, axis=1)
        return np.where(feasible[..., None], actions.all_rows[picked], taken[:, None])
    (low, high), others = simulator.box(states), []
    moved = rng.random(taken.shape)
    moved = moved >= moved.max(axis=1, keepdims=True) * (rng.random((len(taken), 1)) < 0.5)
    reach = np.minimum(taken - low, high - taken)
    reach = np.maximum(
        np.where(reach > 0, reach, (high - low) / 4),
        4 * spaces.whole_columns(simulator.action_space),
    )
    for share in (0.15, -0.15, 0.6, -0.6)[:count]:
        proposals = np.clip(taken + share * reach * moved, low, high)
        others.append(simulator.projected(states, proposals, low, high))
    return np.stack(others, axis=1)


class _Deviating(NamedTuple):
    """Takes each path's own action at time `first`, and then follows the policy."""

    actions: Floats
    policy: BatchPolicy
    first: int

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats:
        return self.policy.act(simulator, states, self.first + t, paths) if t else self.actions


class _Rollouts:
    """If they are known to be `cut` short, their later rewards fade out.

    Attributes:
        were_cut: whether any stopped before the criterion would have it stop.
    """

    def __init__(
        self,
        simulator: BatchSimulator,
        criterion: Criterion,
        policy: BatchPolicy,
        steps: int,
        cut: bool,
    ) -> None:
        self._simulator, self._criterion, self._policy = simulator, criterion, policy
        self._steps, self._cut, self.samples, self.were_cut = steps, cut, 0, False

    def returns(
        self, states: States, first: int, actions: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        """By state and action. The actions of a state share their noise."""
        simulator, criterion, shape = self._simulator, self._criterion, (*actions.shape[:2], count)
        owners, choices, repeats = (index.ravel() for index in np.indices(shape))
        actor = _Deviating(actions[owners, choices], self._policy, first)
        steps, totals = self._steps - first * bool(criterion.horizon), np.zeros(len(owners))
        streams = owners * count + repeats
        for step in play(
            simulator, actor, len(owners), steps, rng, start=states[owners], streams=streams
        ):
            fade = min(2 - 2 * step.t / self._steps, 1) if self._cut else 1
            final = final_rewards(simulator, criterion, step._replace(t=first + step.t))
            rewards = fade * step.reached.rewards + criterion.gamma * final
            totals[step.paths] += criterion.gamma**step.t * rewards
            self.samples += len(step.paths)
            count_step(len(step.paths))
        self.were_cut |= not step.reached.terminated.all() and self._steps < criterion.steps()
        return np.asarray(totals.reshape(shape).mean(axis=-1))
