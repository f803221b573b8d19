"""Asynchronous empirical value iteration (the paper's algorithm 3)."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.errors import ModelError, warn
from edp_gym.learning.agent import Budget
from edp_gym.learning.empirical_agent import EmpiricalAgent


class AsyncEVI(EmpiricalAgent):
    """Asynchronous empirical value iteration: each iteration updates one state from fresh draws.

    Args:
        order: the paper's sequence x₀, x₁, ... of state indices. One of "cyclic"; "random"; a
            list, which is repeated; an iterator; or a function ``order(values)`` that gives the
            next state from the current values.

    With no budget, `learn` makes as many updates as `EVI` would. Under a horizon an iteration
    updates its state at all times.
    """

    _criteria = EVERY_CRITERION

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        n: int = 100,
        noise: str = "iid",
        order: str | Iterable[int] | Callable[[Floats], int] = "cyclic",
        initial_values: Any = None,
    ) -> None:
        super().__init__(
            env,
            gamma=gamma,
            horizon=horizon,
            average=average,
            seed=seed,
            n=n,
            noise=noise,
            initial_values=initial_values,
        )
        self.order: Any = order
        if isinstance(order, str) or not (callable(order) or isinstance(order, Iterable)):
            validation.one_of("order", order, ("cyclic", "random"))
        elif not callable(order) and not isinstance(order, Iterator):
            self.order = self.settings["order"] = [self._checked(state) for state in order]
            if not self.order:
                raise ModelError("order is empty. List the states to update.")
            if len(missed := np.setdiff1d(self.model.states_in_use(), self.order)):
                warn(f"order never visits state {missed[0]}, so the values need not approach v*.")

    def _iterate(self) -> None:
        state = np.array([self._next_state()])
        noise = self._draw(int(np.count_nonzero(self.feasible[state])))
        with self._updating() as rule:
            rule.visit(state, noise)

    def _cost(self) -> dict[str, float]:
        return {"n": super()._cost()["n"] / len(self.model.states_in_use())}

    def _next_state(self) -> int:
        if isinstance(self.order, str):
            states = self.model.states_in_use()
            k = self.iterations if self.order == "cyclic" else self.rng.integers(len(states))
            return int(states[k % len(states)])
        if isinstance(self.order, list):
            return int(self.order[self.iterations % len(self.order)])
        if callable(self.order):
            return self._checked(self.order(np.broadcast_to(self.values, self.values.shape)))
        if (state := next(self.order, None)) is None:
            raise ModelError(f"order ran out after {self.iterations} states. Make it endless.")
        return self._checked(state)

    def _checked(self, state: Any) -> int:
        validation.number("Each state in order", state, 0, self.model.n_states - 1)
        return validation.count("Each state in order", state, minimum=0)

    def _default_budget(self) -> Budget:
        rounds = self._update_rule().rounds(cyclic=self.order == "cyclic")
        return Budget(iterations=rounds * len(self.model.states_in_use()))
