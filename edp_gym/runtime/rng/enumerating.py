"""The enumerating `rng`: running a step repeatedly visits every outcome of its draws."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import inlined, record, shared, typed
from edp_gym.runtime.rng.distributions import (
    BELOW,
    BINOMIAL,
    INTEGERS,
    LEAST_MASS,
    TAIL,
    TAIL_CUT,
    TAIL_FOLLOWED,
    TAIL_UNFADED,
    Distribution,
    count_at,
    ratio,
    support,
    tail_matters,
    wider_support,
)
from edp_gym.runtime.rng.inverse_transform import multiply_add, scrambled
from edp_gym.runtime.rng.lazy_uniform import LazyUniform, NotDiscreteError
from edp_gym.runtime.rng.methods import RngMethods, count_of, option_at

# Merges the equal options of `rng.choice`, so that resampling a long history has few outcomes. A
# tally lies in a pool of floats: a checksum of the options, the number of distinct ones, and then
# the first index and the total weight of each. The next choice on a path has its tally right after,
# so one whose checksum is still there is whole, and need not be made again.


POOL_SIZE = 2**19
# Up to so many options, without weights and with them, are taken as they are.
FEW_OPTIONS, FEW_WEIGHTED = 16, 256
_MIXER = 0x1E3779B97F4A7C15


@shared
def tally(pool: Floats, at: int, options: Any, weights: Any) -> int:
    """Make the tally at this place in the pool, and return the number of distinct options."""
    checksum = -1.0 - ((bits(options) ^ (bits(weights) >> 1)) & (2**52 - 1))
    if pool[at] != checksum:
        size = 64
        while size < 2 * len(options):
            size *= 2
        keys, places, count = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
        for k in range(len(options)):
            key = bits(option_at(options, k))
            slot = (_mixed(0, key) >> 20) & (size - 1)
            while places[slot] and keys[slot] != key:
                slot = (slot + 1) & (size - 1)
            if not places[slot]:
                count += 1
                keys[slot], places[slot] = key, at + 2 * count
                pool[at + 2 * count], pool[at + 2 * count + 1] = k, 0
            pool[places[slot] + 1] += _weight(weights, k)
        pool[at], pool[at + 1] = checksum, count
    return int(pool[at + 1])


@shared
def _mixed(state: int, word: int) -> int:
    x = multiply_add(state ^ word ^ (word >> 32), _MIXER, 1)
    return x ^ (x >> 29)


@overloaded
def _weight(weights: Any, k: int) -> float:
    return 1.0 if weights is None else float(weights[k])


typed(_weight)(
    lambda weights, k: (
        (lambda weights, k: 1.0) if str(weights) == "none" else (lambda weights, k: weights[k])
    )
)


@overloaded
def bits(value: Any) -> int:
    """An integer that is equal for equal values, and all but surely differs for others."""
    array = np.asarray(value)
    return hash((array.shape, repr(array.tolist()) if array.dtype == object else array.tobytes()))


@typed(bits)
def _bits_compiled(value: Any) -> Any:
    from numba import types

    from edp_gym.runtime.compiler import labels

    def of_items(value: Any) -> int:
        state = len(value)
        for k in range(len(value)):
            state = _mixed(state, bits(option_at(value, k)))
        return state

    if isinstance(value, types.Float):
        return lambda value: np.float64(value).view(np.int64)
    if isinstance(value, labels.LabelType):
        return lambda value: labels.word_of(value)
    if isinstance(value, types.Integer | types.Boolean):
        return lambda value: np.int64(value)
    return (lambda value: 0) if value == types.none else of_items


# The most draws in one step, and the most distinct draws logged. Both size the workspace.
_MAX_DEPTH, MAX_LOGGED_DRAWS = 4096, 256
# Columns of `nodes`: the draw, its current value and probability, the ends of its support, and
# the tail at which those were cut.
_SLOT, _KIND, _N, _P, _VALUE, _MASS, _LAST, _FIRST, _FIRST_MASS, _LAST_MASS, _AT = range(11)
# Entries of `position`: the current run, the current search, and all searches so far.
_DEPTH, _REPLAYED, _DRAWN, _WEIGHT, _TAIL, _CUT = range(6)
_LOGGED, _ABORTED, _RUNS, _NEGLIGIBLE, _PLAIN, _TRUNCATION, _WIDENED, _POOLED = range(6, 14)
# The kind of a node whose outcomes are in the tally at `_P`.
_TALLIED = -1
# A path this deep, and less likely than the tail, stops branching, so that a loop on a coin ends.
_PRUNE_DEPTH = 48
# A threshold this close to an end of a uniform's interval, relative to it, is a rounding error.
ROUNDING = 1e-15
# In Python, so many paths are replayed, and then only some, since it doubles the time.
_ALL_REPLAYED, _ONE_REPLAYED_IN = 4000, 17
Workspace = tuple[Floats, Floats, Floats, Floats, Floats]
UNLIKE_ITS_REPLAY = "the same draws give another outcome when they are replayed"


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
        tallies: the distinct options of the choices on the current path.
    """

    __slots__ = ("draw_log", "nodes", "position", "spans", "tallies")
    most_at_once = _MAX_DEPTH

    def __init__(
        self, draw_log: Floats, nodes: Floats, position: Floats, spans: Floats, tallies: Floats
    ) -> None:
        self.draw_log, self.nodes, self.position = draw_log, nodes, position
        self.spans, self.tallies = spans, tallies

    def begin(self) -> None:
        """Start on the first path of a new search."""
        position = self.position
        position[_TAIL], position[_CUT] = TAIL, 0
        self.rewind(0)

    def rewind(self, replayed: int) -> None:
        position = self.position
        position[_DEPTH], position[_DRAWN], position[_WEIGHT] = 0, 0, 1
        position[_REPLAYED], position[_POOLED] = replayed, 0

    def deepen(self, largest: float, mean: float) -> bool:
        """After a search, start it again with a smaller tail if the one that was cut may matter.

        Args:
            largest, mean: of the absolute rewards that it met.
        """
        position = self.position
        if not position[_CUT]:
            return False
        matters = tail_matters(position[_TAIL], largest, mean + position[_NEGLIGIBLE])
        again = matters and position[_TAIL] > LEAST_MASS and not position[_PLAIN]
        extent = TAIL_FOLLOWED if again else TAIL_UNFADED if matters else TAIL_CUT
        position[_TRUNCATION] = max(position[_TRUNCATION], extent)
        if again:
            position[_TAIL] = max(position[_TAIL] ** 2, LEAST_MASS)
            self.rewind(0)
        return bool(again)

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
        elif distribution.kind != _TALLIED:
            nodes[j, _MASS] *= ratio(distribution, nodes[j, _VALUE])
        nodes[j, _VALUE] += 1
        self.rewind(j + 1)
        return True

    def abort(self) -> None:
        """Abort the search, even if the user's code catches the error that says why."""
        self.position[_ABORTED] = 1

    def seed_for(self, method: str) -> int:
        self.abort()
        raise NotDiscreteError(f"it calls {method}, whose outcomes are not enumerated")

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

    def pick(self, options: Any, weights: Any, total: float) -> int:
        return _picked(self, options, weights, total)  # type: ignore[no-any-return]

    def pick_among_distinct(self, options: Any, weights: Any, total: float) -> int:
        nodes, position, pool = self.nodes, self.position, self.tallies
        j, at, slot = int(position[_DEPTH]), int(position[_POOLED]), self.next_slot()
        if j >= position[_REPLAYED]:
            if at + 2 * len(options) + 2 > POOL_SIZE:
                raise TooManyOutcomesError("it chooses among too many options")
            # Sampling takes the plain index, so that is the draw which is logged.
            plain = Distribution(INTEGERS, float(len(options)), 0.0)
            _expand(self.draw_log, nodes, position, slot, plain, 0.0, 0.0)
            if weights is not None:
                position[_LOGGED] = MAX_LOGGED_DRAWS
            nodes[j, _KIND], nodes[j, _P], nodes[j, _VALUE] = _TALLIED, at, 0
            nodes[j, _LAST] = tally(pool, at, options, weights) - 1
        entry = at + 2 + 2 * int(nodes[j, _VALUE])
        position[_DEPTH], position[_POOLED] = j + 1, at + 2 + 2 * pool[at + 1]
        position[_WEIGHT] *= pool[entry + 1] / (len(options) if weights is None else total)
        nodes[j, _FIRST] = pool[entry]
        return int(pool[entry])

    def below(self, slot: int, threshold: float) -> bool:
        """Whether the uniform of this slot is below `threshold`."""
        low, high = self.spans[slot, 0], self.spans[slot, 1]
        if threshold <= low * (1 + ROUNDING) or threshold >= high * (1 - ROUNDING):
            return bool(threshold > low * (1 + ROUNDING))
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


@inlined
def _merges(options: Any, weights: Any) -> bool:
    return len(options) > (FEW_OPTIONS if weights is None else FEW_WEIGHTED)


@inlined
def _plainly(rng: Any, options: Any, weights: Any, total: float) -> Any:
    if weights is None:
        return rng.integers(count_of(options))
    return rng.weighted_index(weights, total)


def _merging(rng: Any, options: Any, weights: Any, total: float) -> Any:
    if _merges(options, weights):
        return rng.pick_among_distinct(options, weights, total)
    return _plainly(rng, options, weights, total)


@overloaded
def _picked(rng: Any, options: Any, weights: Any, total: float) -> Any:
    return (_merging if np.ndim(options) else _plainly)(rng, options, weights, total)


@typed(_picked)
def _picked_compiled(rng: Any, options: Any, weights: Any, total: Any) -> Any:
    from numba import types

    short = isinstance(options, types.BaseTuple) and len(options) <= FEW_OPTIONS
    return _plainly if short or isinstance(options, types.Integer | types.RangeType) else _merging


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
    tail, plain = position[_TAIL], position[_PLAIN]
    if (nodes[j, _SLOT], nodes[j, _KIND], nodes[j, _N], nodes[j, _P]) != key or nodes[
        j, _AT
    ] != tail:
        nodes[j, _SLOT], nodes[j, _KIND], nodes[j, _N], nodes[j, _P] = key
        nodes[j, _AT] = tail
        if not plain and (distribution.kind == BINOMIAL or tail < TAIL):
            position[_WIDENED] = 1
        if distribution.kind != BELOW:
            ends = support(distribution) if plain else wider_support(distribution, tail)
            nodes[j, _FIRST], nodes[j, _LAST], nodes[j, _FIRST_MASS] = ends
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
    elif distribution.kind > INTEGERS and (plain or distribution.kind != BINOMIAL):
        position[_CUT] = 1
    nodes[j, _VALUE], nodes[j, _MASS] = nodes[j, _FIRST], nodes[j, _FIRST_MASS]
    if j >= _PRUNE_DEPTH and position[_WEIGHT] < tail / 10:
        u, position[_CUT] = scrambled(0.0, j), 1
        value = 1.0 * (u >= below) if distribution.kind == BELOW else count_at(distribution, u)
        nodes[j, _SLOT], nodes[j, _VALUE], nodes[j, _LAST], nodes[j, _MASS] = -1, value, value, 1
        position[_LOGGED] = MAX_LOGGED_DRAWS


def workspace(scale: float = 0.0, plain: bool = False) -> Workspace:
    """The arguments of a new `EnumeratingRng`.

    Args:
        scale: the size of a typical reward. A tail that is negligible beside it is not followed.
        plain: cut every distribution at `TAIL`, as sampling does.
    """
    shapes = (MAX_LOGGED_DRAWS, 4), (_MAX_DEPTH, 11), (16,), (_MAX_DEPTH, 2), (POOL_SIZE,)
    draw_log, nodes, position, spans, tallies = map(np.zeros, shapes)
    position[_NEGLIGIBLE], position[_PLAIN] = scale, plain
    return draw_log, nodes, position, spans, tallies


def truncation(position: Floats) -> int:
    """From `NO_TAIL` to `TAIL_UNFADED`, over all the searches of the rng with this `position`."""
    return int(position[_TRUNCATION])


def widened(position: Floats) -> bool:
    """Whether any of them may have gone beyond what a plain one would."""
    return bool(position[_WIDENED])


def replay(rng: EnumeratingRng) -> "Replay | None":
    """The draws of the path just run, unless its turn to be checked has not come."""
    rng.position[_RUNS] = runs = rng.position[_RUNS] + 1
    if rng.position[_ABORTED] or (runs > _ALL_REPLAYED and runs % _ONE_REPLAYED_IN):
        return None
    nodes = rng.nodes[: depth(rng)]
    if depth(rng) > _PRUNE_DEPTH and (nodes[:, _SLOT] < 0).any():
        return None
    rows = [row for row in nodes.tolist() if row[_KIND] != BELOW]
    values = [row[_FIRST if row[_KIND] == _TALLIED else _VALUE] for row in rows]
    return Replay(values, rng.spans[: int(rng.position[_DRAWN])].tolist())


class Replay(RngMethods):
    """The draws of one path as plain numbers. Each uniform is the middle of its interval."""

    most_at_once = _MAX_DEPTH

    def __init__(self, values: list[float], spans: list[list[float]]) -> None:
        self._values, self._spans = iter(values), iter(spans)

    def random(self) -> float:
        low, high = next(self._spans, (0, 1))
        return (low + high) / 2

    def draw(self, distribution: Distribution) -> float:
        next(self._spans, None)
        return next(self._values, 0.0)

    def pick(self, options: Any, weights: Any, total: float) -> int:
        merged = np.ndim(options) and _merges(options, weights)
        return super().pick(options, None if merged else weights, total)


def forget(rng: EnumeratingRng) -> None:
    """Begin a search with an empty log."""
    rng.nodes[:, _SLOT], rng.position[_LOGGED] = -1, 0
    rng.begin()


def search_summary(rng: EnumeratingRng) -> tuple[int, bool, Floats | None]:
    """The draws of the last path, whether a tail was cut, and the masses if it was of one count."""
    node, position, masses = rng.nodes[0], rng.position, None
    if depth(rng) == 1 and node[_KIND] >= INTEGERS and node[_LAST] - node[_FIRST] < POOL_SIZE:
        steps = np.arange(node[_FIRST], node[_LAST])
        ratios = ratio(Distribution(int(node[_KIND]), node[_N], node[_P]), steps)  # type: ignore[arg-type]
        masses = np.cumprod(np.append(node[_FIRST_MASS], np.broadcast_to(ratios, steps.shape)))
    return int(position[_DRAWN]), bool(position[_CUT]), masses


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
