"""Restores an env that has no hook from copies of it, taken as its states were met."""

import dataclasses
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.from_env.copying import Copier
from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.hook import Restorer
from edp_gym.adapters.from_env.numbered_env import NumberedEnv
from edp_gym.errors import ModelError
from edp_gym.models.model import TERMINATED
from edp_gym.models.spaces.numbering import too_many_states

_COPIES_OF_HIDDEN_STATE = 512
_REPLAYS = 1000


@dataclasses.dataclass(slots=True, eq=False)
class _Snapshot:
    """A state, and how it came about: by a seeded step from `parent`, or else a seeded reset.

    A saved agent holds this recipe, so that it needs no pickle.
    """

    parent: "_Snapshot | None"
    action: int
    seed: int
    state: int
    copy: bytes | None = None


class Snapshots(Restorer):
    """One copy for each state; or, where part of the state is `hidden`, a stream of fresh ones.

    Fresh copies come from random play, so that what is hidden has its natural distribution.
    """

    name, assumption = "snapshots", "snapshots of the env stand for every visit to their states"

    def __init__(
        self,
        numbered: NumberedEnv,
        generators: Generators,
        copier: Copier,
        hidden: bool,
        max_states: int,
    ) -> None:
        super().__init__(numbered, generators)
        self.copier, self.hidden, self._max_states = copier, hidden, max_states
        self._snapshots: dict[int, deque[_Snapshot]] = {}
        self._restored: tuple[_Snapshot | None, int] = None, 0
        self._draws, self._next_audit = 0, 0

    def seed(self, seed: int) -> None:
        """Do nothing, since each draw has its own seed."""

    def to(self, state: int) -> Callable[[int], object]:
        snapshots = self._snapshots[state]

        def restore(seed: int) -> None:
            self._restored = snapshots[seed % len(snapshots)], seed
            self._revive(self._restored[0])
            self.generators.reseed(seed)

        return restore

    def _revive(self, snapshot: _Snapshot) -> None:
        """Put the env in this snapshot, playing forward from the last one that has a copy."""
        missing: list[_Snapshot] = []
        earlier: _Snapshot | None = snapshot
        while earlier and earlier.copy is None:
            missing.append(earlier)
            earlier = earlier.parent
        if earlier and earlier.copy:
            self.copier.restore(earlier.copy)
        for later in reversed(missing):
            self._replay(later)
            # A fresh copy is seldom used twice, so a short replay is cheaper than keeping it.
            if not self.hidden or (later is snapshot and len(missing) > 10):
                later.copy = self.copier.dump()

    def _replay(self, snapshot: _Snapshot) -> None:
        """Repeat the snapshot's step or reset. It retries only if the seed does not fix the env."""
        for _ in range(1 if self.hidden else _REPLAYS):
            self.generators.reseed(snapshot.seed)
            if snapshot.parent is None:
                observation = self.numbered.core.reset(seed=snapshot.seed)[0]
            else:
                observation = self.numbered.core.step(self.numbered.actions.point(snapshot.action))[
                    0
                ]
            if self.numbered.states.index(observation) == snapshot.state:
                return
            if snapshot.parent and snapshot.parent.copy:
                self.copier.restore(snapshot.parent.copy)
        raise ModelError(
            f"The same seeds and actions no longer lead to state "
            f"{self.numbered.states.name(snapshot.state)}. Has the env changed? Implement the hook."
        )

    def start(self, seed: int) -> int:
        state = super().start(seed)
        self._add(_Snapshot(None, 0, seed, state))
        return state

    def keep(self, state: int, action: int) -> None:
        parent, seed = self._restored
        if self.numbered.state not in self._snapshots:
            self._add(_Snapshot(parent, action, seed, self.numbered.state))

    def keep_first(self) -> None:
        self._add(_Snapshot(None, 0, 0, self.numbered.state))

    def _add(self, snapshot: _Snapshot) -> None:
        if snapshot.state not in self._snapshots:
            if len(self._snapshots) == self._max_states:
                raise too_many_states(self._max_states)
            snapshot.copy = self.copier.dump()
            copies = (len(self._snapshots) + 1) * (_COPIES_OF_HIDDEN_STATE if self.hidden else 2)
            validation.require_memory(
                len(snapshot.copy) * copies, "Keeping copies of the env", "Implement the hook."
            )
            self._snapshots[snapshot.state] = deque([snapshot], _COPIES_OF_HIDDEN_STATE)
        elif self.hidden:
            self._snapshots[snapshot.state].append(snapshot)
            self.version += 1

    def renew(self, rng: np.random.Generator, draws: int) -> None:
        self._audit(draws)
        if not self.hidden:
            super().renew(rng, draws)
            return
        numbered, snapshot, age = self.numbered, None, 0
        for seed, pick in rng.integers(2**32, size=(draws + 20, 2)).tolist():
            self.generators.reseed(seed)
            if snapshot is None:
                snapshot, age = _Snapshot(None, 0, seed, numbered.reset(seed)), 0
            else:
                allowed = np.flatnonzero(numbered.feasible[snapshot.state])
                action = int(allowed[pick % len(allowed)])
                state, _, truncated = numbered.step(action)
                age += 1
                over = state == TERMINATED or truncated or age >= numbered.time_limit
                snapshot = None if over else _Snapshot(snapshot, action, seed, state)
            if snapshot:
                self._add(snapshot)

    def _audit(self, draws: int) -> None:
        """Each time the draws have doubled, make sure that what is not copied has not changed."""
        self._draws += draws
        if self._draws >= self._next_audit:
            self._next_audit = 2 * self._draws
            if changed := self.copier.changed():
                raise ModelError(
                    f"The env changed its large attribute {changed[0]!r} in place, which snapshots "
                    "had taken for a constant. Implement the hook, or use ResetToState."
                )

    def state_dict(self) -> dict[str, Any]:
        numbers: dict[_Snapshot | None, int] = {None: -1}
        recipes: list[tuple[int, int, int, int]] = []
        kept = []
        for snapshot in (
            snapshot for snapshots in self._snapshots.values() for snapshot in snapshots
        ):
            line, earlier = [], snapshot
            while earlier not in numbers:
                line.append(earlier)
                earlier = earlier.parent  # type: ignore[assignment]
            for new in reversed(line):
                numbers[new] = len(recipes)
                recipes.append((numbers[new.parent], new.action, new.seed, new.state))
            kept.append(numbers[snapshot])
        return {"recipes": np.array(recipes), "kept": np.array(kept)}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        snapshots: list[_Snapshot] = []
        for parent, *recipe in progress["recipes"].tolist():
            snapshots.append(_Snapshot(snapshots[parent] if parent >= 0 else None, *recipe))
        self._snapshots = {}
        for snapshot in (snapshots[number] for number in progress["kept"]):
            empty: deque[_Snapshot] = deque(maxlen=_COPIES_OF_HIDDEN_STATE)
            self._snapshots.setdefault(snapshot.state, empty).append(snapshot)
