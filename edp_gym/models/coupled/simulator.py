"""A weakly coupled problem as a batched simulator, from its parts' tables."""

import functools

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.models.coupled.knapsack import Needs, allocated, fits, needs_of
from edp_gym.models.coupled.model import CoupledModel
from edp_gym.models.simulation.simulator import BatchSimulator, Draws, States
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.runtime.compiler.kernels import tiered_kernel

_NUMBERS = 4_000_000  # action values that a batch of paths may hold


class CoupledSimulator(BatchSimulator):
    """It pays each pair's mean reward, which changes no score and lowers the variance."""

    compiled = stochastic = True

    def __init__(self, model: CoupledModel) -> None:
        self.model, self._parts = model, model.parts
        self.observation_space, self.action_space = model.states.space(), model.actions.space()
        self.work = max(
            1, len(model.parts.kinds) * len(model.parts.weights) // model.parts.rewards.size
        )
        self.batch_size = max(_NUMBERS // (self.dimension * model.parts.rewards.shape[1]), 1)

    @property
    def dimension(self) -> int:
        return len(self._parts.kinds)

    def start(self, count: int, rng: np.random.Generator) -> States:
        parts, u = self._parts, 1e-9 + (1 - 2e-9) * rng.random((count, self.dimension))
        indices = self.model.start_cdf.searchsorted(parts.kinds + u)
        left = np.tile(parts.limits[parts.is_total], (count, 1))
        flags = np.zeros((count, self.dimension * self.model.can_terminate))
        return States(np.hstack([parts.states.rows(parts.codes[indices]), left, flags]))

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        parts, indices = self._parts, self._parts.indices(states.rows)
        choices = parts.choices(indices, actions)
        pairs = indices * parts.rewards.shape[1] + choices
        left = (parts.room(states.rows) - parts.used(indices, choices))[:, parts.is_total].clip(0)
        out = Draws.zeros(len(states), uniforms.shape[1], states.rows.shape[1])
        out.rewards[:] = parts.rewards.take(pairs).sum(axis=1, keepdims=True)
        for k in range(uniforms.shape[1]):
            reached = _drawn(
                parts.pointers, parts.following, parts.weights, pairs, uniforms[groups, k]
            )
            codes, ended = parts.codes[reached], reached == len(parts.codes) - 1
            if self.model.can_terminate:
                codes = np.where(ended, parts.states.codes(states.rows), codes)
            flags = ended[:, : self.dimension * self.model.can_terminate]
            out.following[:, k] = np.hstack([parts.states.rows(codes), left, flags])
            out.terminated[:, k] = ended.all(axis=1)
        return out

    def final_rewards(self, rows: Floats) -> Floats:
        return np.asarray(self._parts.final_rewards[self._parts.indices(rows)].sum(axis=1))

    def summaries(self, rows: Floats) -> Floats:
        return np.asarray(rows.mean(axis=1, keepdims=True))

    def masks(self, states: States, actions: Numbering) -> Bools:
        """As its env, it has none, and replaces an action that is infeasible."""
        return np.ones((len(states), actions.size), bool)

    def allows(self, states: States, actions: Floats) -> Bools:
        parts, indices = self._parts, self._parts.indices(states.rows)
        choices = parts.choices(indices, actions)
        is_feasible = np.isfinite(parts.rewards.take(indices * parts.rewards.shape[1] + choices))
        is_within = fits(parts.used(indices, choices), parts.room(states.rows), parts.limits)
        return np.asarray(is_feasible.all(axis=1) & is_within)

    def nearest_feasible(self, states: States, actions: Floats) -> Floats:
        """Each part gets as near to its action as the limits allow, the first parts first."""
        if (allowed := self.allows(states, actions)).all():
            return actions
        parts, rows, actions = self._parts, states.rows[~allowed], np.array(actions, float)
        indices, asked = parts.indices(rows), parts.actions.codes(actions[~allowed])
        distances = np.abs(np.arange(parts.rewards.shape[1]) - asked[..., None])
        q = np.where(np.isfinite(parts.rewards[indices]), -1.0 * distances, -np.inf)
        choices = allocated(parts, self._needs, 0, indices, q, parts.room(rows), 0 * parts.limits)
        actions[~allowed] = parts.actions.rows(choices)
        return actions

    @functools.cached_property
    def _needs(self) -> Needs:
        return needs_of(self._parts, 1)


@tiered_kernel
def _drawn(pointers: Ints, following: Ints, weights: Floats, pairs: Ints, uniforms: Floats) -> Ints:
    reached = np.empty_like(pairs)
    for path in range(pairs.shape[0]):
        for part in range(pairs.shape[1]):
            j, last = pointers[pairs[path, part]], pointers[pairs[path, part] + 1] - 1
            u = uniforms[path, part] - weights[j]
            while u >= 0 and j < last:
                j += 1
                u -= weights[j]
            reached[path, part] = following[j]
    return reached
