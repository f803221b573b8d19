"""A test of a policy by one-step deviations: other actions, each followed by the policy's rollouts.

No deviation gains against an optimal policy. So one that does shows the policy to be poor, though
finding none bounds nothing.
"""

from typing import NamedTuple

import numpy as np

from edp_gym import spaces
from edp_gym.aliases import Floats
from edp_gym.conversion.batch_policy import BatchPolicy
from edp_gym.criteria.criterion import Criterion
from edp_gym.progress import count_step
from edp_gym.simulation.rollouts import play
from edp_gym.simulation.simulator import BatchSimulator, States
from edp_gym.spaces.numbering import Numbering

# States are taken from so many paths at so many times, and each has so many other actions tried.
_PATHS, _TIMES, _OTHERS = 40, 8, 4
# Rollouts of each action, and their length where the criterion would have them far longer.
_FEWEST_ROLLOUTS, _MOST_ROLLOUTS, _LONGEST = 4, 32, 300


class Deviations(NamedTuple):
    """The sum over a path of what the best deviation gains at each step, and its standard error."""

    gain: float
    error: float
    samples: int


def deviations(
    simulator: BatchSimulator,
    criterion: Criterion,
    policy: BatchPolicy,
    budget: float,
    rng: np.random.Generator,
) -> Deviations | None:
    """One set of rollouts picks a deviation, and another measures it. None if `budget` is small."""
    steps = criterion.horizon or min(criterion.steps(), _LONGEST)
    others = int(min(spaces.n_points(simulator.action_space) - 1, _OTHERS))
    rollouts_in_all = budget / (_TIMES * (others + 3) * steps)
    paths = int(min(rollouts_in_all / _FEWEST_ROLLOUTS, _PATHS))
    if paths < _PATHS / 4 or not others:
        return None
    count = int(min(rollouts_in_all / paths, _MOST_ROLLOUTS))
    path = list(play(simulator, policy, paths, steps, rng))
    weights = np.array([criterion.gamma**step.t * len(step.paths) / paths for step in path])
    cut = not criterion.horizon and steps < criterion.steps() and len(path) == steps
    rollouts, found = _Rollouts(simulator, criterion, policy, steps, cut), []
    for share in (np.arange(_TIMES) + rng.random()) / _TIMES:
        step = path[int(np.searchsorted(np.cumsum(weights), share * weights.sum()))]
        states, own = step.states, step.actions[:, None]
        tried = np.hstack([own, _other_actions(simulator, states, step.actions, others, rng)])
        best = rollouts.returns(states, step.t, tried, count, rng)[0].argmax(axis=1)
        pair = np.hstack([own, tried[np.arange(len(best)), best][:, None]])
        found.append(np.diff(rollouts.returns(states, step.t, pair, count, rng))[..., 0])
    # A gain that comes only of cutting the rollouts short would differ with their length.
    gains = min(np.hstack(found), key=np.mean)
    whole = (
        criterion.score_range(0, 1)[1] if cut and not criterion.needs_termination else weights.sum()
    )
    error = float(whole * gains.std() / np.sqrt(len(gains)))
    return Deviations(float(whole * gains.mean()), error, rollouts.samples)


def _other_actions(
    simulator: BatchSimulator, states: States, own: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """By state. Of many actions, some entries go part of the way to a bound."""
    if spaces.n_points(simulator.action_space) <= 4 * _OTHERS:
        actions = Numbering(simulator.action_space)
        masks = simulator.choices(states, actions)
        ranks = masks * (1 + rng.random(masks.shape))
        ranks[np.arange(len(own)), actions.indices(own)] = 0.5
        picked = np.argsort(-ranks, axis=1)[:, :count]
        feasible = np.take_along_axis(masks, picked, axis=1)
        return np.where(feasible[..., None], actions.all_rows[picked], own[:, None])
    (low, high), found = simulator.box(states), []
    moved = rng.random(own.shape)
    moved = moved >= moved.max(axis=1, keepdims=True) * (rng.random((len(own), 1)) < 0.5)
    reach = np.minimum(own - low, high - own)
    reach = np.maximum(
        np.where(reach > 0, reach, (high - low) / 4),
        4 * spaces.whole_columns(simulator.action_space),
    )
    for share in (0.15, -0.15, 0.6, -0.6)[:count]:
        proposals = np.clip(own + share * reach * moved, low, high)
        found.append(simulator.projected(states, proposals, low, high))
    return np.stack(found, axis=1)


class _Rollouts:
    """If they are `cut` short, their later rewards fade out."""

    def __init__(
        self,
        simulator: BatchSimulator,
        criterion: Criterion,
        policy: BatchPolicy,
        steps: int,
        cut: bool,
    ) -> None:
        self._simulator, self._criterion, self._policy = simulator, criterion, policy
        self._steps, self._cut, self.samples = steps, cut, 0

    def returns(
        self, states: States, first: int, actions: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        """By length of rollout, state and action. The actions of a state share their noise."""
        simulator, criterion, shape = self._simulator, self._criterion, (*actions.shape[:2], count)
        owners, choices, repeats = (index.ravel() for index in np.indices(shape))
        states, moves, totals = states[owners], actions[owners, choices], np.zeros((2, len(owners)))
        going, streams = np.arange(len(owners)), owners * count + repeats
        for k in range(self._steps - first * bool(criterion.horizon)):
            if k:
                moves = self._policy.act(simulator, states, first + k, going)
                moves = simulator.nearest_feasible(states, moves)
            uniforms = rng.random((shape[0] * count, 1, simulator.dimension))[streams[going]]
            states, rewards, terminated, *_ = simulator.advance(states, moves, uniforms)
            fade = np.clip(2 - np.array([[2], [4]]) * k / self._steps, 0, 1) if self._cut else 1
            totals[:, going] += criterion.gamma**k * fade * rewards
            self.samples += len(going)
            count_step(len(going))
            if not len(going := going[~terminated]):
                break
            states = states[~terminated]
        if (
            len(going)
            and criterion.horizon
            and (final := simulator.final_rewards(states.rows)) is not None
        ):
            totals[:, going] += criterion.gamma ** (criterion.horizon - first) * final
        return np.asarray(totals.reshape(2, *shape).mean(axis=-1))
