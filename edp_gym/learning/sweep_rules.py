"""The update rule with which each criterion applies sampled backups."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.bellman.criteria.average import Average
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.criteria.total import Total
from edp_gym.bellman.operators.expectation import PairTable
from edp_gym.errors import ModelError, warn
from edp_gym.learning.overestimation import warn_unless_earned
from edp_gym.models.model import Model
from edp_gym.models.noise import Noise

# Zero-reward state-action pairs are watched for this many draws, and in an end component for ever.
# More draws would find rarer transitions, at the cost of more simulation.
_WATCHED = 1000


class ZeroRewardComponents:
    """An empirical Bellman operator that collapses the zero-reward end components seen so far.

    A move within one passes a value on whole. So plain sweeps would keep the highest noisy value
    for ever, and their policy would cycle to collect it. Here a component is worth its best exit,
    or 0, and the policy heads for that exit.

    Attributes:
        free: the pairs that have always paid 0, and never terminated.
        edges: what they have led to, as pair · S + next state.
        draws, exits, ways: by state, the draws so far and its best exit's value and action.
    """

    _saved = ("free", "edges", "draws", "exits", "ways")
    _route: tuple[Bools, Ints] | None  # the exits last chosen, and the actions that lead there

    def __init__(self, model: Model) -> None:
        self.model, self.free = model, np.ones(model.feasible.shape, bool)
        self.edges = np.zeros(0, np.int64)
        self.draws, self.exits = np.zeros((2, model.n_states))
        self.ways = np.zeros(model.n_states, np.int64)
        self._find_components()

    def greedy_backup(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None = None
    ) -> tuple[Floats, Ints]:
        chosen = np.arange(len(values)) if states is None else states
        self._watch(chosen, noise)
        if not len(self._members):
            return self.model.greedy_backup(values, noise, gamma, states)
        q = self.model.action_values(values, noise, gamma, states)
        q[self._inside[chosen]] = -np.inf
        best, ways = q.max(axis=1), q.argmax(axis=1)
        unmet = np.isneginf(best) & (self._components.labels[chosen] < 0)
        self.exits[chosen] = np.where(unmet, 0, best)
        self.ways[chosen] = np.where(unmet, self.model.feasible[chosen].argmax(axis=1), ways)
        tops, policy = self._components.highest(self.exits), self.ways.copy()
        self.steer_to_exits(policy)
        return np.where(self._components.members, np.maximum(tops, 0), tops)[chosen], policy[chosen]

    def steer_to_exits(self, policy: Ints) -> None:
        """Set the actions in each end component: towards its best exit, unless that loses."""
        from edp_gym.bellman.operators.graphs import steer

        if not len(self._members):
            return
        table, components = self._table, self._components
        best_exits = components.members & (
            self.exits >= np.maximum(components.highest(self.exits), 0)
        )
        if self._route is None or not np.array_equal(best_exits, self._route[0]):
            rows, _ = steer(table, table.best(1.0 * components.rows), components.rows, best_exits)
            self._route = best_exits, table.actions[rows]
        policy[self._members] = np.where(best_exits, self.ways, self._route[1])[self._members]

    def _watch(self, states: Ints, noise: Noise) -> None:
        model, young = self.model, self.draws[states, None] < _WATCHED
        rows, actions = np.nonzero(
            self.free[states] & model.feasible[states] & (young | self._inside[states])
        )
        self.draws[states] += noise.draws * model.feasible[states].any(axis=1)
        changed, components = False, []
        for pairs, (following, rewards, terminated) in model.batches(
            noise, states[rows] * model.n_actions + actions
        ):
            self.free.flat[pairs] = free = ~((rewards != 0) | terminated).any(axis=1)
            edges = np.unique(pairs[free, None] * model.n_states + following[free])
            places = np.searchsorted(self.edges, edges, "right") - np.searchsorted(
                self.edges, edges
            )
            components.append(edges[places == 0])
            changed |= bool(self._inside.flat[pairs[~free]].any()) or len(components[-1]) > 0
            count = len(self.edges) + sum(map(len, components))
            validation.require_memory(
                100.0 * count,
                f"Following {count:,} moves that pay 0",
                "Use a horizon, or gamma below 1.",
            )
        if changed:
            self.edges = np.sort(np.concatenate([self.edges, *components]))
            self._find_components()

    def _find_components(self) -> None:
        from scipy import sparse

        from edp_gym.bellman.operators.graphs import end_components

        pairs, following = np.divmod(self.edges, self.model.n_states)
        pairs, following = pairs[self.free.flat[pairs]], following[self.free.flat[pairs]]
        listed, rows, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        moves = sparse.csr_array(
            (1 / counts[rows], (rows, following)), (len(listed), len(self.free))
        )
        allowed = np.zeros(self.free.shape, bool)
        allowed.flat[listed] = True
        table = self._table = PairTable.of(allowed, np.zeros(len(listed)), moves)
        self._components, self._inside = end_components(table), np.zeros(self.free.shape, bool)
        self._inside[table.states, table.actions] = self._components.rows
        self._members = np.flatnonzero(self._components.members)
        self._route = None

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._saved}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        vars(self).update(progress)
        self._find_components()


# From values to the next values and the policy, or both players' policies.
Backup: TypeAlias = Callable[[Floats], tuple[NDArray, ...]]
# A relative value goes this share of the way, which breaks periods and halves the noise's variance.
_DAMPING = 0.5


class Rule:
    """The update rule under a discount, and the base of the others: a backup replaces the values.

    Attributes:
        tables: the agent's values and policies, in the order of a `Backup`. Each is by time too
            under a horizon. The agent lends them for each call, and takes them back.
        operator: what has the `greedy_backup` for sweeps.
        gain: the estimate, under average reward.
    """

    tables: list[NDArray]
    gain: float | None = None
    _saved: tuple[str, ...] = ()

    def __init__(self, model: Model, criterion: Any) -> None:
        self.model, self.criterion = model, criterion
        self.operator: Model | ZeroRewardComponents = model

    def sweep(self, backup: Backup) -> None:
        self.tables = list(backup(self.tables[0]))

    def visit(self, state: Ints, noise: Noise) -> None:
        """Back up one state, in place."""
        values, policy = self.tables
        values[state], policy[state] = self.operator.greedy_backup(
            values, noise, self.criterion.gamma, state
        )

    def sweeps(self) -> int:
        """The default budget."""
        return self.model.sweeps(self.criterion)

    def rounds(self, cyclic: bool) -> int:
        """The default budget for `visit`, in visits for each state."""
        return self.sweeps()

    def review(self) -> None:
        """Warn if the default budget is spent, and the values show that it was not enough."""

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._saved}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        vars(self).update(progress)

    def _outcomes(self, state: Ints, noise: Noise) -> tuple[Ints, Ints, Floats, NDArray]:
        """A state's feasible actions, and for each its next states, rewards and terminations."""
        actions = np.flatnonzero(self.model.feasible[state])
        return actions, *self.model.transitions(state.repeat(len(actions)), actions, noise)


class BackwardInduction(Rule):
    """Under a horizon, each time's values are a backup of the next time's."""

    def sweep(self, backup: Backup) -> None:
        self.tables = self.criterion.induct(backup, self.model.n_states)
        self.criterion.where_reached(self.tables[0])

    def visit(self, state: Ints, noise: Noise) -> None:
        """One set of draws serves the state at all times."""
        values, policy = self.tables
        actions, following, rewards, terminated = self._outcomes(state, noise)
        if not len(actions):
            return
        q = np.tile((rewards * noise.weights).sum(axis=1), (len(values), 1))
        weights = self.criterion.gamma * noise.weights * ~terminated
        final = np.broadcast_to(self.criterion.final, values.shape[1])
        q[-1] += (final[following] * weights).sum(axis=1)
        for k, row in enumerate(following):
            q[:-1, k] += (values[1:, row] * weights[k]).sum(axis=1)
        values[:, state[0]], policy[:, state[0]] = q.max(axis=1), actions[q.argmax(axis=1)]

    def rounds(self, cyclic: bool) -> int:
        """Each time needs a visit to every state, which a random order is slower to make."""
        cover = 1 if cyclic else 3 + int(np.log(self.model.n_states))
        return int(self.criterion.horizon * cover)


class _ResidualTracking(Rule, ABC):
    """Tracks each state's Bellman residual T·v − v, since with no discount it need not vanish.

    Attributes:
        drift, wobble: its mean and mean deviation, with the kth update weighted as k³.
    """

    _saved: tuple[str, ...] = ("drift", "wobble", "updates")

    def __init__(self, model: Model, criterion: Any) -> None:
        super().__init__(model, criterion)
        self.drift, self.wobble, self.updates = np.zeros((3, model.n_states))

    def _note(self, states: Ints, changes: Floats) -> None:
        self.updates[states] += 1
        rate = 4 / (self.updates[states] + 3)
        self.drift[states] += rate * (changes - self.drift[states])
        self.wobble[states] += rate * (np.abs(changes - self.drift[states]) - self.wobble[states])

    def review(self) -> None:
        used = self.model.states_in_use()
        if (updates := self.updates[used].mean()) >= self.criterion.sweeps():
            noise = 8 * self.wobble[used] / np.sqrt(updates)  # about four standard errors
            self._review(used, self.drift[used] - noise, self.drift[used] + noise, updates)

    @abstractmethod
    def _review(self, used: Ints, low: Floats, high: Floats, updates: float) -> None:
        """Warn of non-convergence, given bounds on the true drift of each state in use."""


class RelativeValueIteration(_ResidualTracking):
    """Empirical relative value iteration (Gupta, Jain and Glynn), damped.

    Attributes:
        offset: what has been taken off the values. A sweep adds it back: termination is worth 0.
        rate: what a visit takes off. It follows the mean of the values.
    """

    _saved = (*_ResidualTracking._saved, "offset", "rate")
    offset = rate = 0.0

    @property
    def gain(self) -> float:  # type: ignore[override]
        weights = self.model.start * (self.updates > 0)
        weights = weights if weights.any() else self.updates
        return float((weights * self.drift).sum() / weights.sum())

    def sweep(self, backup: Backup) -> None:
        used, values = self.model.states_in_use(), self.tables[0] + self.offset
        backed_up, policy = backup(values)
        self._note(used, changes := (backed_up - values)[used])
        moved, relative = values[used] + _DAMPING * changes, np.zeros(len(values))
        self.offset = float(moved[0])
        relative[used] = moved - self.offset
        self.tables = [relative, policy]

    def visit(self, state: Ints, noise: Noise) -> None:
        values, policy = self.tables
        actions, following, rewards, terminated = self._outcomes(state, noise)
        if terminated.any():
            raise termination_under_average("AsyncEVI")
        if len(actions):
            q = ((rewards + values[following]) * noise.weights).sum(axis=1)
            self._note(state, change := q.max() - values[state])
            move = _DAMPING * float(change[0] - self.rate)
            values[state], policy[state] = values[state] + move, actions[q.argmax()]
            self.rate += move / len(self.model.states_in_use())

    def sweeps(self) -> int:
        return int(self.criterion.sweeps())

    def _review(self, used: Ints, low: Floats, high: Floats, updates: float) -> None:
        slack = 0.02 * np.abs(self.drift[used]).max() + 1e-6 * np.abs(self.tables[0]).max()
        if low.max() - high.min() > slack:
            worst, best = (
                f"{self.drift[state]:.4g} from state {self.model.states.name(state)}"
                for state in used[[high.argmin(), low.argmax()]]
            )
            warn(
                f"The gain is {worst} and {best}. Either it differs between states, or it has not "
                "settled. Learn for longer, or use PooledEVI."
            )


class Undiscounted(_ResidualTracking):
    """The rule under ``gamma=1``, whose backups collapse zero-reward end components."""

    operator: ZeroRewardComponents

    def __init__(self, model: Model, criterion: Any) -> None:
        super().__init__(model, criterion)
        self.operator = ZeroRewardComponents(model)

    def sweep(self, backup: Backup) -> None:
        before, used = self.tables[0], self.model.states_in_use()
        super().sweep(backup)
        self._note(used, (self.tables[0] - before)[used])

    def visit(self, state: Ints, noise: Noise) -> None:
        before = self.tables[0][state]
        super().visit(state, noise)
        self.operator.steer_to_exits(self.tables[1])
        self._note(state, self.tables[0][state] - before)

    def _review(self, used: Ints, low: Floats, high: Floats, updates: float) -> None:
        (values, policy), moving = self.tables, np.maximum(low, -high)
        if moving.max() > 0.05 * np.abs(values).max() / updates:
            state = used[moving.argmax()]
            warn(
                f"The value of state {self.model.states.name(state)} still moves by "
                f"{self.drift[state]:.3g} a sweep. If episodes are long, learn for longer. If they "
                "need not end, the total is infinite: use average=True."
            )
        else:
            cure = 'Use PooledEVI, or noise="stratified" with a larger n.'
            warn_unless_earned(self.model, values, policy, cure)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"loops": self.operator.state_dict()}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        super().load_state_dict({name: progress[name] for name in self._saved})
        self.operator.load_state_dict(progress["loops"])


RULES: dict[type, type[Rule]] = {
    Discounted: Rule,
    Horizon: BackwardInduction,
    Average: RelativeValueIteration,
    Total: Undiscounted,
}


def termination_under_average(who: str) -> ModelError:
    return ModelError(
        f"An episode ended, and under average=True {who} needs a problem that goes on for ever. "
        "Use gamma=1 for the total of an episode. PooledEVI counts termination as 0 for ever."
    )
