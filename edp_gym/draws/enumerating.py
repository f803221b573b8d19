"""The `rng` for enumerating: run a step again and again, and it takes every path of draws."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.compiler.records import record, shared
from edp_gym.draws.distributions import BELOW, INTEGERS, Distribution, count_at, ratio, support
from edp_gym.draws.inverse_transform import scrambled
from edp_gym.draws.lazy_uniform import LazyUniform, NotDiscreteError
from edp_gym.draws.methods import RngMethods

_DEEPEST, MOST_ASKED = 4096, 256
# Columns of `forks`: the question, the outcome now and its chance, and the other outcomes.
_SLOT, _KIND, _N, _P, _VALUE, _MASS, _LAST, _FIRST, _FIRST_MASS, _LAST_MASS = range(10)
# Entries of `place`.
_DEPTH, _REPEATED, _DRAWN, _WEIGHT, _ASKED, _SPOILT = range(6)
# A path this deep and this unlikely forks no more, so that a loop on a coin comes to an end.
_DEEP, _UNLIKELY = 48, 1e-15
# A cut this close to an end of a uniform's interval, relative to it, is a rounding error.
_SLIVER = 1e-15


class TooManyPathsError(NotDiscreteError):
    pass


@record
class EnumeratingRng(RngMethods):
    """A depth-first search. Each run repeats the last one up to a fork, and goes on otherwise.

    Attributes:
        asked: the distinct (slot, kind, n, p) met in all searches, while they are few.
        forks: a row for each fork of the present path.
        place: how far the present run has come.
        spans: the interval that each uniform is so far known to lie in.
    """

    __slots__ = ("asked", "forks", "place", "spans")

    def __init__(self, asked: Floats, forks: Floats, place: Floats, spans: Floats) -> None:
        self.asked, self.forks, self.place, self.spans = asked, forks, place, spans

    def begin(self) -> None:
        """Start on the first path of a new search."""
        place = self.place
        place[_DEPTH], place[_REPEATED], place[_DRAWN], place[_WEIGHT] = 0, 0, 0, 1

    def weight(self) -> float:
        """The probability of the path just run."""
        return float(self.place[_WEIGHT])

    def advance(self) -> bool:
        """Get ready for the next path, if there is one."""
        if self.place[_SPOILT]:
            raise NotDiscreteError("a draw is not discrete")
        forks, j = self.forks, int(self.place[_DEPTH]) - 1
        while j >= 0 and forks[j, _VALUE] >= forks[j, _LAST]:
            j -= 1
        if j < 0:
            return False
        distribution = Distribution(int(forks[j, _KIND]), forks[j, _N], forks[j, _P])
        if distribution.kind == BELOW:
            forks[j, _MASS] = forks[j, _LAST_MASS]
        else:
            forks[j, _MASS] *= ratio(distribution, forks[j, _VALUE])
        forks[j, _VALUE] += 1
        self.begin()
        self.place[_REPEATED] = j + 1
        return True

    def spoil(self) -> None:
        """End the search, even if the user's code catches the error that says why."""
        self.place[_SPOILT] = 1

    def next_slot(self) -> int:
        slot = int(self.place[_DRAWN])
        if slot == _DEEPEST:
            raise TooManyPathsError("one step makes thousands of draws")
        self.place[_DRAWN] = slot + 1
        return slot

    def random(self) -> Any:
        slot = self.next_slot()
        self.spans[slot, 0], self.spans[slot, 1] = 0, 1
        return LazyUniform(0.0, self, 1.0, slot)

    def draw(self, distribution: Distribution) -> float:
        if distribution.kind < INTEGERS:
            self.spoil()
            raise NotDiscreteError("it draws from a continuous distribution")
        return self.fork(self.next_slot(), distribution, 0.0, 0.0)

    def below(self, slot: int, cut: float) -> bool:
        """Whether the uniform of this slot is below `cut`."""
        low, high = self.spans[slot, 0], self.spans[slot, 1]
        if cut <= low * (1 + _SLIVER) or cut >= high * (1 - _SLIVER):
            return bool(cut > low * (1 + _SLIVER))
        chances = (cut - low) / (high - low), (high - cut) / (high - low)
        above = self.fork(slot, Distribution(BELOW, cut, 0.0), chances[0], chances[1])
        self.spans[slot, 0 if above else 1] = cut
        return not above

    def fork(self, slot: int, distribution: Distribution, below: float, above: float) -> float:
        forks, place, j = self.forks, self.place, int(self.place[_DEPTH])
        if j >= place[_REPEATED]:
            _open(self.asked, forks, place, slot, distribution, below, above)
        place[_DEPTH] = j + 1
        place[_WEIGHT] *= forks[j, _MASS]
        return float(forks[j, _VALUE])


@shared
def _open(
    asked: Floats,
    forks: Floats,
    place: Floats,
    slot: int,
    distribution: Distribution,
    below: float,
    above: float,
) -> None:
    """Set up a fork that no earlier run of this search has reached."""
    j, question = (
        int(place[_DEPTH]),
        (float(slot), float(distribution.kind), distribution.n, distribution.p),
    )
    if j == _DEEPEST:
        raise TooManyPathsError("one step makes thousands of comparisons")
    if (forks[j, _SLOT], forks[j, _KIND], forks[j, _N], forks[j, _P]) != question:
        forks[j, _SLOT], forks[j, _KIND], forks[j, _N], forks[j, _P] = question
        if distribution.kind != BELOW:
            forks[j, _FIRST], forks[j, _LAST], forks[j, _FIRST_MASS] = support(distribution)
        k, count = 0, int(place[_ASKED])
        if count < MOST_ASKED:
            while k < count and (asked[k, 0], asked[k, 1], asked[k, 2], asked[k, 3]) != question:
                k += 1
            asked[k, 0], asked[k, 1], asked[k, 2], asked[k, 3] = question
            place[_ASKED] = max(count, k + 1)
    if distribution.kind == BELOW:
        forks[j, _FIRST], forks[j, _LAST] = 0, 1
        forks[j, _FIRST_MASS], forks[j, _LAST_MASS] = below, above
    forks[j, _VALUE], forks[j, _MASS] = forks[j, _FIRST], forks[j, _FIRST_MASS]
    if j >= _DEEP and place[_WEIGHT] < _UNLIKELY:
        u = scrambled(0.0, j)
        value = 1.0 * (u >= below) if distribution.kind == BELOW else count_at(distribution, u)
        forks[j, _SLOT], forks[j, _VALUE], forks[j, _LAST], forks[j, _MASS] = -1, value, value, 1
        place[_ASKED] = MOST_ASKED


def workspace() -> tuple[Floats, Floats, Floats, Floats]:
    """The arguments of a new `EnumeratingRng`."""
    shapes = (MOST_ASKED, 4), (_DEEPEST, 10), (16,), (_DEEPEST, 2)
    asked, forks, place, spans = map(np.zeros, shapes)
    return asked, forks, place, spans


def depth(paths: EnumeratingRng) -> int:
    """The forks of the path that was run last."""
    return int(paths.place[_DEPTH])


def questions(paths: EnumeratingRng) -> list[tuple[int, Distribution]] | None:
    """Every (slot, distribution) that any search has met, unless they were too many to list."""
    count = int(paths.place[_ASKED])
    rows = paths.asked[:count].tolist()
    return (
        None
        if count == MOST_ASKED
        else [(int(s), Distribution(int(k), n, p)) for s, k, n, p in rows]
    )
