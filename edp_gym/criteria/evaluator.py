"""Draws values towards a policy's, by the method that the chain and the progress so far call for.

Plain sweeps come first, since nothing beats them on a chain that mixes well. If they are slow, the
equations are solved. A maximising solver first tries sweeps in place, which suit a chain that flows
towards a goal.
"""

import math

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.criteria.bracket import Bracket
from edp_gym.criteria.criterion import Bracketed
from edp_gym.operators.equations import Equations
from edp_gym.operators.expectation import SMALL_CHAIN, Chain, Expectation

# Plain sweeps are slow if so many more would be needed. So many corrections may fail to help.
_SLOW, _SETBACKS = 60, 2
# One correction aims no lower than this share of the residual, near which Krylov methods stall.
_FINEST = 1e-7
# In the entries of a sweep: the interpreter's own time for setting up equations, however small.
_OVERHEAD = 50_000
# A round in place has so many sweeps of its policy, which should bring their moves down to this.
_SWEEPS, _SETTLING, _MOST_ROUNDS = 20, 0.4, 40


class Evaluator:
    """It serves one solver, and remembers what worked for that solver's earlier policies."""

    def __init__(self, criterion: Bracketed) -> None:
        self._criterion, self._gamma = criterion, criterion.gamma
        self._paid, self._work, self._width, self._rounds = 0.0, 0.0, math.inf, 0
        self._rebuffs = 0

    @classmethod
    def of(cls, criterion: Bracketed, problem: Expectation) -> "Evaluator":
        memory = problem.for_one_solver().memory
        return memory.setdefault(criterion.gamma, cls(criterion))  # type: ignore[no-any-return]

    def narrowed(self, chain: Chain, found: Bracket, goal: float, sweeps: int) -> Bracket:
        """A bracket whose width is about `goal`, or as near as so many sweeps come."""
        found, slow = self._swept(chain, found, goal, sweeps)
        if slow and (equations := self._equations(chain, found)):
            return self._solved(chain, equations, found, goal, sweeps)
        return self._swept(chain, found, goal, sweeps, patient=True)[0] if slow else found

    def raised(self, problem: Expectation, chain: Chain, greedy: Bracket, goal: float) -> Floats:
        """Discounted values nearer to v*, from a greedy backup and its chain."""
        crawling, self._width, self._work = greedy.width > self._width / 4, greedy.width, 0.0
        found, slow = self._swept(chain, greedy, goal, _SWEEPS)
        tiny = problem.relax_work + _SWEEPS * chain.entries < _OVERHEAD
        if slow and (tiny or self._rounds) and self._rounds < _MOST_ROUNDS:
            return self._in_place(
                problem, found, _SWEEPS + min(_OVERHEAD // (chain.entries + 1), 300) * tiny
            )
        if slow and (equations := self._equations(chain, found)):
            each = problem.relax_work + _SWEEPS * chain.entries
            if not self._rounds and 4 * each < min(equations.price, 500 * chain.entries):
                return self._in_place(problem, found, _SWEEPS)
            found = self._solved(chain, equations, found, goal, _SWEEPS)
        elif slow:
            found, _ = self._swept(chain, found, goal, _SWEEPS, patient=True)
        # Each is below its own backup, so the iterates rise, and converge even if a solve fails.
        values = np.maximum(found.values + found.low, greedy.values + greedy.low)
        rounds = crawling * int(min(self._work / problem.relax_work / 2, _MOST_ROUNDS))
        return self._looking_further(problem, values, rounds) if rounds > self._rebuffs else values

    def _looking_further(self, problem: Expectation, values: Floats, rounds: int) -> Floats:
        """Where policies improve a few states at a time, sweeps in place carry that further.

        They raise some states before others, though, which can mislead the next greedy backup.
        """
        further, ends = values.copy(), problem.can_terminate
        for _ in range(rounds):
            problem.relax(further, self._gamma, 0)
        before, after = (
            self._criterion.bracket(v, problem.greedy_backup(v, self._gamma)[0], ends).width
            for v in (values, further)
        )
        self._rebuffs += (after > before) * rounds
        return values if after > before else further

    def _in_place(self, problem: Expectation, found: Bracket, sweeps: int) -> Floats:
        """The first round says little of those to come, and the next are held to more and more."""
        left = problem.relax(values := found.values + found.low, self._gamma, sweeps)
        settles = left * min(self._rounds, 3) <= _SETTLING
        self._rounds = self._rounds + 1 if settles else _MOST_ROUNDS
        return values

    def _swept(
        self, chain: Chain, found: Bracket, goal: float, sweeps: int, patient: bool = False
    ) -> tuple[Bracket, bool]:
        """The second result says that sweeps were given up as slow."""
        goal = max(goal, found.resolution)
        cheap = len(found.values) <= SMALL_CHAIN or 0 < self._paid < 100 * chain.entries
        if cheap and not patient:
            return found, True
        for _ in range(sweeps):
            width, found = found.width, self._bracket(chain, found.values, found)[0]
            if found.width <= goal:
                break
            if (
                not patient
                and min(found.width / max(width, 1e-300), 1) ** _SLOW > goal / found.width
            ):
                return found, True
        return found, False

    def _bracket(self, chain: Chain, values: Floats, last: Bracket) -> tuple[Bracket, Floats]:
        """With the backup itself."""
        after, self._work = chain.backup(values, self._gamma), self._work + chain.entries
        return self._criterion.bracket(values, after, last.can_terminate), after

    def _equations(self, chain: Chain, found: Bracket) -> Equations | None:
        if (moves := chain.moves()) is None:
            return None
        if self._gamma == 1:  # where gains can differ by state, the equations have no solution
            from edp_gym.operators.graphs import has_one_class

            if found.can_terminate or not has_one_class(moves):
                return None
        return Equations(moves, self._gamma, None if found.can_terminate else 0, self._paid)

    def _solved(
        self, chain: Chain, equations: Equations, found: Bracket, goal: float, sweeps: int
    ) -> Bracket:
        """Corrections that do not help give way to sweeps.

        A Krylov method lowers the residual's mean square, and its range may take longer to follow.
        """
        values, setbacks = found.values, 0
        found, after = self._bracket(chain, values, found)
        latest = found
        while found.width > found.resolution and setbacks <= _SETBACKS:
            share = min(max(goal / latest.width / 5, _FINEST), 0.02)
            correction = equations.correction(after - values, share)
            self._paid, self._work = equations.paid, max(self._work, equations.work)
            if not np.abs(correction).max() < 1e300:
                break
            latest, after = self._bracket(chain, values := values + correction, found)
            if latest.width <= max(goal, latest.resolution):
                return latest
            if latest.width < found.width / 2:
                found = latest
            else:
                setbacks += 1
        return self._swept(chain, found, goal, sweeps, patient=True)[0]
