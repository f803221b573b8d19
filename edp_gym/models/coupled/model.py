"""All the parts as one table, and the rows of the whole problem's states and actions."""

import dataclasses
import functools
import json
from typing import Any

import numpy as np
import scipy

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.errors import ModelError
from edp_gym.models.coupled.part_table import PartTable, table_of
from edp_gym.models.coupled.problem import WeaklyCoupled
from edp_gym.models.problems.problem import RANDOMNESS_CURE, Problem
from edp_gym.models.problems.user_code import UserCode
from edp_gym.models.spaces.domains import Array, Interval
from edp_gym.models.spaces.variables import Variables
from edp_gym.models.user_step import no_global_draws
from edp_gym.progress import count_step, counting_steps


@dataclasses.dataclass
class Digits:
    """Between a row of all the parts' variables and a code for each part, as mixed-radix numbers.

    Attributes:
        firsts: each part's first column. The other attributes are by column.
    """

    firsts: Ints
    owners: Ints
    low: Ints
    strides: Ints
    sizes: Ints
    places: Ints

    def codes(self, rows: NDArray) -> Ints:
        digits = (rows[:, : len(self.low)].astype(np.int64) - self.low) // self.strides
        if len(self.firsts) == len(self.low):
            return digits
        return np.add.reduceat(digits * self.places, self.firsts, axis=1)

    def rows(self, codes: Ints) -> Ints:
        if len(self.firsts) < len(self.low):
            codes = codes[:, self.owners] // self.places % self.sizes
        return codes * self.strides + self.low


def _digits(each: list[Variables], whole: bool) -> Digits:
    """If `whole`, the values between a range's strides have codes too, as an action's do."""
    columns = [c._replace(stride=1) if whole else c for part in each for c in part.columns]
    widths = np.array([len(part.columns) for part in each])
    low, strides, sizes = np.array([(c.low, c.stride, c.size) for c in columns], np.int64).T.copy()
    firsts = np.cumsum(widths) - widths
    places = [np.cumprod([1, *part[:0:-1]])[::-1] for part in np.split(sizes, firsts[1:])]
    return Digits(
        firsts, np.repeat(np.arange(len(each)), widths), low, strides, sizes, np.concatenate(places)
    )


@dataclasses.dataclass
class Parts:
    """The parts' tables, one after another. Equal parts are of one kind, and share their states.

    The last state is that of any part which has terminated.

    Attributes:
        kinds: by part.
        code_firsts, state_firsts: by kind, and one more, where its `slots` and its states begin.
        slots: for each code of each kind, its state or −1.
        codes, start, final_rewards: by state.
        rewards, uses: as in a `PartTable`.
        pointers, following, weights: a CSR matrix with a row for each pair.
        limits, is_total: by limit, of which those on each step come first.
    """

    states: Digits
    actions: Digits
    kinds: Ints
    code_firsts: Ints
    state_firsts: Ints
    slots: Ints
    codes: Ints
    start: Floats
    final_rewards: Floats
    rewards: Floats
    uses: Floats
    pointers: Ints
    following: Ints
    weights: Floats
    limits: Floats
    is_total: Bools

    def indices(self, rows: NDArray) -> Ints:
        """Each part's state, or −1 if it cannot be reached."""
        indices = self.slots[self.states.codes(rows) + self.code_firsts[self.kinds]]
        ended = rows[:, len(self.states.low) + self.is_total.sum() :]
        return np.where(ended > 0, len(self.codes) - 1, indices) if ended.size else indices

    def room(self, rows: NDArray) -> Floats:
        """What may be used of each limit now."""
        room, first = np.tile(self.limits, (len(rows), 1)), len(self.states.low)
        room[:, self.is_total] = rows[:, first : first + self.is_total.sum()]
        return room

    def choices(self, indices: Ints, actions: NDArray) -> Ints:
        """Each part's action. One that has terminated has only 0."""
        return self.actions.codes(actions) * (indices < len(self.codes) - 1)

    def used(self, indices: Ints, choices: Ints) -> Floats:
        pairs = indices * self.rewards.shape[1] + choices
        return np.asarray(self.uses.reshape(-1, len(self.limits)).take(pairs, axis=0).sum(axis=1))

    def moves(self) -> Any:
        shape = self.rewards.size, len(self.rewards)
        return scipy.sparse.csr_array((self.weights, self.following, self.pointers), shape)

    def equals(self, other: "Parts") -> bool:
        names = (
            "kinds",
            "codes",
            "start",
            "final_rewards",
            "rewards",
            "uses",
            "following",
            "weights",
            "limits",
        )
        both = ((getattr(self, name), getattr(other, name)) for name in names)
        return all(a.shape == b.shape and np.allclose(a, b, 1e-12, 0) for a, b in both)

    def to_saved(self) -> dict[str, Any]:
        return vars(self) | {"states": vars(self.states), "actions": vars(self.actions)}

    @staticmethod
    def from_saved(saved: dict[str, Any]) -> "Parts":
        digits: dict[str, Any] = {name: Digits(**saved[name]) for name in ("states", "actions")}
        return Parts(**saved | digits)


def require_reached(parts: Parts, rows: NDArray) -> None:
    for _, k in np.argwhere(parts.indices(rows) < 0)[:1]:
        raise ModelError(
            f"No episode from its start brings part {k} to this state, so it has no values there. "
            "To have every state, leave the part's start out."
        )


class CoupledModel:
    """A `WeaklyCoupled` problem as it is now, enumerated.

    Attributes:
        names: of the limits.
        is_cut: whether some draw's far tail is left out.
    """

    def __init__(self, problem: WeaklyCoupled) -> None:
        self.problem, self.names = problem, [*problem.each_step, *problem.in_total]
        self._limits = [*problem.each_step.values(), *problem.in_total.values()]
        kinds: dict[Any, int] = {}
        tables: list[PartTable] = []
        with counting_steps("Enumerating the parts"):
            self._keys = _keys(problem.parts)
            for k, (part, (key, code)) in enumerate(zip(problem.parts, self._keys, strict=True)):
                if kinds.setdefault(key, len(kinds)) == len(tables):
                    tables.append(_checked_table(k, part, code, problem))
                    count_step(len(tables[-1].weights))
        self.is_cut = any(table.cut for table in tables)
        self.parts = self._joined(tables, np.array([kinds[key] for key, _ in self._keys]))
        self.states, self.actions = self._variables("states"), self._variables("actions")

    @property
    def is_current(self) -> bool:
        """Whether the problem is known to be as it was when it was enumerated."""
        problem, keys = self.problem, [key for key, _ in self._keys]
        limits = [*problem.each_step.items(), *problem.in_total.items()]
        is_same = limits == list(zip(self.names, self._limits, strict=True))
        is_complete = all(code.is_complete for _, code in self._keys)
        return is_same and is_complete and keys == [key for key, _ in _keys(problem.parts)]

    def _joined(self, tables: list[PartTable], kinds: Ints) -> Parts:
        parts, limits = self.problem.parts, np.array(self._limits)
        firsts = np.cumsum([0, *(len(table.codes) for table in tables)])
        sizes = [parts[k].states.size for k in np.unique(kinds, return_index=True)[1]]
        size, width = firsts[-1] + 1, max(table.rewards.shape[1] for table in tables)
        needed = 8.0 * sum(sizes) + 8.0 * size * width * (6 + 3 * len(limits))
        validation.require_memory(needed, "A table of all the parts", "Narrow their ranges.")
        code_firsts, slots = np.cumsum([0, *sizes]), np.full(int(sum(sizes)), -1)
        rewards, uses = np.full((size, width), -np.inf), np.zeros((size, width, len(limits)))
        entries = []
        for table, first, code_first in zip(tables, firsts, code_firsts, strict=False):
            block = slice(first, first + len(table.codes)), slice(table.rewards.shape[1])
            rewards[block], uses[block] = table.rewards, table.uses
            slots[code_first + table.codes] = first + np.arange(len(table.codes))
            states, actions = np.divmod(table.pairs, table.rewards.shape[1])
            entries.append(
                ((first + states) * width + actions, first + table.following, table.weights)
            )
        pairs, following, weights = map(np.concatenate, zip(*entries, strict=True))
        rewards[-1, 0] = 0
        missing = 1 - np.bincount(pairs, weights, rewards.size)
        ends = np.flatnonzero((missing > 1e-12) & np.isfinite(rewards).ravel())
        places = np.append(pairs, ends), np.append(following, np.full(len(ends), size - 1))
        moves = scipy.sparse.csr_array(
            (np.append(weights, missing[ends]), places), (rewards.size, size)
        )
        moves.eliminate_zeros()
        self.can_terminate = len(ends) > 1
        codes, start, final_rewards = (
            np.append(np.concatenate([getattr(table, name) for table in tables]), 0)
            for name in ("codes", "start", "final_rewards")
        )
        return Parts(
            _digits([part.states for part in parts], whole=False),
            _digits([part.actions for part in parts], whole=True),
            *(kinds, code_firsts, firsts, slots, codes, start, final_rewards, rewards, uses),
            *(moves.indptr.astype(np.int64), moves.indices.astype(np.int64), moves.data),
            *(limits, np.arange(len(limits)) >= len(self.problem.each_step)),
        )

    def _variables(self, kind: str) -> Variables:
        each = [getattr(part, kind) for part in self.problem.parts]
        domains = [variables.domain for variables in each]
        if kind == "states":
            domains += [Interval(0, limit or 1) for limit in self.problem.in_total.values()]
            domains += [Array(bool, len(each))] * self.can_terminate
        return Variables(domains, kind.removesuffix("s"), kind, of_parts=True)

    @functools.cached_property
    def start_cdf(self) -> Floats:
        """By state, its kind plus the probability that such a part starts there or before."""
        return np.cumsum(self.parts.start[:-1])

    def state_name(self, index: int) -> str:
        if (kind := self.parts.state_firsts.searchsorted(index, "right") - 1) >= len(
            self.parts.state_firsts
        ) - 1:
            return "(terminated)"
        k = int(np.argmax(self.parts.kinds == kind))
        part = self.problem.parts[k]
        state = part.packed_states.decode(self.parts.codes[index])
        return f"(part {k}, {part.states.describe(state)})"


def _keys(parts: list[Problem]) -> list[tuple[Any, UserCode]]:
    """For each part, what is equal only for equal parts, and its code."""
    keys: dict[int, tuple[Any, UserCode]] = {}
    for part in parts:
        if id(part) not in keys:
            code, domains = (
                UserCode(part),
                json.dumps([part.states.to_json(), part.actions.to_json()]),
            )
            keys[id(part)] = (code.version, domains) if code.is_complete else id(part), code
    return [keys[id(part)] for part in parts]


def _checked_table(k: int, part: Problem, code: UserCode, problem: WeaklyCoupled) -> PartTable:
    try:
        with no_global_draws(code.transition, RANDOMNESS_CURE):
            table = table_of(part, [*problem.each_step, *problem.in_total])
    except ModelError as error:
        raise ModelError(f"Part {k}: {error}") from error
    for name, uses in zip(problem.in_total, table.uses.T[len(problem.each_step) :], strict=True):
        if uses.min() < 0:
            raise ModelError(
                f"Part {k}: its use of {name!r} can be {uses.min():g}, but what is used in total "
                "cannot be given back. Keep it at 0 or more."
            )
    return table
