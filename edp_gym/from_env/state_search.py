"""Finds an env's states: all the points of its space, or those that can be reached."""

import contextlib
import graphlib
from typing import Any

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, describe, shown
from edp_gym.from_env.hook import Restorer
from edp_gym.models.model import TERMINATED
from edp_gym.spaces.numbering import too_many_states

# Draws for each state-action pair in a round, and steps without a new state after which exploring
# ends. Higher values find rarer states, and take more steps of the env.
_TRIES, _MOST_ROUNDS, _PATIENCE = 3, 20, 1000
_MOST_RESETS = 20_000


class StateSearch:
    """A search of an env's states. `start` is the observed start distribution; `edges`, moves."""

    def __init__(self, restorer: Restorer, max_states: int) -> None:
        self._restorer, self._numbered, self._max_states = restorer, restorer.numbered, max_states
        self._rng = np.random.default_rng(0)
        self.edges: dict[int, set[int]] = {}
        self.warnings: list[str] = []
        self._terminal_keys: set[Any] = set()
        self.start = self._first_states()

    def _first_states(self) -> Floats:
        """Reset until it has been a good while since a new first state."""
        counts = np.zeros(self._numbered.states.size)
        found, patience = 0, 30
        for k in range(_MOST_RESETS):
            state = self._restorer.start(int(self._rng.integers(2**32)))
            if not counts[state]:
                found += 1
                patience = k + 30 + 5 * found
            counts[state] += 1
            if k >= patience:
                break
        return np.asarray(counts / counts.sum())

    def _try_actions(self, state: int, tries: int) -> set[int]:
        """Where the feasible actions lead from `state`."""
        numbered, restore, reached = self._numbered, self._restorer.to(state), set()
        certain, generators = self._restorer.certain, self._restorer.generators
        for action in np.repeat(np.flatnonzero(numbered.feasible[state]), tries).tolist():
            seed = int(self._rng.integers(2**53))
            if certain and (state, action) in certain:
                reached.add(certain[state, action][0])
                continue
            restore(seed)
            numbered.state, before = state, certain is None or generators.states()
            following, reward, _ = numbered.step(action)
            reached.add(following)
            if certain is not None and generators.states() == before:
                certain[state, action] = following, reward
            if following != TERMINATED:
                self._restorer.keep(state, action)
            else:
                with contextlib.suppress(TypeError, ValueError, LookupError):
                    self._terminal_keys.add(numbered.states.key(numbered.last_observation))
        return reached - {TERMINATED}

    def explore(self) -> None:
        """Breadth first from the first states, and again while that is cheap and may find more."""
        self._restorer.seed(0)
        numbered = self._numbered
        queue = np.flatnonzero(numbered.feasible.any(axis=1)).tolist()
        queued, fruitless = set(queue), 0
        for rounds in range(1, _MOST_ROUNDS + 1):
            check_pace = deadline.forecaster()
            for done, state in enumerate(queue):
                check_pace(done / len(queue))
                if rounds > 1 and fruitless > _PATIENCE and state in self.edges:
                    continue
                reached = self.edges.setdefault(state, set())
                reached |= self._try_actions(state, _TRIES)
                fruitless = 0 if reached - queued else fruitless + _TRIES * numbered.actions.size
                queue += sorted(reached - queued)
                queued |= reached
                if len(queue) > self._max_states:
                    raise too_many_states(self._max_states)
            if fruitless > _PATIENCE or len(queue) == numbered.states.size:
                break

    def enumerate_all(self) -> None:
        """Try every point of the space, and leave out those that fail and are never reached."""
        numbered, faults = self._numbered, {}
        self._restorer.seed(0)
        check_pace = deadline.forecaster()
        for state in range(numbered.states.size):
            check_pace(state / numbered.states.size)
            try:
                restored: Any = self._restorer.to(state)(0)
                if numbered.enter(*restored) != state:
                    raise ModelError(f"The hook was asked for it and gave {shown(restored[0])}.")
                self.edges[state] = self._try_actions(state, 1)
            except Exception as error:
                faults[state] = str(error) if isinstance(error, ModelError) else describe(error)
        if not faults:
            return
        reachable = np.flatnonzero(self.start).tolist()
        seen = set(reachable)
        for state in reachable:
            if state in faults:
                raise ModelError(
                    f"The env fails from state {numbered.states.name(state)}, which episodes "
                    f"reach. {faults[state]}"
                )
            reachable += self.edges[state] - seen
            seen |= self.edges[state]
        doomed = set(faults)
        while leading := {s for s, ends in self.edges.items() if ends & doomed} - doomed:
            doomed |= leading
        numbered.feasible[sorted(doomed)] = False
        key, point = numbered.states.key, numbered.states.point
        if unexplained := [
            state for state in faults if key(point(state)) not in self._terminal_keys
        ]:
            first = unexplained[0]
            self.warnings.append(
                f"{len(doomed)} of the observation space's points are left out, since no episode "
                f"was seen to go on from them and the env fails there. The first is "
                f"{numbered.states.name(first)}. {faults[first]}"
            )

    def longest_episode(self) -> int | None:
        """The most steps in a row, if no state was seen to lead back to itself."""
        depths: dict[int, int] = {}
        try:
            for state in graphlib.TopologicalSorter(self.edges).static_order():
                depths[state] = 1 + max((depths[s] for s in self.edges.get(state, ())), default=0)
        except graphlib.CycleError:
            return None
        return max(depths.values())
