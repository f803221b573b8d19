"""Both players' probabilities in each state of a game, for frames, files and pictures."""

import copy
import functools
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.learning.policy_table import Panel, PolicyTable
from edp_gym.models import spaces
from edp_gym.models.spaces.numbering import Numbering, distinct_names, named_columns
from edp_gym.models.spaces.variables import variables_of

PLAYERS = ("first", "opponent")
_MOST_PANELS = 6  # more actions are drawn as the likeliest, and its probability


class StrategyTable(PolicyTable):
    """Its `columns` have a row for each state, player and action that is played.

    Attributes:
        player: whose strategy `panels` draws.
    """

    player = 0

    def __init__(self, agent: Any) -> None:
        super().__init__(agent)
        self.numberings: tuple[Numbering, Numbering] = agent.actions, agent.opponent_actions
        self.times = self.rows[:, -1].astype(np.int64) if self.horizon else 0 * self.used

    def moves(self, player: int) -> Ints:
        """The places of the rows in which this player moves."""
        return np.flatnonzero(self._agent._players.moves(player, self._agent.feasible)[self.used])

    def probabilities(self, player: int, states: Ints, times: Any) -> Floats:
        return np.asarray(self._agent._entries(self._agent._timed[1 + player], times, states))

    def played(self, player: int) -> tuple[Ints, Ints, Floats]:
        """The place of the row, the action and the probability, for each that is not 0."""
        moves = self.moves(player)
        table = self.probabilities(player, self.used[moves], self.times[moves])
        rows, actions = np.nonzero(table)
        return moves[rows], actions, table[rows, actions]

    @functools.cached_property
    def columns(self) -> dict[str, Any]:
        """The players share an action's column if their actions have the same variables."""
        import pandas

        widths = [spaces.width(actions.space) for actions in self.numberings]
        words = {spaces.column_names(actions.space, "action")[0] for actions in self.numberings}
        is_one_word = len(words) == 1 or "action" in self.state_names
        frames, others = [], ["value", "probability", "player"]
        for player, actions in enumerate(self.numberings):
            places, chosen, shares = self.played(player)
            names = distinct_names(self.spaces[0], actions.space, others)[1]
            if widths[0] == widths[1] == 1:
                names = distinct_names(*self.spaces, others)[1] if is_one_word else ["action"]
            played = named_columns(names, actions.space, actions, actions.rows(chosen))
            frames.append(
                pandas.DataFrame(played, places).assign(probability=shares, player=PLAYERS[player])
            )
        both = pandas.concat(frames).sort_index(kind="stable")
        places, names = both.index.to_numpy(), distinct_names(*self.spaces, others)[0]
        rows = self.rows[places]
        columns = named_columns(names, self.spaces[0], self.states, rows[:, : len(names)])
        columns |= {self.state_names[-1]: self.times[places]} if self.horizon else {}
        columns |= {name: both[name].to_numpy() for name in both.columns if name not in others}
        columns["value"] = self._agent._entries("values", self.times[places], self.used[places]) + 0
        return columns | {name: both[name].to_numpy() for name in others[1:]}

    def parts(self) -> list[tuple[str, PolicyTable]]:
        parts: list[tuple[str, PolicyTable]] = []
        for player, title in enumerate(("The first player", "The opponent")):
            if len(moves := self.moves(player)):
                part = copy.copy(self)
                part.player, part.rows = player, self.rows[moves]
                parts.append((title, part))
        return parts

    def panels(self, rows: NDArray) -> list[Panel]:
        rows, t = (rows[:, :-1], rows[:, -1].astype(np.int64)) if self.horizon else (rows, 0)
        table = self.probabilities(self.player, self.states.indices(rows), t)
        actions, value = self.numberings[self.player], self._agent.values_at(rows, t) + 0
        played = np.flatnonzero(table.any(axis=0))
        if len(played) <= _MOST_PANELS:
            names = [actions.name(k).strip("'").replace("$", r"\$") for k in played.tolist()]
            panels = [
                Panel(f"P({name})", table[:, k], ends=(0, 1))
                for name, k in zip(names, played, strict=True)
            ]
            return [*(panels[-1:] if len(panels) == 2 else panels), Panel("value", value)]
        listed = getattr(variables_of(actions.space), "listed", {})
        names, likeliest = (
            spaces.column_names(actions.space, "action"),
            actions.rows(table.argmax(axis=1)),
        )
        panels = [
            Panel(f"likeliest {name}", likeliest[:, k], True, listed.get(k))
            for k, name in enumerate(names[:3])
        ]
        return [
            *panels,
            Panel("its probability", table.max(axis=1), ends=(0, 1)),
            Panel("value", value),
        ]
