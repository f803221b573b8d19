"""What the tabular agents that learn along trajectories share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats
from edp_gym.learning.agent import Budget
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.models.walks import Walk


def best_action(scores: Floats, allowed: Bools, u: float) -> int:
    """The allowed action that scores highest. The uniform `u` picks among ties."""
    top, ties = -np.inf, 0
    for action in range(len(scores)):
        if allowed[action] and scores[action] >= top:
            top, ties = 1.0 * scores[action], ties + 1 if scores[action] == top else 1
    remaining = int(u * ties)
    for action in range(len(scores)):
        if allowed[action] and scores[action] == top:
            if remaining == 0:
                break
            remaining -= 1
    return action


def random_action(allowed: Bools, u: float) -> int:
    """The allowed action that the uniform `u` picks."""
    return best_action(allowed, allowed, u)  # type: ignore[arg-type]


_MAX_SEGMENT = 2**18


class TrajectoryAgent(FiniteAgent):
    """A tabular agent that learns online. An iteration is one transition.

    With no budget, `learn` takes 1,000 for each state-action pair in the spaces, but from 100,000
    to 2,000,000 in all.

    The callback runs after each segment of steps, and must not step the training env.
    """

    access = "trajectories"

    def _attach(self, task: Task) -> None:
        self._walk = walk = self._make_walk(task)
        self._set_tables(walk.states, walk.actions, walk.feasible)

    @abstractmethod
    def _make_walk(self, task: Task) -> Walk: ...

    @abstractmethod
    def _advance(self, steps: int) -> None:
        """Take this many steps on `self._walk`, and bring `values` and `policy` up to date."""

    def _training_task(self) -> Task | None:
        model = self._walk.model if hasattr(self, "_walk") else None
        source = self._simulated_problem or model
        return Task(source) if source else None

    def _begin(self) -> None:
        self._walk.begin()

    def _default_budget(self) -> Budget:
        return self._budget_for(self.feasible.size)

    @staticmethod
    def _budget_for(pairs: int) -> Budget:
        return Budget(samples=min(max(1000 * pairs, 100_000), 2_000_000))

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        going = True
        while going:
            # Segments grow with experience, and are long enough to pay for reading the table.
            segment = min(max(100, self.samples // 50, self.feasible.size // 10), _MAX_SEGMENT)
            steps = int(min(segment, min(goal) - self.samples))
            self._advance(steps)
            self.iterations = self.samples = self.samples + steps
            going = go_on()

    def _state_dict(self) -> dict[str, Any]:
        return self._walk.state_dict() if hasattr(self, "_walk") else super()._state_dict()

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        self._walk.load_state_dict(state["progress"])
