"""What the game agents share: a strategy for each player."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from edp_gym import validation
from edp_gym.adapters.from_env.pettingzoo_game import TURN, has_turn, with_turn
from edp_gym.adapters.games import as_game
from edp_gym.adapters.strategies import drawn
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.bellman.criteria.equilibrium import GAME_CRITERIA
from edp_gym.bellman.operators.responses import Players, uniform
from edp_gym.errors import ModelError, warn
from edp_gym.learning.action_values import series_by_action
from edp_gym.learning.exporting import choosers
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.learning.saving import OtherStatesError
from edp_gym.learning.strategy_table import StrategyTable
from edp_gym.models import spaces
from edp_gym.models.model import Model
from edp_gym.models.spaces.codes import numbering_from_json
from edp_gym.models.spaces.numbering import Numbering, named_columns

if TYPE_CHECKING:
    import pandas


class GameAgent(FiniteAgent):
    """An agent that learns on a game's joint actions, and has a strategy for each player.

    `predict` samples from the first player's strategy or, in a turn-based game, from the mover's.
    With ``deterministic=True`` it gives the likeliest action, which an opponent can exploit.

    Attributes:
        policy, opponent_policy: probabilities, (S, A) and (S, B). A player who waits for its turn
            has action 0.
    """

    _saved: ClassVar[tuple[str, ...]] = ("opponent_policy",)
    _timed: ClassVar[tuple[str, ...]] = (*FiniteAgent._timed, "opponent_policy")
    _criteria = GAME_CRITERIA
    _instead = (
        "MinimaxEVI (minimax-evi) for a horizon, or else PooledEVI (pooled-evi) against a fixed "
        "opponent"
    )

    def _make_model(self, task: Task) -> Model:
        self.game = as_game(task.given, horizon_of(self), enumerates=self.access == "tables")
        return self.game.joint

    def _training_task(self) -> Task | None:
        raise ModelError(
            "In a game, an action's value depends on the opponent's. See value and strategy."
        )

    def _set_tables(self, states: Numbering, actions: Numbering, feasible: Bools) -> None:
        super()._set_tables(states, self.game.actions, feasible)
        self.opponent_actions = self.game.opponent_actions
        self.policy = uniform(self.game.feasible)
        self.opponent_policy: Floats = uniform(self.game.opponent_feasible)

    def _begin(self) -> None:
        self.game.refresh_turns()
        super()._begin()

    def _adopt(self, *tables: Floats) -> None:
        """The values and both strategies, which under a horizon are by time."""
        if horizon_of(self):
            self._set_times(*tables)
        else:
            self.values, self.policy, self.opponent_policy = tables

    @property
    def _players(self) -> Players:
        if hasattr(self, "game"):
            return self.game.players
        return Players((self.actions.size, self.opponent_actions.size), self._saved_turns)

    # Acting

    @functools.cached_property
    def _playing_rng(self) -> np.random.Generator:
        """A stream apart from `rng`, so that playing does not change what is learnt."""
        return np.random.default_rng([self.seed, 1])

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self.actions_at(observations, t, rng=None if deterministic else self._playing_rng)

    def actions_at(
        self,
        rows: NDArray,
        t: Any = 0,
        masks: Bools | None = None,
        rng: np.random.Generator | None = None,
    ) -> NDArray:
        indices, known = self._look_up(rows)
        probabilities = self._of_mover(indices, t)
        actions = probabilities.argmax(axis=1) if rng is None else drawn(probabilities, rng)
        return self.actions.rows(np.where(known, actions, 0))

    def _of_mover(self, indices: NDArray, t: Any) -> Floats:
        first: Floats = self._entries("policy", t, indices)
        if not (players := self._players).take_turns:
            return first
        return np.where(
            players.turns[indices, None], self._entries("opponent_policy", t, indices), first
        )

    def _rows_of(self, observation: Any, call: str) -> tuple[NDArray, bool]:
        """An `AECEnv`'s observation is the first player's, unless only the opponent can have it."""
        is_state = isinstance(observation, Mapping) and TURN in observation
        if is_state or not has_turn(self.observation_space):
            return super()._rows_of(observation, call)
        rows = np.concatenate(
            [spaces.to_rows(self.observation_space, with_turn(observation, k))[0] for k in (0, 1)]
        )
        indices = self.states.indices(rows)
        met = (indices >= 0) & self.feasible[indices].any(axis=1)
        if (
            met.all()
            and call.startswith("predict")
            and np.ptp(self._of_mover(indices, 0), axis=0).any()
        ):
            warn(
                "Either player can have this observation, and they would act otherwise. It is "
                "taken "
                f'as the first player\'s. To say whose, pass a dict with "{TURN}": True or False.'
            )
        opponents = met[1] and (not met[0] or call.startswith("opponent"))
        return rows[[int(opponents)]], False

    def strategy(self, state: Any, t: int = 0) -> "pandas.Series[float]":
        """The first player's probabilities at time `t`, by feasible action.

        The Series is empty where it is the opponent's turn.
        """
        return self._strategy(0, "strategy", state, t)

    def opponent_strategy(self, state: Any, t: int = 0) -> "pandas.Series[float]":
        """As `strategy`, for the opponent."""
        return self._strategy(1, "opponent_strategy", state, t)

    def _strategy(self, player: int, call: str, state: Any, t: int) -> "pandas.Series[float]":
        rows, _ = self._rows_of(state, f"{call}({{}})")
        if len(rows) != 1:
            raise ModelError(f"{call} takes one state, not a batch of {len(rows)}.")
        horizon = horizon_of(self)
        t = validation.at_most("t", t, horizon - 1, minimum=0) if horizon else 0
        self._require_known(rows, t)
        index, actions = self._look_up(rows)[0], (self.actions, self.opponent_actions)[player]
        players, joint = self._players.at(index), self.feasible[index]
        allowed = np.flatnonzero(players.feasible(player, joint) & players.moves(player, joint))
        names = spaces.column_names(actions.space, "action")
        columns = named_columns(names, actions.space, actions, actions.rows(allowed))
        shares = self._entries(self._timed[1 + player], t, index)[0, allowed]
        return series_by_action(shares, columns, "probability")

    # Showing and saving

    def tabulate_policy(self, named: Any = None) -> StrategyTable:
        return StrategyTable(self)

    def _chooser(self) -> tuple[Any, list[str]]:
        return choosers.mixed(self.tabulate_policy()), []

    def _state(self) -> dict[str, Any]:
        opponent = {"actions": self.opponent_actions.to_json(), "turns": self._players.turns}
        return super()._state() | {"opponent": opponent}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        replies = Numbering(self.opponent_policy.shape[1]).to_json()
        saved = state.get("opponent", {"actions": replies, "turns": np.zeros(0, bool)})
        if not hasattr(self, "game"):
            self.opponent_actions = numbering_from_json(saved["actions"])
            self._saved_turns: Bools = saved["turns"]
        elif not np.array_equal(saved["turns"], self._players.turns):
            raise OtherStatesError(
                "The saved agent's players take other turns than this game's. Pass the game it was "
                "trained on."
            )
