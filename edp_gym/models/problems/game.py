"""`Game`, a user's definition of a zero-sum Markov game, as a `Problem` over joint actions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, NDArray
from edp_gym.errors import ModelError, describe, shown
from edp_gym.models.problems.problem import Problem, parameter_words
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.variables import Variables

_CHUNK = 2**16  # states that are made Python's values at once, which bounds the memory


class Game:
    """A two-player zero-sum Markov game. Rewards are the first player's, who maximises them.

    Both players move at once, by ``step(state, action, opponent_action, rng)``. With
    `opponent_moves` they take turns, by ``step(state, action, rng)``. Each sees the whole state.
    Domains, draws and what `step` returns are as for a `Problem`, but no domain is an `Interval`.

    Args:
        opponent_actions: by default the same as `actions`.
        feasible: a function of (state, action), for the first player or for whoever moves.
        opponent_feasible: the same for the opponent, where both move at once.
        opponent_moves: a function of the state that says whether it is the opponent's turn.
        start, reward_range: as for a `Problem`.

    >>> def step(pennies, guess, coin, rng):
    ...     return pennies - 1, 1 if guess == coin else -1, pennies == 1
    >>> matching = Game(step, range(1, 4), ["heads", "tails"], start=3)
    """

    def __init__(
        self,
        step: Callable[..., Any],
        states: Any,
        actions: Any,
        opponent_actions: Any = None,
        *,
        start: Any = None,
        feasible: Callable[[Any, Any], Any] | None = None,
        opponent_feasible: Callable[[Any, Any], Any] | None = None,
        opponent_moves: Callable[[Any], Any] | None = None,
        reward_range: tuple[float, float] | None = None,
    ) -> None:
        self.opponent_moves = opponent_moves
        if opponent_moves is None:
            words = _simultaneous_words(step)
            domains = actions, actions if opponent_actions is None else opponent_actions
            joint_step, joint_actions = _with_both(step), dict(zip(words[1:], domains, strict=True))
            joint_feasible = _both_allowed(feasible, opponent_feasible)
        elif opponent_actions is None and opponent_feasible is None:
            words = parameter_words("In a turn-based game, step", step, "state", "action", "rng")
            words, domains = [*words[:2], words[1]], (actions, actions)
            joint_step, joint_actions, joint_feasible = step, actions, feasible
        else:
            raise ModelError(
                "In a turn-based game, actions and feasible are for whoever moves. List both "
                "players' actions there, and leave opponent_actions and opponent_feasible out."
            )
        self.actions = Variables(domains[0], words[1], "actions")
        self.opponent_actions = Variables(domains[1], words[2], "actions")
        self.states = Variables(states, words[0], "states")
        for column in self.states.columns + self.actions.columns + self.opponent_actions.columns:
            if not column.stride:
                raise ModelError(
                    f"A game needs finite states and actions, but {column.name} is an Interval. "
                    "Make it a range, or a list of values."
                )
        self.problem = _JointProblem(
            joint_step,
            states,
            joint_actions,
            start=start,
            feasible=joint_feasible,
            reward_range=reward_range,
        )
        self.problem.states, self.problem.game = self.states, self
        self._first_feasible = feasible
        functions = {"step": step, "feasible": feasible, "opponent_feasible": opponent_feasible}
        for name, function in (functions | {"opponent_moves": opponent_moves}).items():
            if function is not None and joint_step is not function is not joint_feasible:
                arguments = {"step": (*words, "rng"), "opponent_moves": ("state",)}
                self.problem.check_function(name, function, arguments.get(name, words[:2]))

    def turns(self, rows: NDArray) -> Bools:
        """Whether the opponent moves in each of these states."""
        assert self.opponent_moves
        build, turns = self.problem.packed_states.build, np.empty(len(rows), bool)
        for first in range(0, len(rows), _CHUNK):
            for k, row in enumerate(rows[first : first + _CHUNK].tolist(), first):
                try:
                    turns[k] = answer = self.opponent_moves(build(row))
                except Exception as error:
                    where = self.states.describe(row)
                    raise ModelError(
                        f"opponent_moves failed at {where}: {describe(error)}."
                    ) from error
                if answer not in (0, 1):
                    raise ModelError(
                        f"opponent_moves must return True or False, not {shown(answer)} "
                        f"({self.states.describe(row)})."
                    )
        return turns

    def side_without_action(self, row: NDArray) -> str:
        if self.opponent_moves:
            return "The opponent" if self.turns(np.array([row]))[0] else "The first player"
        state, allows = self.problem.packed_states.build(row), self._first_feasible
        rows = Numbering(self.actions.space()).all_rows
        moves = map(self.actions.values, rows[self.actions.on_strides(rows)])
        has_one = not allows or any(allows(state, move) for move in moves)
        return "The opponent" if has_one else "The first player"

    def __repr__(self) -> str:
        states, actions = (", ".join(variables.names) for variables in (self.states, self.actions))
        kind = "Turn-based" if self.opponent_moves else "Simultaneous"
        return f"<{kind} Game with states ({states}) and actions ({actions})>"


class _JointProblem(Problem):
    game: Game

    def stuck(self, row: NDArray, searched: bool = False) -> ModelError:
        unreached = ", or give start so that it is never reached" if self.start is None else ""
        return ModelError(
            f"{self.game.side_without_action(row)} has no feasible action at "
            f"{self.states.describe(row)}. Allow one, such as a pass, or end the game before that "
            f"state{unreached}."
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"game": self.game}


def _simultaneous_words(step: Any) -> list[str]:
    """The user's words for the state and the two actions."""
    try:
        words = parameter_words("step", step, "state", "action", "opponent_action", "rng")
    except ModelError as error:
        raise ModelError(f"{error} If the players take turns, give opponent_moves.") from None
    state, action, reply = (word.lstrip("_") for word in words[:3])
    return [state, action, reply if reply != action else f"opponent_{reply}"]


def _with_both(play: Callable[..., Any]) -> Callable[..., Any]:
    def step(state: Any, both: Any, rng: Any) -> Any:
        return play(state, both[0], both[1], rng)

    return step


def _both_allowed(first: Any, second: Any) -> Callable[[Any, Any], Any] | None:
    if first is None and second is None:
        return None
    first, second = (_anything if allows is None else allows for allows in (first, second))

    def feasible(state: Any, both: Any) -> Any:
        allowed = first(state, both[0])
        return second(state, both[1]) if allowed else allowed

    return feasible


def _anything(state: Any, action: Any) -> bool:
    return True
