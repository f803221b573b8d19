"""Scores a rule's parameters, exactly or on common random numbers, and searches a box of them."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from edp_gym.adapters.batch_policy import FunctionPolicy
from edp_gym.adapters.tabulating import stages_of
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.variables import Variables
from edp_gym.progress import count_step
from edp_gym.runtime.rng.global_generators import global_generators_kept

Candidate = tuple[float, ...]


class CandidateScores(ABC):
    """It remembers each candidate's score, which is NaN for one that has a fault.

    Attributes:
        paths: behind each score, or 0 if they are exact.
    """

    paths = 0

    def __init__(self, rule: FunctionPolicy) -> None:
        self.rule = rule
        self.scores: dict[Candidate, float] = {}
        self.faults: dict[Candidate, str] = {}

    def __call__(self, row: Floats | Candidate) -> float:
        """A fault counts as −∞."""
        if (key := tuple(map(float, row))) not in self.scores:
            self.rule.choose(np.array(key))
            try:
                self.scores[key] = self._score()
            except ModelError as fault:
                self.scores[key], self.faults[key] = np.nan, str(fault)
        return -np.inf if key in self.faults else self.scores[key]

    @abstractmethod
    def _score(self) -> float: ...

    def best(self, count: int) -> list[Candidate]:
        sound = (key for key in self.scores if key not in self.faults)
        return sorted(sound, key=lambda key: -self.scores[key])[:count]


class ExactCandidateScores(CandidateScores):
    """A forbidden action is a fault only in a state that the rule can reach."""

    def __init__(self, rule: FunctionPolicy, exact: ExactEvaluator) -> None:
        super().__init__(rule)
        self.exact, self._used = exact, exact.model.states_in_use()
        self._states = States(exact.model.states.rows(self._used))
        self._guess: Floats | None = None
        self._stages = stages_of(rule, exact.criterion) or 1

    @property
    def work(self) -> float:
        """Of one score, in calls of the rule."""
        states, horizon = len(self._used), self.exact.criterion.horizon or 0
        return 1000 + states * (self._stages + 2) + horizon * (30 + states / 20)

    def _score(self) -> float:
        solution = self.exact.scores(self.table(), None, self._guess)
        if not np.isfinite(score := self.exact.from_start(solution)):
            raise ModelError(f"Its {self.exact.criterion.score_name} is not finite.")
        self._guess = solution.values
        return score

    def table(self) -> Ints:
        model, used = self.exact.model, self._used
        with global_generators_kept():
            asked = np.array([self.rule.ask(self._states, t, None) for t in range(self._stages)])
        count_step(len(used) * self._stages)
        fine = (
            (model.actions.low <= asked) & (asked <= model.actions.high) & (asked % 1 == 0)
        ).all(axis=2)
        indices = np.zeros(fine.shape, np.int64)
        indices[fine] = model.actions.indices(asked[fine])
        fine &= model.feasible[used, indices] | ~model.feasible[used].any(axis=1)
        table = np.tile(model.feasible.argmax(axis=1), (self._stages, 1))
        table[:, used] = np.where(fine, indices, table[:, used])
        table = table if self.rule.timed else table[0]
        if not fine.all():
            self._require_unreached(table, ~fine, asked)
        return table

    def _require_unreached(self, table: Ints, forbidden: Bools, asked: Floats) -> None:
        reached, steps = np.zeros(len(self._used), bool), self.exact.criterion.horizon
        for t, chances in enumerate(itertools.islice(self.exact.visits(table), steps)):
            now, stage = chances[self._used] > 0, min(t, len(forbidden) - 1)
            for k in np.flatnonzero(now & forbidden[stage])[:1]:
                raise self.rule.forbidden(self._states.rows[k], asked[stage, k])
            if not self.rule.timed and reached[now].all():
                return
            reached |= now


class SimulatedCandidateScores(CandidateScores):
    def __init__(
        self, rule: FunctionPolicy, evaluator: MonteCarlo, paths: float, seed: int
    ) -> None:
        super().__init__(rule)
        self._evaluator, self.paths, self._seed = evaluator, max(round(paths), 1), seed
        self.samples = 0

    def _score(self) -> float:
        returns = self._evaluator.play(self.rule, self.paths, np.random.default_rng(self._seed))
        self.samples += returns.samples
        if returns.unterminated:
            raise ModelError(f"It has no total, since {self._evaluator.incomplete(returns)}.")
        return float(returns.scores.mean() + returns.tail)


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
        far * axes[k]
        for k, values in space.listed.items()
        for far in range(-values.size, values.size)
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
