"""The interface of every finite model. Algorithms are written against it alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators.confidence_sequences import Spread, margins
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.sampled import Transitions
from edp_gym.errors import ModelError
from edp_gym.models.noise import Noise, probe_pairs
from edp_gym.models.spaces.numbering import Numbering, is_text
from edp_gym.runtime.rng.distributions import NO_TAIL

# How many transitions are held at once where a model cannot fuse them into a backup.
_BATCH = 2**19
# The next-state index that stands for termination.
TERMINATED = -1
# The probability with which each bound misses because the initial distribution was sampled.
START_RISK = 1e-9


class Rollouts(NamedTuple):
    """The mean return from each start, the transitions drawn, and the largest |reward| met."""

    returns: Floats
    samples: int
    largest_reward: float


class Model(ABC):
    """A generative model: a finite MDP that can be sampled at any state-action pair.

    Attributes:
        states, actions: the numberings of observations and actions.
        feasible: (S, A), the paper's A(s). A state is *in use* unless its row is all False.
        start: the distribution of the first state.
        start_observed: whether `start` is an empirical distribution, of sampled resets.
        start_draws: if `start` is estimated from so many draws, among `possible_starts`.
        reward_range: (lowest, highest) of any reward, if that is known.
        pays_its_range: whether both ends of that range are attained, and not just declared.
        fixed_rewards: whether each pair is known to pay one reward, whatever the noise.
        can_terminate: False if it is known that no episode terminates.
        independent: whether fresh noise always gives a fresh draw, as a certificate needs.
        assumptions: what a guarantee about this model takes on trust.
        final_rewards: what each state pays when a horizon is reached, if anything.
        semi_markov: whether its transitions have `durations`.
    """

    feasible: Bools
    start: Floats
    reward_range: tuple[float, float] | None = None
    pays_its_range, fixed_rewards, independent = False, False, True
    can_terminate, start_observed = True, False
    start_draws = 0
    possible_starts: Ints
    assumptions: tuple[str, ...] = ()
    final_rewards: Floats | None = None
    semi_markov = False

    def __init__(self, states: Numbering, actions: Numbering) -> None:
        self.states, self.actions = states, actions
        self.n_states, self.n_actions = states.size, actions.size
        require_room(self.n_states, self.n_actions)

    @abstractmethod
    def draw_noise(self, n: int, rng: np.random.Generator, scheme: str = "iid") -> Noise:
        """Draw n points: the common random numbers of all the pairs in one backup."""

    @abstractmethod
    def draw_in_order(self, n: int, rng: np.random.Generator) -> Noise:
        """A stratified sample: one independent draw from each of n strata, in their order.

        Their distributions differ, but average to the true one. Certificates rest on both facts.
        """

    @abstractmethod
    def transitions(self, states: Ints, actions: Ints, noise: Noise) -> Transitions:
        """Simulate each pair under each noise point."""

    def durations(self, states: Ints, actions: Ints, noise: Noise) -> Floats:
        """How long each of the same `transitions` takes."""
        return np.ones((len(states), len(noise.weights)))

    @abstractmethod
    def rollouts(
        self,
        policy: Ints,
        states: Ints,
        repeats: int,
        steps: int,
        gamma: float,
        rng: np.random.Generator,
        scheme: str = "iid",
    ) -> Rollouts:
        """Follow `policy` for up to `steps` steps, `repeats` times from each of `states`."""

    @abstractmethod
    def expectation(self) -> Expectation:
        """The exact Bellman operator. Raises `ModelError` if the model has only samples."""

    @property
    def truncation(self) -> int:
        """How far `expectation` follows the tails of draws, as in `rng.distributions`."""
        return NO_TAIL

    def refresh(self) -> None:  # noqa: B027 (most models have nothing to do)
        """Take in any change to the user's code. Called whenever learning starts."""

    def fingerprint(self) -> str:
        """A hash of the user's code as it is now, where that can be read."""
        return ""

    def pairs_to_probe(self) -> Ints:
        return probe_pairs(self.feasible, 500)

    @abstractmethod
    def behaviour(self, pairs: Ints) -> Floats | None:
        """A numerical signature of these pairs' transitions, which changes only with the model.

        It is None if seeding does not make the transitions repeatable.
        """

    def state_dict(self) -> dict[str, Any]:
        """What the model has found out by sampling, for saving with an agent."""
        return {}

    def load_state_dict(self, progress: dict[str, Any]) -> None:  # noqa: B027
        """Restore what `state_dict` returned."""

    def sweeps(self, criterion: Criterion) -> int:
        """How many sweeps bring the values near their limit."""
        return criterion.sweeps()

    @property
    def n_pairs(self) -> int:
        return int(np.count_nonzero(self.feasible))

    def states_in_use(self) -> Ints:
        return np.flatnonzero(self.feasible.any(axis=1))

    def batches(self, noise: Noise, pairs: Ints) -> Iterator[tuple[Ints, Transitions]]:
        """Simulate `pairs`, numbered state · A + action, in batches of bounded size."""
        size = max(1, _BATCH // len(noise.weights))
        for first in range(0, len(pairs), size):
            batch = pairs[first : first + size]
            states, actions = np.divmod(batch, self.n_actions)
            yield batch, self.transitions(states, actions, noise)

    def action_values(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None = None
    ) -> Floats:
        """The weighted mean of r + γ·v(s′) for each action of `states`; −∞ where infeasible."""
        states = np.arange(self.n_states) if states is None else states
        rows, actions = np.nonzero(self.feasible[states])
        q = np.full((len(states), self.n_actions), -np.inf)
        means = [
            ((rewards + gamma * np.where(done, 0, values[following])) * noise.weights).sum(axis=1)
            for _, (following, rewards, done) in self.batches(
                noise, states[rows] * self.n_actions + actions
            )
        ]
        q[rows, actions] = np.concatenate(means) if means else 0
        return q

    def greedy_backup(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None = None
    ) -> tuple[Floats, Ints]:
        """The empirical Bellman operator at `states` (all by default), and its maximisers."""
        q = self.action_values(values, noise, gamma, states)
        best = q.max(axis=1)
        no_estimate = np.isneginf(best)
        first = (self.feasible if states is None else self.feasible[states]).argmax(axis=1)
        return np.where(no_estimate, 0.0, best), np.where(no_estimate, first, q.argmax(axis=1))

    def at_start(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        """Bounds from the start, given those in each state."""
        firsts = self.start > 0
        if self.start_observed:
            return float(lower[firsts].min()), float(upper[firsts].max())
        low, high = (float((self.start[firsts] * side[firsts]).sum()) for side in (lower, upper))
        if self.start_draws:
            return low - self._start_margin(-lower), high + self._start_margin(upper)
        return low, high

    def _start_margin(self, scores: Floats) -> float:
        """How far the true mean of these scores can be above that of the sampled starts."""
        possible, weights = scores[self.possible_starts], self.start[self.possible_starts]
        if not np.isfinite(possible).all():
            return float(np.inf if np.isposinf(possible).any() else 0)
        deviations = possible - weights @ possible
        seen, most = deviations[weights > 0].max(), deviations.max()
        spread = Spread(*np.array([self.start_draws, weights @ deviations**2, seen, most]))
        return float(min(margins(spread, 1 / START_RISK, np.ptp(possible) or 1)[0], max(most, 0)))

    def require_actions(self) -> None:  # noqa: B027 (most models are refused when they are made)
        """Refuse a dead end, which only the exact solvers can allow for."""

    def pair_name(self, state: int, action: int) -> str:
        return f"state {self.states.name(state)}, action {self.actions.name(action)}"

    def checked_policy(self, name: str, policy: Any) -> Ints:
        """`policy` as an action index for each state, feasible wherever the state is in use."""
        if hasattr(policy, "reindex"):  # a pandas Series, which may be indexed by state
            names = self.states.labels if is_text(policy.index) else range(self.n_states)
            if set(policy.index) == set(names or ()):
                policy = policy.reindex(names).to_numpy()
            elif self.states.labels and set(map(str, policy.index)) == set(self.states.labels):
                policy = policy.rename(str).reindex(self.states.labels).to_numpy()
        if (labels := self.actions.labelled("action")) and is_text(policy):
            policy = labels.indices(policy, name)
        given = validation.finite_array(name, policy, (self.n_states,))
        if ((given % 1 != 0) | (given < 0) | (given >= self.n_actions)).any():
            raise ModelError(f"{name} must hold action indices, 0 to {self.n_actions - 1}.")
        actions, used = given.astype(np.int64), self.states_in_use()
        if len(wrong := used[~self.feasible[used, actions[used]]]):
            pair = self.pair_name(wrong[0], actions[wrong[0]])
            raise ModelError(f"{name} takes an infeasible action: {pair}. Choose a feasible one.")
        return actions

    def _set_feasible(self, feasible: Any) -> None:
        shape = self.n_states, self.n_actions
        if feasible is None:
            self.feasible = np.ones(shape, dtype=bool)
            return
        self.feasible = validation.mask("feasible", feasible, shape)
        if len(stuck := np.flatnonzero(~self.feasible.any(axis=1))):
            raise ModelError(
                f"There is no feasible action in state {self.states.name(stuck[0])}. Allow at "
                "least one; if episodes end there, any will do."
            )

    def _set_start(self, start: Any, candidates: Bools | None = None) -> None:
        """`start` is a state index, a distribution, or None for uniform over the candidates."""
        if start is None:
            has_candidates = candidates is not None and candidates.any()
            weights = np.asarray(
                candidates if has_candidates else np.ones(self.n_states), dtype=float
            )
            self.start = weights / weights.sum()
        elif np.ndim(start) == 0:
            validation.number("start", start, 0, self.n_states - 1)
            self.start = np.zeros(self.n_states)
            self.start[validation.count("start", start, minimum=0)] = 1
        else:
            self.start = validation.distribution("start", start, (self.n_states,))


def require_room(n_states: int, n_actions: int, bytes_per_pair: float = 2) -> None:
    validation.require_memory(
        n_states * (n_actions * bytes_per_pair + 64),
        f"A problem with {n_states:,} states and {n_actions:,} actions",
        "Use fewer states or actions.",
    )
