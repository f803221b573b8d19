"""Adaptive policy evaluation, by the method that suits the chain and the progress so far.

Plain sweeps come first, since nothing beats them on a chain that mixes well. If they are slow, the
equations are solved. A maximising solver first tries Gauss-Seidel, which suits a chain that flows
towards a goal.
"""

import math

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Bracket, Bracketed
from edp_gym.bellman.operators.equations import Equations
from edp_gym.bellman.operators.expectation import SMALL_CHAIN, Chain, Expectation

# Plain sweeps are slow if so many more would be needed. So many corrections may fail to help.
_SLOW_SWEEPS, _MAX_FAILURES = 60, 2
# So many iterations may gain little before solves are made fine, which takes twice as long.
_MAX_ROUGH_STALLS = 1
# Slow sweeps allowed before switching to a linear solver. Convergence is uneven, so one proves
# little.
_PATIENCE = 8
# One correction aims no lower than this share of the residual, near which Krylov methods stall.
_MIN_RESIDUAL_SHARE = 1e-7
# In the entries of a sweep: the interpreter's own time for setting up equations, however small.
_OVERHEAD = 50_000
# A Gauss-Seidel round has so many sweeps of its policy, which should shrink their changes to this
# share. More rounds put off a linear solve for longer.
_SWEEPS, _CONTRACTION, _MAX_ROUNDS = 20, 0.4, 40


class Evaluator:
    """Evaluates one solver's policies, and remembers which method worked for the earlier ones."""

    def __init__(self, criterion: Bracketed) -> None:
        self._criterion, self._gamma = criterion, criterion.gamma
        self._last_cost, self._work, self._width, self._rounds = 0.0, 0.0, math.inf, 0
        self._credit = 0.0
        self._wasted_rounds = self._stalls = self._slow_sweeps = 0

    @classmethod
    def of(cls, criterion: Bracketed, problem: Expectation) -> "Evaluator":
        memory = problem.for_one_solver().memory
        return memory.setdefault(criterion.gamma, cls(criterion))  # type: ignore[no-any-return]

    def refine(self, chain: Chain, bracket: Bracket, goal: float, sweeps: int) -> Bracket:
        """A bracket whose width is about `goal`, or as near as so many sweeps come."""
        bracket, slow = self._swept(chain, bracket, goal, sweeps)
        if slow and (equations := self._equations(chain, bracket)):
            return self._solved(chain, equations, bracket, goal, sweeps)
        return self._swept(chain, bracket, goal, sweeps, even_if_slow=True)[0] if slow else bracket

    def advance(self, problem: Expectation, chain: Chain, greedy: Bracket, goal: float) -> Floats:
        """Discounted values nearer to v*, from a greedy backup and its chain."""
        left, self._width, self._work = greedy.width / max(self._width, 1e-300), greedy.width, 0.0
        bracket, slow = self._swept(chain, greedy, goal, _SWEEPS)
        dense = len(bracket.values) <= SMALL_CHAIN and not bracket.can_terminate
        tiny = not dense and problem.relax_work + _SWEEPS * chain.entries < _OVERHEAD
        if slow and (tiny or self._rounds) and self._rounds < _MAX_ROUNDS:
            return self._gauss_seidel(
                problem, bracket, _SWEEPS + min(_OVERHEAD // (chain.entries + 1), 300) * tiny
            )
        if slow and (equations := self._equations(chain, bracket)):
            each = problem.relax_work + _SWEEPS * chain.entries
            if not self._rounds and 4 * each < min(equations.cost / 3, 250 * chain.entries):
                return self._gauss_seidel(problem, bracket, _SWEEPS)
            # A rough solve can mislead the next greedy backup, so they get finer while that stalls.
            self._stalls += left > 2 / 3
            finer = 1000 if self._stalls > _MAX_ROUGH_STALLS else 1
            bracket = self._solved(chain, equations, bracket, goal / finer, _SWEEPS)
        elif slow:
            bracket, _ = self._swept(chain, bracket, goal, _SWEEPS, even_if_slow=True)
        # Each is below its own backup, so the iterates rise, and converge even if a solve fails.
        values = np.maximum(bracket.values + bracket.low, greedy.values + greedy.low)
        # While they stall, half the work of the solves is matched by greedy sweeps.
        self._credit += (slow and left > 1 / 4) * self._work / problem.relax_work / 2
        rounds = int(min(self._credit, _MAX_ROUNDS))
        self._credit *= rounds <= self._wasted_rounds
        return (
            self._greedy_sweeps(problem, values, rounds) if rounds > self._wasted_rounds else values
        )

    def _greedy_sweeps(self, problem: Expectation, values: Floats, rounds: int) -> Floats:
        """Extra greedy Gauss-Seidel sweeps, for when policies improve a few states at a time.

        They raise some states before others, though, which can mislead the next greedy backup.
        """
        further, ends = values.copy(), problem.can_terminate
        for _ in range(rounds):
            problem.relax(further, self._gamma, 0)
        before, after = (
            self._criterion.bracket(v, problem.greedy_backup(v, self._gamma)[0], ends).width
            for v in (values, further)
        )
        self._wasted_rounds += (after > before) * rounds
        return values if after > before else further

    def _gauss_seidel(self, problem: Expectation, bracket: Bracket, sweeps: int) -> Floats:
        """One Gauss-Seidel round. Later rounds must converge faster, or the method is dropped."""
        left = problem.relax(values := bracket.values + bracket.low, self._gamma, sweeps)
        contracts = left * min(self._rounds, 3) <= _CONTRACTION
        self._rounds = self._rounds + 1 if contracts else _MAX_ROUNDS
        return values

    def _swept(
        self, chain: Chain, bracket: Bracket, goal: float, sweeps: int, even_if_slow: bool = False
    ) -> tuple[Bracket, bool]:
        """Plain sweeps of the policy. Returns a bracket, and whether they stopped as too slow."""
        goal = max(goal, bracket.resolution)
        cheap = len(bracket.values) <= SMALL_CHAIN or 0 < self._last_cost < 100 * chain.entries
        if cheap and not even_if_slow:
            return bracket, True
        for _ in range(sweeps):
            width, bracket = bracket.width, self._bracket(chain, bracket.values, bracket)[0]
            if bracket.width <= goal:
                break
            rate = min(bracket.width / max(width, 1e-300), 1)
            if not even_if_slow and rate**_SLOW_SWEEPS > goal / bracket.width:
                self._slow_sweeps += 1
                if self._slow_sweeps > _PATIENCE:
                    return bracket, True
        return bracket, False

    def _bracket(self, chain: Chain, values: Floats, last: Bracket) -> tuple[Bracket, Floats]:
        """Back up `values`, and return the bracket and the backup."""
        after, self._work = chain.backup(values, self._gamma), self._work + chain.entries
        return self._criterion.bracket(values, after, last.can_terminate), after

    def _equations(self, chain: Chain, bracket: Bracket) -> Equations | None:
        if (moves := chain.moves()) is None:
            return None
        if self._gamma == 1:  # where gains can differ by state, the equations have no solution
            from edp_gym.bellman.operators.graphs import has_one_class

            if bracket.can_terminate or not has_one_class(moves):
                return None
        return Equations(moves, self._gamma, None if bracket.can_terminate else 0, self._last_cost)

    def _solved(
        self, chain: Chain, equations: Equations, bracket: Bracket, goal: float, sweeps: int
    ) -> Bracket:
        """Refine by linear solves, and fall back on sweeps if the corrections do not help.

        A Krylov method lowers the residual's mean square, and its range may take longer to follow.
        """
        values, failures = bracket.values, 0
        bracket, after = self._bracket(chain, values, bracket)
        latest = bracket
        while bracket.width > bracket.resolution and failures <= _MAX_FAILURES:
            share = min(max(goal / latest.width / 5, _MIN_RESIDUAL_SHARE), 0.02)
            correction = equations.correction(after - values, share)
            self._last_cost, self._work = equations.last_cost, max(self._work, equations.work)
            if not np.abs(correction).max() < 1e300:
                break
            latest, after = self._bracket(chain, values := values + correction, bracket)
            if latest.width <= max(goal, latest.resolution):
                return latest
            if latest.width < bracket.width / 2:
                bracket = latest
            else:
                failures += 1
        return self._swept(chain, bracket, goal, sweeps, even_if_slow=True)[0]
