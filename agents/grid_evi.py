"""Empirical value iteration on an interpolation grid, for continuous states."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from edp_gym import validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.exact_scores import default_tolerance
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.learning.agent import Budget
from edp_gym.learning.exporting import choosers
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.learning.overestimation import warn_of_overestimation
from edp_gym.learning.sources import as_grid_model
from edp_gym.models.grid_model import GridModel
from edp_gym.models.noise import SCHEMES
from edp_gym.models.simulation.simulator import BatchSimulator, States
from edp_gym.models.spaces.grids import Grid, interpolation


class GridEVI(FiniteAgent):
    """Empirical value iteration on a grid over a few continuous dimensions, with interpolation.

    Env steps cost far more than backups, so an iteration draws `n` transitions for each node and
    action, pools them with the earlier ones, and iterates to the fixed point of that average.
    If no step is seen to use a generator and two draws agree everywhere, it has converged. With
    no budget, `learn` makes up to 20 iterations, or 4 on a `Problem`.

    Args:
        n, noise: as for `EVI`. By default 1 independent draw from an env, and 50 stratified ones
            from a `Problem`, whose `bins` and `bounds` may be dicts by variable.
        bins: the nodes along each dimension, as one number or one for each. By default about
            10,000 in all, or a preset for Gymnasium's classic control tasks.
        bounds: (low, high) for each dimension. Needed where the space is unbounded. Beyond them,
            values are those at the edge.
        action_bins: the same as `bins`, for continuous actions.

    `values` and `policy` are by node. `predict` interpolates the action values multilinearly. A
    grid can overestimate its policy's return, so `learn` ends with a Monte Carlo evaluation, and
    warns past 2%. It skips this where it would take more steps than the learning did.
    `certificate` has both figures.
    """

    model: GridModel  # type: ignore[assignment]
    _task: Task | None = None
    _simulates_certificate = True
    _saved = ("q", "_draws", "_rewards", "_weights")
    _instead = "FittedEPI (fitted-epi), QLearning (q-learning) or PPO (ppo)"

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        n: int | None = None,
        bins: Any = None,
        bounds: Any = None,
        action_bins: Any = None,
        noise: str | None = None,
    ) -> None:
        self._task, self._grids = Task.of(env), (bins, bounds, action_bins)
        super().__init__(self._task, gamma=gamma, seed=seed)
        usual = (50, "stratified") if self._simulated_problem else (1, "iid")
        self.n = validation.draws("n", usual[0] if n is None else n)
        self.noise = validation.one_of("noise", noise or usual[1], SCHEMES)
        self.settings |= {"n": self.n, "noise": self.noise}
        self._forget()

    def _make_model(self, task: Task) -> Any:
        return as_grid_model(task, *self._grids)

    def _source_of_kept_samples(self) -> BatchSimulator:
        return self.model.simulator

    def _training_task(self) -> Task | None:
        return self._task

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        before = self.samples
        super()._run(goal, go_on)
        cure = "Use more bins, wider bounds or a larger n, or else FittedEVI."
        assert self._task
        warn_of_overestimation(self._task, self, self._criterion, self.samples - before, cure)

    def learn_from_one_draw(self) -> None:
        """All that there is to learn, for a caller who has seen that the env has no noise."""
        self._begin()
        self._iterate()
        self.iterations, self.converged = 1, not self.model.simulator.stochastic
        self._finish_learning()

    def _forget(self) -> None:
        self.q, self._rewards = np.zeros(self.feasible.shape), np.zeros(self.feasible.size)
        empty = scipy.sparse.csr_array((self.feasible.size, len(self.feasible)))
        self._draws, self._weights = 0, [empty.data, empty.indices, empty.indptr]

    def _iterate(self) -> None:
        total = scipy.sparse.csr_array(
            tuple(self._weights), (self.feasible.size, len(self.feasible))
        )
        for count, weights, rewards in self.model.draws(self.n, self.rng, self.noise):
            self.samples += count * int(self.feasible.sum())
            repeated = (
                self._draws == count
                and not (total != weights).nnz
                and (self._rewards == rewards).all()
            )
            total, self._rewards = total + weights, self._rewards + rewards
            self._draws += count
            if repeated and not self.model.simulator.stochastic:
                self.converged = True
                break
        self._weights = [total.data, total.indices, total.indptr]
        problem = MatrixExpectation.from_sparse(
            total / self._draws, self._rewards / self._draws, self.feasible
        )
        tolerance = 1e4 * default_tolerance(
            problem.typical_rewards()
        )  # the samples' error is larger
        self._take(self._criterion.optimise(problem, tolerance, self.values))
        self.q = np.where(self.feasible, problem.action_values(self.values, self.gamma), 0)

    def _default_budget(self) -> Budget:
        return Budget(iterations=4 if self._simulated_problem else 20)

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        assert isinstance(self.states, Grid)
        weights = interpolation(self.states, observations)
        if self.needs_masks and self.feasible.all():
            return self.actions.rows((weights @ self.q).argmax(axis=1))
        share = weights @ self.feasible
        q = np.where(share > 0, (weights @ self.q) / np.maximum(share, 1e-300), -1e300)
        allowed = self._allowed(observations, share)
        return self.actions.rows(np.where(allowed, q, -np.inf).argmax(axis=1))

    def _allowed(self, observations: NDArray, share: Floats) -> Bools:
        """A `Problem` is asked. Otherwise an action is safest if all the nodes around allow it."""
        if not self.needs_masks:
            return self.model.simulator.choices(States(observations), self.actions)
        everywhere, nearest = share > 1 - 1e-9, self.feasible[self.states.indices(observations)]
        return np.where(everywhere.any(axis=1, keepdims=True), everywhere, nearest)

    @property
    def needs_masks(self) -> bool:
        return not hasattr(self, "model") or self.model.simulator.expensive

    def _chooser(self) -> tuple[Any, list[str]]:
        needs = choosers.functions_of(self._simulated_problem)
        return choosers.on_grid(self, self.q, not self.needs_masks), needs

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        assert isinstance(self.states, Grid)
        return np.asarray(interpolation(self.states, observations) @ self.values)

    def _state_dict(self) -> dict[str, Any]:
        return {}

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        if state["feasible"].shape == self.feasible.shape:
            self.feasible[:] = state["feasible"]
