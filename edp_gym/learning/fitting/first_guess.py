"""Where empirical policy iteration starts: its first policy, and what its networks see."""

import contextlib
from collections.abc import Callable

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.learning.fitting.actor import Actor
from edp_gym.learning.fitting.improvement import FinitePolicy, ImprovablePolicy
from edp_gym.learning.fitting.network import Encoding, Network
from edp_gym.learning.fitting.policy import PolicyNetwork
from edp_gym.learning.fitting.walkers import Paths, Walkers
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import Branching, Pairs
from edp_gym.models.simulation.rollouts import constant_actions, constant_returns
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.numbering import Numbering, Selection
from edp_gym.models.spaces.projection import strides_of
from edp_gym.models.spaces.variables import variables_of

# Up to so many actions are each tried. An order among labels means nothing, so they get more.
_MOST_ACTIONS, _MOST_LABELS = 128, 2000
# Of a space of up to so many actions, up to so many feasible ones are each tried. They are sought
# in so many states, which go so far where there is no limit.
_MOST_TESTED, _MOST_FEASIBLE, _STATES, _FAR = 2**16, 400, 256, 1000
_PATHS, _STEPS, _MOST_CATEGORIES, _FEW_VALUES = 64, 30, 64, 7
_FRACTIONS = 0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75
NetworkMaker = Callable[[int], Network]


def first_policy(branching: Branching, new: NetworkMaker, seed: int) -> ImprovablePolicy:
    """`new` makes a network with so many outputs."""
    space = branching.simulator.action_space
    variables = variables_of(space)
    labelled = variables and not all(column.is_numeric for column in variables.columns)
    is_small = spaces.n_points(space) <= (_MOST_LABELS if labelled else _MOST_ACTIONS)
    if actions := Numbering(space) if is_small else _few_feasible(branching, seed):
        return FinitePolicy(PolicyNetwork(new(actions.size), new(actions.size)), actions)
    d = spaces.width(space)
    actor = Actor(new(d), np.zeros(d), np.ones(d), np.ones(d), 0.0, None, strides_of(space))
    rows = branching.start(_PATHS, np.random.default_rng(seed)).rows
    try:
        for corner in (0, 1):
            _mean_rewards(
                branching, rows, actor.actions(branching, rows, np.full((_PATHS, d), corner))
            )
    except ModelError:
        actor.margin = 1e-4
    idle = np.median(actor.nothing(branching.box(rows)), axis=0)
    gated = not actor.margin and _has_fixed_cost(branching, actor, rows)
    scores = {}
    for fraction in _FRACTIONS[gated:]:
        actor.centre = idle + fraction * np.where(idle < 1, 1 - idle, -1)
        with contextlib.suppress(ModelError):  # it may be a bad one
            paths = trial(branching, actor, seed)
            scores[fraction] = float(paths.summed(paths.rewards, 1)[:_PATHS].mean())
    best = max(scores, key=scores.__getitem__, default=0.1)
    actor.centre = idle + best * np.where(idle < 1, 1 - idle, -1)
    actor.probes = np.full(d, np.clip(best / 2, 0.02, 0.1))
    actor.unit, actor.gate = actor.probes.copy(), PolicyNetwork(new(2), new(2)) if gated else None
    return actor


def _few_feasible(branching: Branching, seed: int) -> Selection | None:
    """The actions that are ever feasible, if they are few, as in choosing 3 machines out of 12.

    That is judged from states all over the space. The second half must bring no new action, and
    some action must be feasible in all, or else other states might need one that is not listed.
    """
    simulator, rng = branching.simulator, np.random.default_rng(seed)
    variables = variables_of(simulator.observation_space)
    if not variables or spaces.n_points(simulator.action_space) > _MOST_TESTED:
        return None
    every, starts = Numbering(simulator.action_space), simulator.start(_STATES, rng).rows
    low = np.where(np.isfinite(variables.low), variables.low, starts.min(axis=0) - _FAR)
    high = np.where(np.isfinite(variables.high), variables.high, starts.max(axis=0) + _FAR)
    rows = variables.between(low, high, rng.random(starts.shape))
    rows[::4] = starts[::4]
    try:
        if simulator.masks(States(rows[:4]), every).any(axis=0).sum() > _MOST_FEASIBLE:
            return None
        masks = simulator.masks(States(rows), every)
    except ModelError:  # the user's functions need not take states that are never reached
        return None
    ever = masks.any(axis=0)
    is_complete = (ever == masks[: _STATES // 2].any(axis=0)).all() and masks.all(axis=0).any()
    return (
        Selection(every, np.flatnonzero(ever))
        if is_complete and ever.sum() <= _MOST_FEASIBLE
        else None
    )


def first_action(branching: Branching, budget: int, seed: int) -> tuple[Floats, int]:
    """For an env: the middle action, unless a constant one is clearly better, and the samples."""
    simulator = branching.simulator
    actions = constant_actions(simulator.action_space)
    returns, samples = constant_returns(simulator, branching.criterion, actions, budget, seed)
    gains = returns[best := returns.mean(axis=1).argmax()] - returns[0]
    return actions[best if gains.mean() > 1.5 * gains.std() else 0], samples


def trial(branching: Branching, policy: ImprovablePolicy, seed: int) -> Paths:
    rng = np.random.default_rng(seed)
    steps = int(np.clip(branching.steps, 2, _STEPS))
    return Walkers.starting(branching, _PATHS, rng).follow(branching, policy.mode, steps, rng)


def _mean_rewards(branching: Branching, rows: Floats, actions: Floats) -> Floats:
    pairs, rng = Pairs(States(rows), actions, np.arange(len(rows))), np.random.default_rng(0)
    return np.concatenate(
        branching.map_draws(pairs, 8, rng, lambda draws: draws.rewards.mean(axis=1))
    )


def _has_fixed_cost(branching: Branching, actor: Actor, rows: Floats) -> bool:
    """Whether the first small step from doing nothing costs clearly more than the second."""
    low, high = box = branching.box(rows)
    ticks = np.where(actor.strides > 0, actor.strides / np.maximum(high - low, 1), 1e-5)
    ticks *= np.arange(len(rows))[:, None] % ticks.shape[1] == np.arange(ticks.shape[1])
    ticks *= 2 * ticks <= 1  # a yes or no has no second step
    none, one, two = (
        _mean_rewards(
            branching, rows, actor.actions(branching, rows, actor.nothing(box) + k * ticks, box)
        )
        for k in range(3)
    )
    return bool(((none - one) - (one - two)).mean() > 0.25 * np.abs(one - two).mean())


def encoding_for(branching: Branching, paths: Paths) -> Encoding:
    """Logarithms of what has a floor, and one-hot vectors of what jumps about like a category.

    What has very few values is a category too, and so is a short clock, such as the hour. A long
    one gets the logarithm of the steps that are left.
    """
    space = branching.simulator.observation_space
    (low, high), strides = spaces.limits(space), strides_of(space)
    width, labelled = len(low), Encoding.of_labels(space).labelled
    rows = paths.rows.reshape(*paths.discounts.shape, -1)[..., :width]
    centred = rows - rows.mean(axis=(0, 1))
    persistence = (centred[1:] * centred[:-1]).sum(axis=(0, 1)) / (
        (centred**2).sum(axis=(0, 1)) + 1e-300
    )
    few = (strides == 1) & (high - low > 1) & (high - low < _MOST_CATEGORIES)
    hot = labelled | (few & (np.abs(persistence) < 0.2) & (np.ptp(rows, axis=(0, 1)) > 1))
    is_clock = ((np.diff(rows, axis=0) == 1).mean(axis=(0, 1)) > 0.8) & np.isfinite(high - low)
    hot |= few & (is_clock | (high - low < _FEW_VALUES))
    typical = np.quantile(rows, 0.9, axis=(0, 1))
    floored = (low >= 0) & ~hot & (high - low > strides)
    # A float that is never at its floor may be of any order of magnitude.
    share = np.where(rows.min(axis=(0, 1)) > low, 1e-4, 1e-2)
    origins = low - np.where(strides > 0, strides, share * np.maximum(typical - low, 1e-300))
    floored &= (strides > 0) | (typical > low)
    origins = np.where(is_clock & ~hot, high + 1, np.where(floored, origins, np.nan))
    counts = np.where(hot, high - low + 1, 0).astype(np.int64)
    return Encoding(origins, low, counts, labelled)
