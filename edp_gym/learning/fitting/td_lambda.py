"""Policy evaluation from rollouts: λ-returns of expected temporal differences."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.learning.fitting.rollouts import GROUP_SIZE, Settings
from edp_gym.learning.fitting.values import ValueNetwork
from edp_gym.learning.fitting.walkers import Paths
from edp_gym.models.simulation.branching import Branching, Pairs, Successors, ValueFunction
from edp_gym.models.simulation.simulator import Draws, States

# λ along an env's paths, for advantages and for values: where luck explains none of the residuals,
# and where it explains all.
_TRACES = (0.96, 0.68), (0.98, 0.8)
# The share of the luck that is taken off the values too. With all of it, they would learn only the
# differences within a group.
_VALUE_LUCK = 0.8
# The same on a model, by whether luck explains most of a group's corrections or nearly all. The
# policy needs only the differences, and errors in the means would drown them.
_IGNORED = 0.99, 0.999
_OUTLYING, _CUT = 10, 0.9  # in mean corrections; and the share of a trace that exploring cuts
_ROUNDING = 1e-6
_LEAST_LEAK = 0.005  # with no discount, a few terminations would otherwise swing the level about


class Evaluation(NamedTuple):
    """A new value for each state of the paths, and the policy's gain if it has one."""

    targets: Floats
    gain: float


def evaluate(
    values: ValueNetwork,
    branching: Branching,
    paths: Paths,
    own_actions: Floats,
    gain: float,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Evaluation, Floats]:
    """V(s) plus the weighted sum of the later residuals on its path, each a mean of draws.

    A residual is that of the policy's own action, whichever was played. The walkers of a group
    share these draws too, so the differences between their targets are far more exact than the
    targets are. The weights for `nudge_in_groups`, which are returned too, allow for that.
    `gain` is the estimate so far.
    """
    criterion, rows, gamma = branching.criterion, paths.rows, branching.criterion.gamma
    now, ahead = values(rows), values_ahead(values, paths, settings)

    def expected(draws: Draws) -> Floats:
        successors = Successors.of(draws, gamma)
        discounts = gamma * successors.shares.sum(axis=1)
        return np.column_stack([successors.backup(ahead, gamma), successors.durations, discounts])

    pairs = Pairs(States(rows), own_actions, np.arange(len(rows)) // GROUP_SIZE)
    table = np.concatenate(branching.map_draws(pairs, settings.draws, rng, expected))
    (q, durations, discounts), before = table.T, values.level_at(rows)
    residuals = q - now - gain * durations
    # The gain, or else the level of the values, is solved for, and its estimate moves towards that.
    weight = max(
        settings.drift, _signal_share(residuals.reshape(len(paths.discounts), -1, GROUP_SIZE))
    )
    if criterion.has_gain:
        shift = residuals.sum() / (durations.sum() or 1)
        residuals, gain = residuals - shift * durations, float(gain + weight * shift)
    elif criterion.horizon:
        times = rows[:, -1].astype(np.int64)
        shifts = _shifts_by_time(criterion, times, residuals, discounts)
        residuals += discounts * shifts[times + 1] - shifts[times]
        weight = min(weight * max(criterion.horizon / len(paths.discounts), 1), 1)
        values.level = values.level + weight * shifts
    else:
        least = _LEAST_LEAK * criterion.needs_termination
        shift = residuals.sum() / (max((1 - discounts).sum(), least * len(rows)) or 1)
        residuals -= shift * (1 - discounts)
        values.level = values.level + weight * shift
    if not settings.is_episodic:  # an exploring action cuts its whole group's traces, or nearly
        kept = (
            (1 - _CUT * paths.explored).reshape(len(paths.discounts), -1, GROUP_SIZE).prod(axis=2)
        )
        paths = paths._replace(discounts=paths.discounts * kept.repeat(GROUP_SIZE, axis=1))
    corrections = paths.summed(residuals, settings.trace)
    targets = now + values.level_at(rows) - before + corrections
    return Evaluation(targets, gain), _weights(corrections)


def _signal_share(residuals: Floats) -> float:
    """How much of their mean is clearly more than noise. They are by step, group and member."""
    means = residuals.mean(axis=(0, 2))
    return float(1 - 4 * means.var(ddof=1) / len(means) / (means.mean() ** 2 or 1))


def values_ahead(values: ValueNetwork, paths: Paths, settings: Settings) -> ValueFunction:
    return values.cautious(
        settings.extra_discount, paths.rows[::3], capped=not settings.is_episodic
    )


def _shifts_by_time(
    criterion: Criterion, times: Ints, residuals: Floats, discounts: Floats
) -> Floats:
    """What added to the values of each time would make the mean residual 0 at every time."""
    horizon = criterion.stages
    counts, shifts = np.bincount(times, minlength=horizon), np.zeros(horizon + 1)
    means, discounts = (
        np.bincount(times, terms, horizon) / np.maximum(counts, 1)
        for terms in (residuals, discounts)
    )
    discounts[counts == 0] = criterion.gamma
    for t in reversed(range(horizon)):
        shifts[t] = means[t] + discounts[t] * shifts[t + 1]
    return shifts


def _weights(corrections: Floats) -> Floats:
    """By group and member: the pseudo-Huber weight, and the share of its mean that is ignored."""
    sizes = np.abs(corrections).reshape(-1, GROUP_SIZE).max(axis=1, keepdims=True)
    weights = np.empty((len(sizes), GROUP_SIZE, 2))
    weights[..., 0] = 1 / np.hypot(1, sizes / (_OUTLYING * np.abs(corrections).mean() or 1))
    luck = _shared_luck(corrections - corrections.mean(), GROUP_SIZE)[0]
    weights[..., 1] = np.interp(luck, [0.9, 0.99], _IGNORED)
    return weights


def evaluate_along_paths(
    values: ValueNetwork, criterion: Criterion, paths: Paths, group_size: int
) -> tuple[Evaluation, Floats, float]:
    """The same from the paths' own steps alone, and an advantage for each action that was played.

    The others of a group met the same noise, and did not see this action. So what their
    advantages foretell of its own is luck, and is taken off. The last result is the share of the
    residuals that luck explains.
    """
    gamma, rows, following = criterion.gamma, paths.rows, paths.following
    now, ahead, discounts = values(rows), values(following), gamma * ~paths.terminated
    residuals = paths.rewards + discounts * ahead - now
    # The level is solved for. Under a horizon it is in proportion to the steps that are left.
    shift, leaks = 0.0, 1 - discounts
    if criterion.horizon:
        left = np.cumsum([0, *gamma ** np.arange(criterion.horizon)])[::-1]
        here, there = (left[criterion.split_time(batch)[1]] for batch in (rows, following))
        leaks = here - discounts * there
        shift = residuals.sum() / leaks.sum()
        values.level, now = values.level + shift * left, now + shift * here
    elif not criterion.has_gain:
        shift = residuals.sum() / np.maximum(leaks, _LEAST_LEAK).sum()
        values.level, now = values.level + shift, now + shift
    residuals -= shift * leaks
    gain = float(residuals.mean())
    residuals -= gain
    if np.abs(residuals).max() <= _ROUNDING * np.abs(now).max():  # no reward has told them apart
        residuals[:] = 0
    luck = _shared_luck(residuals, group_size)[0]
    traces = (np.interp(luck, [0, 1], ends) for ends in _TRACES)
    advantages, corrections = (paths.summed(residuals, float(trace)) for trace in traces)
    corrections -= _VALUE_LUCK * luck * _shared_luck(corrections, group_size)[1]
    share, others = _shared_luck(advantages := advantages - advantages.mean(), group_size)
    return Evaluation(now + corrections, gain), advantages - share * others, luck


def _shared_luck(terms: Floats, group_size: int) -> tuple[float, Floats]:
    """The regression coefficient of each term on the mean of its group's others, and those."""
    groups = terms.reshape(-1, group_size)
    others = ((groups.sum(axis=1, keepdims=True) - groups) / max(group_size - 1, 1)).ravel()
    return float(np.clip(terms @ others / (others @ others or 1), 0, 1)), others


def advantages(
    values: ValueNetwork, branching: Branching, gain: float, paths: Paths, n: int, seed: int
) -> Floats:
    """What each path earns beyond what the values foretold, with them as a control variate.

    An endless path is taken to go on as it began, so that this is on the scale of the score.
    """
    rows, (steps, count) = paths.rows, paths.discounts.shape
    q = action_values(
        values, branching, gain, n, seed, rows, paths.actions, np.arange(steps * count)
    )
    sums, criterion = paths.summed(q - values(rows), 1)[:count], branching.criterion
    if criterion.is_discounted:
        return np.asarray(sums / (1 - criterion.gamma**steps))
    return sums / (steps if criterion.has_gain else 1)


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
        successors = Successors.of(draws, gamma)
        return successors.backup(values, gamma) - gain * successors.durations

    pairs = Pairs(States(rows[owners]), actions, owners)
    return np.concatenate(branching.map_draws(pairs, n, np.random.default_rng(seed), backed_up))
