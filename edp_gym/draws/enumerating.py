"""The enumerating `rng`: running a step repeatedly visits every outcome of its draws."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.compiler.records import record, shared
from edp_gym.draws.distributions import BELOW, INTEGERS, Distribution, count_at, ratio, support
from edp_gym.draws.inverse_transform import scrambled
from edp_gym.draws.lazy_uniform import LazyUniform, NotDiscreteError
from edp_gym.draws.methods import RngMethods

# The most draws in one step, and the most distinct draws logged. Both size the workspace.
_MAX_DEPTH, MAX_LOGGED_DRAWS = 4096, 256
# Columns of `nodes`: the draw, its current value and probability, and the ends of its support.
_SLOT, _KIND, _N, _P, _VALUE, _MASS, _LAST, _FIRST, _FIRST_MASS, _LAST_MASS = range(10)
# Entries of `position`.
_DEPTH, _REPLAYED, _DRAWN, _WEIGHT, _LOGGED, _ABORTED = range(6)
# A path this deep and this unlikely stops branching: a tiny bias, but a loop on a coin terminates.
_PRUNE_DEPTH, _PRUNE_WEIGHT = 48, 1e-15
# A threshold this close to an end of a uniform's interval, relative to it, is a rounding error.
_ROUNDING = 1e-15


class TooManyOutcomesError(NotDiscreteError):
    """The draws have too many outcomes to enumerate."""


@record
class EnumeratingRng(RngMethods):
    """An rng that enumerates the outcomes of a step's draws by depth-first search.

    Each run replays the last one up to a node of the probability tree, and takes its next branch.

    Attributes:
        draw_log: the distinct (slot, kind, n, p) met in all searches, while they are few.
        nodes: a row for each node on the current path.
        position: how far the current run has come.
        spans: the interval that each uniform is so far known to lie in.
    """

    __slots__ = ("draw_log", "nodes", "position", "spans")

    def __init__(self, draw_log: Floats, nodes: Floats, position: Floats, spans: Floats) -> None:
        self.draw_log, self.nodes, self.position, self.spans = draw_log, nodes, position, spans

    def begin(self) -> None:
        """Start on the first path of a new search."""
        position = self.position
        position[_DEPTH], position[_REPLAYED], position[_DRAWN], position[_WEIGHT] = 0, 0, 0, 1

    def weight(self) -> float:
        """The probability of the path just run."""
        return float(self.position[_WEIGHT])

    def advance(self) -> bool:
        """Backtrack to the next path, and return whether there is one."""
        if self.position[_ABORTED]:
            raise NotDiscreteError("a draw is not discrete")
        nodes, j = self.nodes, int(self.position[_DEPTH]) - 1
        while j >= 0 and nodes[j, _VALUE] >= nodes[j, _LAST]:
            j -= 1
        if j < 0:
            return False
        distribution = Distribution(int(nodes[j, _KIND]), nodes[j, _N], nodes[j, _P])
        if distribution.kind == BELOW:
            nodes[j, _MASS] = nodes[j, _LAST_MASS]
        else:
            nodes[j, _MASS] *= ratio(distribution, nodes[j, _VALUE])
        nodes[j, _VALUE] += 1
        self.begin()
        self.position[_REPLAYED] = j + 1
        return True

    def abort(self) -> None:
        """Abort the search, even if the user's code catches the error that says why."""
        self.position[_ABORTED] = 1

    def next_slot(self) -> int:
        slot = int(self.position[_DRAWN])
        if slot == _MAX_DEPTH:
            raise TooManyOutcomesError("one step makes thousands of draws")
        self.position[_DRAWN] = slot + 1
        return slot

    def random(self) -> Any:
        slot = self.next_slot()
        self.spans[slot, 0], self.spans[slot, 1] = 0, 1
        return LazyUniform(0.0, self, 1.0, slot)

    def draw(self, distribution: Distribution) -> float:
        if distribution.kind < INTEGERS:
            self.abort()
            raise NotDiscreteError("it draws from a continuous distribution")
        return self.branch(self.next_slot(), distribution, 0.0, 0.0)

    def below(self, slot: int, threshold: float) -> bool:
        """Whether the uniform of this slot is below `threshold`."""
        low, high = self.spans[slot, 0], self.spans[slot, 1]
        if threshold <= low * (1 + _ROUNDING) or threshold >= high * (1 - _ROUNDING):
            return bool(threshold > low * (1 + _ROUNDING))
        probabilities = (threshold - low) / (high - low), (high - threshold) / (high - low)
        above = self.branch(
            slot, Distribution(BELOW, threshold, 0.0), probabilities[0], probabilities[1]
        )
        self.spans[slot, 0 if above else 1] = threshold
        return not above

    def branch(self, slot: int, distribution: Distribution, below: float, above: float) -> float:
        nodes, position, j = self.nodes, self.position, int(self.position[_DEPTH])
        if j >= position[_REPLAYED]:
            _expand(self.draw_log, nodes, position, slot, distribution, below, above)
        position[_DEPTH] = j + 1
        position[_WEIGHT] *= nodes[j, _MASS]
        return float(nodes[j, _VALUE])


@shared
def _expand(
    draw_log: Floats,
    nodes: Floats,
    position: Floats,
    slot: int,
    distribution: Distribution,
    below: float,
    above: float,
) -> None:
    """Set up a node that no earlier run of this search has reached."""
    j, key = (
        int(position[_DEPTH]),
        (float(slot), float(distribution.kind), distribution.n, distribution.p),
    )
    if j == _MAX_DEPTH:
        raise TooManyOutcomesError("one step makes thousands of comparisons")
    if (nodes[j, _SLOT], nodes[j, _KIND], nodes[j, _N], nodes[j, _P]) != key:
        nodes[j, _SLOT], nodes[j, _KIND], nodes[j, _N], nodes[j, _P] = key
        if distribution.kind != BELOW:
            nodes[j, _FIRST], nodes[j, _LAST], nodes[j, _FIRST_MASS] = support(distribution)
        k, count = 0, int(position[_LOGGED])
        if count < MAX_LOGGED_DRAWS:
            while (
                k < count
                and (draw_log[k, 0], draw_log[k, 1], draw_log[k, 2], draw_log[k, 3]) != key
            ):
                k += 1
            draw_log[k, 0], draw_log[k, 1], draw_log[k, 2], draw_log[k, 3] = key
            position[_LOGGED] = max(count, k + 1)
    if distribution.kind == BELOW:
        nodes[j, _FIRST], nodes[j, _LAST] = 0, 1
        nodes[j, _FIRST_MASS], nodes[j, _LAST_MASS] = below, above
    nodes[j, _VALUE], nodes[j, _MASS] = nodes[j, _FIRST], nodes[j, _FIRST_MASS]
    if j >= _PRUNE_DEPTH and position[_WEIGHT] < _PRUNE_WEIGHT:
        u = scrambled(0.0, j)
        value = 1.0 * (u >= below) if distribution.kind == BELOW else count_at(distribution, u)
        nodes[j, _SLOT], nodes[j, _VALUE], nodes[j, _LAST], nodes[j, _MASS] = -1, value, value, 1
        position[_LOGGED] = MAX_LOGGED_DRAWS


def workspace() -> tuple[Floats, Floats, Floats, Floats]:
    """The arguments of a new `EnumeratingRng`."""
    shapes = (MAX_LOGGED_DRAWS, 4), (_MAX_DEPTH, 10), (16,), (_MAX_DEPTH, 2)
    draw_log, nodes, position, spans = map(np.zeros, shapes)
    return draw_log, nodes, position, spans


def depth(rng: EnumeratingRng) -> int:
    """The number of nodes on the path that was run last."""
    return int(rng.position[_DEPTH])


def logged_draws(rng: EnumeratingRng) -> list[tuple[int, Distribution]] | None:
    """Every (slot, distribution) drawn in any search, or None if they overflowed the log."""
    count = int(rng.position[_LOGGED])
    rows = rng.draw_log[:count].tolist()
    return (
        None
        if count == MAX_LOGGED_DRAWS
        else [(int(s), Distribution(int(k), n, p)) for s, k, n, p in rows]
    )
