"""One part's transitions, rewards and uses, by state and action."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.operators.matrix import MatrixExpectation, WithDeadEnds
from edp_gym.errors import MinusInfinityError, ModelError, TooManyStatesError, unknown
from edp_gym.models.problems import lookup
from edp_gym.models.problems.model import ProblemModel
from edp_gym.models.problems.outcomes import metrics_of
from edp_gym.models.problems.problem import Problem
from edp_gym.models.problems.reachable import initial_distribution
from edp_gym.models.simulation.metrics import not_a_metric, numeric
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.runtime.rng.distributions import NO_TAIL
from edp_gym.runtime.rng.enumerating import EnumeratingRng, truncation, workspace
from edp_gym.runtime.rng.inverse_transform import RecordingRng
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

# Up to so many outcomes in all, plain Python is done before a `ProblemModel` has been set up.
_FEW_PATHS = 400
_MOST_PAIRS = 2_000_000
_UNIFORMS = 1e-9, 0.37, 1 - 1e-9  # at which a larger part's uses are held to their means


class PartTable(NamedTuple):
    """Over the states that can be reached, whose sorted `codes` are as in a `CodedNumbering`.

    Attributes:
        rewards, uses: (S, A), with −∞ for an infeasible action, and (S, A, limits).
        pairs, following, weights: the transitions that go on, from the pair state · A + action.
        cut: whether a draw's far tail was left out.
    """

    codes: Ints
    start: Floats
    rewards: Floats
    uses: Floats
    pairs: Ints
    following: Ints
    weights: Floats
    final_rewards: Floats
    cut: bool = False


def table_of(part: Problem, names: list[str]) -> PartTable:
    """`names` are those of the limits."""
    first, reader = initial_distribution(part), _UseReader(part, names)
    try:
        if first and first.draws:
            raise NotDiscreteError("its start draws from a continuous distribution")
        table = _in_python(part, first, reader) or _from_model(part, reader)
    except (NotDiscreteError, TooManyStatesError) as reason:
        cause = "it has too many states" if isinstance(reason, ModelError) else reason
        raise ModelError(
            f"It cannot be enumerated, since {cause}. A part needs few states, and discrete draws."
        ) from None
    for name in set(names) - reader.reported.keys():
        raise ModelError(
            f"It does not report the limit {name!r}. {unknown('metric', name, reader.reported)} "
            f"End the result of step with a dict such as {{{name!r}: 0}}."
        )
    return table


class _UseReader:
    """Takes a step in Python, and gives its uses too."""

    def __init__(self, part: Problem, names: list[str]) -> None:
        self._part, self.names, self.reported = part, names, dict[str, float]()

    def __call__(self, state: Any, action: Any, rng: Any) -> tuple[Any, list[float]]:
        part, metrics = self._part, dict[Any, Any]()

        def finish(outcome: Any) -> Any:
            metrics.update(metrics_of(outcome))
            return part.finish(outcome)

        outcome, numbers = part.transition(part.step, state, action, rng, finish), numeric(metrics)
        self.reported |= numbers
        uses = [numbers.get(name, np.nan if name in metrics else 0.0) for name in self.names]
        for name, use in zip(self.names, uses, strict=True):
            if not abs(use) < np.inf:
                raise not_a_metric(
                    name, metrics.get(name, use), f"from {part.pair_name(state, action)}"
                )
        return outcome, uses

    def require_same(self, uses: Any, others: Any, state: Any, action: Any) -> None:
        for name, use, other in zip(self.names, uses, others, strict=True):
            if abs(use - other) > 1e-11 * max(abs(use), abs(other)):
                raise ModelError(
                    f"Its use of {name!r} is random, from {self._part.pair_name(state, action)}. A "
                    "limit is kept on every path, so a use must follow from the state and the "
                    "action. Report the most that the step may use."
                )


def _in_python(part: Problem, first: Any, read: _UseReader) -> PartTable | None:
    """None if the outcomes are many, or have a tail."""
    states, actions = part.packed_states, part.actions
    if np.prod(actions.high - actions.low + 1) * (1 if first else part.states.size) > _FEW_PATHS:
        return None
    moves, rng = Numbering(actions.space()).all_rows, EnumeratingRng(*workspace(plain=True))
    starts = (
        range(int(part.states.size))
        if not first
        else map(states.encode, map(states.read, first.rows))
    )
    codes = [int(code) for code in starts]
    start, met = first.probabilities if first else np.full(len(codes), 1 / len(codes)), set(codes)
    paths, uses = [], dict[tuple[int, int], list[float]]()
    for index, code in enumerate(codes):
        state = states.decode(code)
        if not len(allowed := np.flatnonzero(part.allowed_at(state, moves))):
            raise part.stuck(np.array(state))
        for choice in allowed.tolist():
            action, going = part.packed_actions.read(moves[choice]), True
            rng.begin()
            while going:
                (flat, reward, terminated, _), used = read(state, action, rng)
                read.require_same(used, uses.setdefault((index, choice), used), state, action)
                reached = -1 if terminated else int(states.encode(flat))
                paths.append((index, choice, reached, rng.weight(), reward))
                if len(paths) > _FEW_PATHS or truncation(rng.position) != NO_TAIL:
                    return None
                if not terminated and reached not in met:
                    met.add(reached)
                    codes.append(reached)
                going = rng.advance()
    ordered, places = np.sort(codes), np.argsort(np.argsort(codes))
    sources, choices, reached_codes, weights, paid = map(np.array, zip(*paths, strict=True))
    pairs, shape = places[sources] * len(moves) + choices, (len(codes), len(moves))
    weights = weights / np.bincount(pairs, weights)[pairs]
    rewards, table_of_uses = np.full(shape, -np.inf), np.zeros((*shape, len(read.names)))
    rewards.flat[pairs] = np.bincount(pairs, weights * paid)[pairs]
    for (index, choice), used in uses.items():
        table_of_uses[places[index], choice] = used
    goes_on, pays = reached_codes >= 0, part.final_reward
    finals = [
        part.at_state("final_reward", pays, states.decode(code))[0] if pays else 0
        for code in ordered.tolist()
    ]
    return PartTable(
        ordered,
        np.bincount(places[: len(start)], start, len(codes)).astype(float),
        rewards,
        table_of_uses,
        pairs[goes_on],
        ordered.searchsorted(reached_codes[goes_on]),
        weights[goes_on],
        np.array(finals, float),
    )


def _from_model(part: Problem, read: _UseReader) -> PartTable:
    model = ProblemModel(part, int(_MOST_PAIRS // part.actions.size), one_off=True)
    model.require_actions()
    if model.exact_work == np.inf:
        raise NotDiscreteError(model.why_not_exact)
    if isinstance(table := model.expectation(), WithDeadEnds):
        raise MinusInfinityError("It has a reward of -inf. Rule that action out with feasible.")
    if not isinstance(table, MatrixExpectation):
        raise NotDiscreteError("its transitions are too many")
    means = np.stack([model.metric_means(name) for name in read.names], axis=-1)
    uses, rows, moves = np.zeros(means.shape), model.states.all_rows, model.actions.all_rows
    for state, action in np.argwhere(model.feasible).tolist():
        for u in _UNIFORMS:
            _, used = read(rows[state], moves[action], RecordingRng(itertools.repeat(u).__next__))
            read.require_same(used, means[state, action], rows[state], moves[action])
        uses[state, action] = used  # a mean has rounding errors
    entries, finals = table.matrix().tocoo(), model.final_rewards
    return PartTable(
        lookup.codes_of(model._known),
        model.start,
        table.rewards,
        uses,
        entries.row.astype(np.int64),
        entries.col.astype(np.int64),
        entries.data,
        np.zeros(model.n_states) if finals is None else finals,
        model.truncation != NO_TAIL,
    )
