"""An upper bound on the optimum, by information relaxation (Brown, Smith and Sun, 2010).

Fix a path of noise, and take the actions with the largest sum of residuals along it. That knows
the future, so on average it is no less than any policy's score.
"""

from typing import NamedTuple

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats, Ints
from edp_gym.evaluation.control_variates import Residuals
from edp_gym.evaluation.steady_state import Settling
from edp_gym.models.simulation.branching import Pairs, distinct
from edp_gym.models.spaces.numbering import Numbering

_PILOT_PATHS, _FEWEST_PATHS, _MOST_PATHS = 4, 12, 20_000
_FEWEST_DRAWS, _MOST_DRAWS = 8, 1024
# Work is counted in transitions. Finding a value takes this many, and making a draw this many.
_VALUE, _DRAW = 10, 2
_MOST_PAIRS = 2_000_000  # at one time, over all paths


class OutOfReachError(Exception):
    """Its text says why there is no upper bound. `samples` were spent on finding that out."""

    def __init__(self, why: str, samples: int = 0) -> None:
        super().__init__(why)
        self.samples = samples


class Relaxed(NamedTuple):
    """What foresight earns.

    Attributes:
        sums: independent draws. With V(s₀), their mean is at least what the actions can earn.
        late_reward: the most that it can earn per step, over the later half of the steps.
    """

    sums: Floats
    late_reward: float


def relaxed_scores(
    residuals: Residuals, actions: Numbering, budget: float, cap: float, rng: np.random.Generator
) -> Relaxed:
    """`budget` is of work, and `cap` of transitions."""
    allowance = min(budget, (1 + _VALUE) * cap) / (_FEWEST_PATHS * _FEWEST_DRAWS)
    _, work, widest = _relax(residuals, actions, _PILOT_PATHS, 0, allowance, rng)
    each = residuals.samples / _PILOT_PATHS
    if each * (_PILOT_PATHS + _FEWEST_PATHS * (1 + _FEWEST_DRAWS)) > cap:
        raise OutOfReachError("it would take more samples than are left", residuals.samples)
    budget = min(budget, 0.85 * (cap - residuals.samples) / each * work)
    # Noise in the backups loosens the bound, and too few paths widen its interval.
    n = int(np.clip(2 ** np.round(np.log2(budget / work) / 2), _FEWEST_DRAWS, _MOST_DRAWS))
    paths = max(int(min(budget / work / n, _MOST_PATHS, _MOST_PAIRS / 4 / widest)), _FEWEST_PATHS)
    return _relax(residuals, actions, paths, n, 4 * max(work, allowance), rng)[0]


def _relax(
    residuals: Residuals,
    actions: Numbering,
    paths: int,
    n: int,
    allowance: float,
    rng: np.random.Generator,
) -> tuple[Relaxed, float, float]:
    """The best sums. Then a path's mean work for each draw, and its most pairs at a time.

    It goes forward in time with the best sum that leads to each state. With n = 0 it only counts.

    A gain is bounded only if every policy settles. So the extremes of the states and rewards that
    each path can reach are tested for that.
    """
    branching, criterion = residuals.branching, residuals.criterion
    states = branching.start(paths, rng)
    path, sums, best = np.arange(paths), np.zeros(paths), np.full(paths, -np.inf)
    work, widest, late = 0.0, 0.0, np.zeros(paths)
    width = 2 * states.rows.shape[1] + 1
    settling = Settling(paths, criterion.steps(), width) if criterion.has_gain and n else None
    for t in range(criterion.steps()):
        deadline.check()
        if work > allowance * paths or len(states) * actions.size > 4 * _MOST_PAIRS:
            raise OutOfReachError(
                f"by step {t:,}, a path of noise leads to {len(states) / paths:,.0f} states, and "
                f"following them all for up to {criterion.steps():,} steps is too much work",
                residuals.samples,
            )
        owners, chosen = np.nonzero(branching.choices(states, actions))
        pairs = Pairs(states[owners], actions.all_rows[chosen], path[owners])
        sums = sums[owners] + (criterion.weight(t) * residuals.at(t, pairs, n, rng) if n else 0)
        reached, rewards, ended, *_ = branching.advance(pairs, rng)
        if settling:
            rows = pairs.states.rows
            reach = _highest(np.column_stack([rewards, rows, -rows]), pairs.groups, paths)
            settling.add(t, np.arange(paths), np.nan_to_num(reach, neginf=0))
        late = late[owners] + rewards * (2 * t >= criterion.steps() - 1)
        np.maximum.at(best, pairs.groups[ended], sums[ended])
        firsts, places = distinct(np.column_stack([reached.rows, pairs.groups]), ended)
        work += len(owners) + _VALUE * len(firsts)
        work += _DRAW * branching.simulator.dimension * (1 + np.count_nonzero(np.diff(path)))
        widest, residuals.samples = max(widest, len(owners)), residuals.samples + len(owners)
        states, path = reached[firsts], pairs.groups[firsts]
        sums, late = (_highest(each[~ended], places[~ended], len(firsts)) for each in (sums, late))
        if not len(sums):
            break
    if len(sums) and criterion.needs_termination:
        raise OutOfReachError(
            f"some actions keep an episode going for {criterion.steps():,} steps", residuals.samples
        )
    if settling and not settling.has_settled:
        raise OutOfReachError(
            f"the states that other policies reach were still changing after {criterion.steps():,} "
            "steps, so the best policy may not have settled",
            residuals.samples,
        )
    np.maximum.at(best, path, sums)
    rate = _highest(late, path, paths).clip(0).mean() / (criterion.steps() // 2 + 1)
    return Relaxed(best, float(rate)), work / paths, widest / paths


def _highest(values: Floats, groups: Ints, count: int) -> Floats:
    np.maximum.at(highest := np.full((count, *values.shape[1:]), -np.inf), groups, values)
    return highest
