"""From a player's strategy as the user gives it to probabilities, and from two to joint play."""

import functools
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.adapters.batch_policy import (
    AgentPolicy,
    BatchPolicy,
    FunctionPolicy,
    PredictPolicy,
    is_users_code,
    varies,
)
from edp_gym.adapters.from_env.pettingzoo_game import has_turn, without_turn
from edp_gym.adapters.tabulating import require_same_horizon, require_spaces, stages_of, tabulate
from edp_gym.aliases import Bools, Floats, Ints, Space
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators.responses import Players, uniform
from edp_gym.errors import ModelError, describe
from edp_gym.models import spaces
from edp_gym.models.game_model import GameModel
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.codes import CodedNumbering
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible
from edp_gym.models.spaces.variables import variables_of

_ASKED_AGAIN = 200  # states, to tell a function that draws its action


class Side(NamedTuple):
    """What one player chooses among. `deciding` are the states in which it moves."""

    states: Numbering
    actions: Numbering
    feasible: Bools
    deciding: Ints

    @classmethod
    def of(cls, game: GameModel, player: int) -> "Side":
        players, joint = game.players, game.joint.feasible
        actions = game.opponent_actions if player else game.actions
        deciding = np.flatnonzero(players.moves(player, joint))
        return cls(game.states, actions, players.feasible(player, joint), deciding)

    @property
    def n_states(self) -> int:
        return self.states.size

    def states_in_use(self) -> Ints:
        return self.deciding


def strategy_of(game: GameModel, policy: Any, criterion: Criterion, player: int = 0) -> Floats:
    """A player's probabilities by state and action, and under a horizon perhaps by time.

    An agent that is not a game agent plays its greedy policy, as the game's env would.
    """
    side, name = Side.of(game, player), ("policy", "opponent")[player]
    both = side.states.space, side.actions.space
    if isinstance(policy, str):
        validation.one_of(name, policy, ["random"])
        return uniform(side.feasible)
    if hasattr(policy, "predict"):
        require_same_horizon(policy, criterion)
        require_spaces(policy, *both if not player else both[:1])
    if hasattr(policy, "opponent_policy"):
        table = getattr(
            policy, ("policy", "opponent_policy")[player] + "_by_time" * bool(horizon_of(policy))
        )
        policy = _renumbered(table, policy.states, side)
    elif hasattr(policy, "predict"):
        ours = hasattr(policy, "actions_at") and not (policy.remembers or is_users_code(policy))
        actor = AgentPolicy(policy, *both, rng=None) if ours else PredictPolicy(policy, *both)
        chosen = nearest_feasible(side.feasible, tabulate(actor, side, criterion))  # type: ignore[arg-type]
        policy = chosen[..., None] == np.arange(side.actions.size)
    elif callable(policy):
        times = stages_of(FunctionPolicy(policy, *both, problem=None), criterion)
        rules = [functools.partial(policy, t=t) for t in range(times)] if times else [policy]
        stages = np.array([_of_function(rule, side) for rule in rules])
        policy = stages if times else stages[0]
    if criterion.horizon and np.ndim(policy) == 3:
        stages = validation.finite_array(name, policy, (criterion.horizon, *side.feasible.shape))
        return np.array([as_strategy(name, stage, game, player) for stage in stages])
    return as_strategy(name, policy, game, player)


def as_strategy(name: str, given: Any, game: GameModel, player: int) -> Floats:
    """Probabilities by state and action, from those or from an action index for each state.

    What is given for the states in which the player does not move is ignored.
    """
    players, joint = game.players, game.joint.feasible
    feasible, strategy = players.feasible(player, joint), validation.finite_array(name, given)
    if strategy.shape == feasible.shape[:1]:
        strategy = (strategy[:, None] == np.arange(feasible.shape[1])).astype(float)
    if strategy.shape == feasible.shape:
        strategy = np.where(players.moves(player, joint)[:, None], strategy, uniform(feasible))
        for state in np.flatnonzero(np.abs(strategy.sum(axis=1) - 1) > 1e-6)[:1]:
            raise ModelError(
                f"In state {game.states.name(state)}, the probabilities of {name} sum to "
                f"{strategy[state].sum():.6g}. They must sum to 1."
            )
    strategy = validation.distribution(name, strategy, feasible.shape)
    for state, action in np.argwhere((strategy > 0) & ~feasible & joint.any(axis=1, keepdims=True))[
        :1
    ]:
        move = (game.opponent_actions if player else game.actions).name(action)
        raise ModelError(
            f"{name} plays action {move} in state {game.states.name(state)}, where it is "
            "infeasible."
        )
    return strategy


def _renumbered(table: Floats, states: Numbering, side: Side) -> Floats:
    """An agent's strategy, though it may have met the states in another order."""
    if states is side.states or type(states) is type(side.states) is Numbering:
        return table
    places = states.indices(side.states.rows(side.deciding))
    for state in side.deciding[places < 0][:1]:
        raise ModelError(
            f"The agent has no strategy for state {side.states.name(state)}. Pass the game that it "
            "was trained on."
        )
    out = np.tile(uniform(side.feasible), (*table.shape[:-2], 1, 1))
    out[..., side.deciding, :] = table[..., places, :]
    return out


def _of_function(function: Any, side: Side) -> Floats:
    """It gives an action, or a dict or a Series of the actions' probabilities."""
    table, space = uniform(side.feasible), side.states.space
    variables, names = variables_of(side.actions.space), variables_of(space)
    fields = set(variables.layout) if variables and isinstance(variables.layout, dict) else None

    def index(action: Any) -> int:
        if variables:
            return side.actions.index_of_row(variables.row(action, "the strategy's action"))
        return side.actions.index(action)

    def answer(state: int) -> dict[int, float]:
        seen = names.values(side.states.rows(state)) if names else side.states.point(state)
        try:
            chosen = function(without_turn(seen) if has_turn(space) else seen)
            if not hasattr(chosen, "items") or set(chosen.keys()) == fields:
                return {index(chosen): 1.0}
            return {index(action): float(share) for action, share in chosen.items()}
        except Exception as error:
            cause = str(error) if isinstance(error, ModelError) else f"{describe(error)}."
            raise ModelError(
                f"The strategy failed in state {side.states.name(state)}: {cause} It must give an "
                "action, or a dict of the actions' probabilities."
            ) from error

    for state in side.deciding.tolist():
        table[state], shares = 0, answer(state)
        table[state, list(shares)] = list(shares.values())
    for state in np.resize(side.deciding[::-1], _ASKED_AGAIN * bool(len(side.deciding))).tolist():
        if any(table[state, action] != share for action, share in answer(state).items()):
            error = varies(side.states.name(state))
            raise ModelError(f"{error} A mixed strategy returns a dict of probabilities.")
    return table


class JointPolicy(BatchPolicy):
    """Draws both players' actions from their strategies, each of which may be by time."""

    def __init__(
        self,
        states: Numbering,
        players: Players,
        strategies: tuple[Floats, Floats],
        joint_actions: Space,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(strategies, states.space, joint_actions)
        self._numbered, self._players, self._rng = states, players, rng

    def ask(self, states: States, t: int, masks: Bools | None) -> Floats:
        indices = self._numbered.indices(states.rows)
        for row in states.rows[indices < 0][:1]:
            if isinstance(self._numbered, CodedNumbering):
                raise self._numbered.unreached(row)
            where = spaces.describe(self._states, row, "state")
            raise ModelError(f"There is no strategy for {where}, which was never met.")
        stages = (table[t] if table.ndim == 3 else table for table in self.source)
        both = (drawn(stage[indices], self._rng) for stage in stages)
        assert self._numbering
        return self._numbering.rows(self._players.joined(indices, *both)).astype(float)


def drawn(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """An action for each row."""
    cdf = np.cumsum(probabilities, axis=1)
    return np.asarray((cdf > rng.random((len(cdf), 1)) * cdf[:, -1:]).argmax(axis=1))
