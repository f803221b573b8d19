"""Searches a box of parameters, with any mix of floats, integers and labels, for the top score."""

import itertools

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.spaces.variables import Variables
from edp_gym.tuning.scorers import Candidate, CandidateScores

_FINEST = 1e-4  # of a float's range
_LEVEL = 1e-3  # of the spread among the better first candidates. Less leaves fewer restarts
_SCANNED = 17
_NEIGHBOURS = 4  # up to so many parameters, moves of two at once are tried too


def usual_trials(space: Variables) -> int:
    """CMA-ES needs about so many scores to settle."""
    return 200 + 250 * len(space.columns)


def search(
    score: CandidateScores, space: Variables, trials: float, rng: np.random.Generator
) -> bool:
    """Score about so many candidates. Returns whether those were all.

    Otherwise Sobol's points look for the basins, CMA-ES climbs the best ones, and a pattern search
    ends on a local optimum.
    """
    if space.size <= trials:
        for row in itertools.product(*map(np.arange, space.low, space.high + 1, space.strides)):
            score(np.array(row))
        return True
    from scipy.stats import qmc

    sobol, starts = qmc.Sobol(len(space.columns), seed=rng), np.zeros((0, len(space.columns)))
    while not score.best(1) and len(starts) < trials:
        more = sobol.random(len(starts) or 1 << int(trials / 4).bit_length() - 1)
        starts = np.vstack([starts, more])
        starts = starts[np.argsort([-score(_row(space, u)) for u in starts], kind="stable")]
    if not score.best(1):
        return False
    sound = [score.scores[key] for key in score.best(max(len(starts) // 4, 2))]
    restarts = iter(starts[:8])
    start = next(restarts, None)
    while start is not None and len(score.scores) < 0.75 * trials:
        _evolve(score, space, start, 0.85 * trials, _LEVEL * np.ptp(sound), rng)
        [best] = score.best(1)
        _scan(score, space, best)
        [moved] = score.best(1)
        start = next(restarts, None) if moved == best else _place(space, moved)
    polish(score, space, score.best(1)[0], len(score.scores) + 0.15 * trials)
    return False


def _row(space: Variables, u: Floats) -> Floats:
    return space.between(space.low, space.high, u)


def _place(space: Variables, row: Candidate) -> Floats:
    """In the unit cube."""
    return np.asarray(
        (row - space.low + space.strides / 2) / (space.high - space.low + space.strides)
    )


def _evolve(
    score: CandidateScores,
    space: Variables,
    start: Floats,
    most: float,
    level: float,
    rng: np.random.Generator,
) -> None:
    """CMA-ES in the unit cube, until a generation's scores are within `level` of each other."""
    from cmaes import CMA

    width = max(len(start), 2)  # it needs two dimensions
    cube, seed = np.tile([0.0, 1.0], (width, 1)), int(rng.integers(2**31))
    optimiser = CMA(np.resize(start, width), 0.15, bounds=cube, seed=seed)
    for _ in range(int(most)):
        points = [optimiser.ask() for _ in range(optimiser.population_size)]
        losses = [min(-score(_row(space, u[: len(start)])), 1e30) for u in points]
        optimiser.tell(list(zip(points, losses, strict=True)))
        if np.ptp(losses) <= level or len(score.scores) >= most or optimiser.should_stop():
            return


def _scan(score: CandidateScores, space: Variables, start: Candidate) -> None:
    """Each parameter alone, over its whole range. A rule's min or max makes wide plateaus."""
    row = np.array(start)
    for axis in np.eye(len(start), dtype=bool):
        line = [np.where(axis, _row(space, u + 0 * row), row) for u in np.linspace(0, 1, _SCANNED)]
        row = max([row, *line], key=score)


def polish(score: CandidateScores, space: Variables, start: Candidate, most: float) -> None:
    """Move to a better neighbour while there is one. Floats take ever shorter steps."""
    row, share, axes = np.array(start), 0.01, np.eye(len(start))
    moves = [sign * axis for axis in axes for sign in (1, -1)]
    if len(axes) <= _NEIGHBOURS:
        moves += [a + b for a, b in itertools.combinations(moves, 2) if (a + b).any()]
    # Labels have no order, so each is a neighbour of all the others.
    moves += [
        far * axes[k] for k, own in space.listed.items() for far in range(-own.size, own.size)
    ]
    while share >= _FINEST and len(score.scores) < most:
        before, steps = (
            row,
            np.where(space.strides, space.strides, share * (space.high - space.low)),
        )
        for move in moves:
            if score(near := np.clip(row + move * steps, space.low, space.high)) > score(row):
                row = near
        share /= 1 if row is not before else 3
