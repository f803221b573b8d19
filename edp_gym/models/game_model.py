"""A zero-sum Markov game as a finite model, and the MDP of player 1 against a fixed opponent."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, NDArray, Space
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.equilibrium import ExactGame
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.responses import Players
from edp_gym.bellman.operators.sampled import Step, first_above
from edp_gym.errors import ModelError, TooManyStatesError, shown
from edp_gym.models.model import Model, require_room
from edp_gym.models.noise import NoiseDistribution
from edp_gym.models.problems.game import Game
from edp_gym.models.problems.model import ProblemModel
from edp_gym.models.simulator import Simulator, UserStep
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.step_model import ExactCost, StepModel
from edp_gym.models.tabular import TabularMDP
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.intrinsics import borrow

# A table of more would take several GB.
_MOST_STATES, _MOST_PAIRS = 10_000_000, 200_000_000


class GameModel:
    """A zero-sum Markov game, as the model of its joint actions. The first player maximises.

    Args:
        turns_of: in a turn-based game, says for rows of states whether the opponent moves.
        source: the `Game` or the env that it was made from.
    """

    def __init__(
        self,
        joint: Model,
        actions: Numbering,
        opponent_actions: Numbering,
        turns_of: Callable[[NDArray], Bools] | None = None,
        source: Any = None,
    ) -> None:
        self.joint, self.states = joint, joint.states
        self.actions, self.opponent_actions = actions, opponent_actions
        self.shape = joint.n_states, actions.size, opponent_actions.size
        self._turns_of, self.source = turns_of, source
        self._rule = rule = getattr(source, "opponent_moves", None)
        self._turns, self._asked = np.zeros((2, joint.n_states * bool(turns_of)), bool)
        self._fingerprint = rule and Capture(rule).fingerprint

    @property
    def players(self) -> Players:
        """An env's states are met as it is sampled, so whose turn they are is asked as needed."""
        if self._turns_of and not self._asked.all():
            new = np.flatnonzero(self.joint.feasible.any(axis=1) & ~self._asked)
            self._turns[new], self._asked[new] = self._turns_of(self.states.rows(new)), True
        return Players(self.shape[1:], self._turns)

    def refresh(self) -> None:
        """Take in any change to the user's code."""
        self.joint.refresh()
        self.refresh_turns()

    def refresh_turns(self) -> None:
        code = self._rule and Capture(self._rule)
        if code and not (code.is_complete and code.fingerprint == self._fingerprint):
            before, self._asked[:] = self.players.turns.copy(), False
            if (self.players.turns != before).any():
                self._turns[:] = before
                raise ModelError(
                    "opponent_moves has changed since this agent was built. Build a new one."
                )

    @property
    def feasible(self) -> Bools:
        return self.players.feasible(0, self.joint.feasible)

    @property
    def opponent_feasible(self) -> Bools:
        return self.players.feasible(1, self.joint.feasible)

    def exact(self, criterion: Criterion, table: Expectation | None = None) -> ExactGame:
        """With its true transitions, or with those of an estimated `table`."""
        table = table or self.joint.expectation()
        return ExactGame(table, self.players, criterion.on(self.joint), self.states.name)


def model_of_game(game: Game, horizon: int | None = None) -> GameModel:
    """Over the states that can be reached, within the horizon if there is one."""
    most = int(min(_MOST_STATES, _MOST_PAIRS // game.problem.actions.size))
    try:
        joint = ProblemModel(game.problem, most, horizon=horizon)
    except TooManyStatesError:
        cause = f"it has over {most:,} states, each with {game.problem.actions.size:,} ways to move"
        reached = " Give start, so that only the states that can be reached count." * (
            game.problem.start is None
        )
        raise TooManyStatesError(too_large_a_game(cause) + reached) from None
    joint.require_actions()
    sides = (Numbering(actions.space()) for actions in (game.actions, game.opponent_actions))
    return GameModel(joint, *sides, game.turns if game.opponent_moves else None, game)  # type: ignore[call-arg, arg-type]


def too_large_a_game(cause: str) -> str:
    return (
        f"The game has too many states to solve, since {cause}. Solve a smaller one, or learn "
        "against a fixed opponent with an env of your own."
    )


class _Joint:
    """Names the two actions in messages."""

    states: Numbering

    def __init__(self, n_replies: int, *arguments: Any, **keywords: Any) -> None:
        self._n_replies = n_replies
        super().__init__(*arguments, **keywords)

    def pair_name(self, state: int, action: int) -> str:
        move, reply = divmod(int(action), self._n_replies)
        return f"state {self.states.name(state)}, action {move}, opponent's action {reply}"


class _JointTable(_Joint, TabularMDP):
    pass


class _JointSimulator(_Joint, Simulator):
    pass


class TabularGame(GameModel):
    """A zero-sum Markov game given by tables. Rewards are paid to player 1, who maximises.

    Args:
        transitions: dense (S, A, B, S), or SciPy sparse (S·A·B, S).
        rewards: (S, A, B), or (S, A, B, S) by next state.
        feasible, opponent_feasible: boolean (S, A) and (S, B).
        terminal, start: as for `TabularMDP`.

    >>> pennies = TabularGame(np.ones((1, 2, 2, 1)), [[[1, -1], [-1, 1]]])
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        *,
        feasible: Any = None,
        opponent_feasible: Any = None,
        terminal: Any = None,
        start: Any = None,
    ) -> None:
        rewards = validation.float_array("rewards", rewards)
        if rewards.ndim not in (3, 4) or rewards.shape[3:] not in ((), rewards.shape[:1]):
            raise ModelError(f"rewards must be (S, A, B) or (S, A, B, S), not {rewards.shape}.")
        s, a, b = rewards.shape[:3]
        if not hasattr(transitions, "tocsr"):
            transitions = validation.float_array("transitions", transitions, (s, a, b, s))
            transitions = transitions.reshape(s, a * b, s)
        elif transitions.shape != (s * a * b, s):
            raise ModelError(f"Sparse transitions must be (S·A·B, S), not {transitions.shape}.")
        joint = _JointTable(
            b,
            transitions,
            rewards.reshape(s, a * b, *rewards.shape[3:]),
            feasible=_both(feasible, opponent_feasible, s, a, b),
            terminal=terminal,
            start=start,
        )
        super().__init__(joint, Numbering(a), Numbering(b))


class GameSimulator(GameModel):
    """A zero-sum Markov game given by ``step(state, a, b, w) -> (next_state, reward, terminated)``.

    The reward is paid to player 1, who chooses `a` and maximises. `opponent_feasible` gives the
    choices of `b`. The other arguments are those of `Simulator`.
    """

    def __init__(
        self,
        step: UserStep,
        n_states: int,
        n_actions: int,
        n_opponent_actions: int,
        *,
        noise: Any = None,
        feasible: Any = None,
        opponent_feasible: Any = None,
        reward_range: tuple[float, float] | None = None,
        start: Any = None,
        observation_space: Space | None = None,
    ) -> None:
        if not callable(step):
            raise ModelError(f"step must be a function of (state, a, b, w), not {shown(step)}.")
        s, a = validation.count("n_states", n_states), validation.count("n_actions", n_actions)
        b = validation.count("n_opponent_actions", n_opponent_actions)
        joint = _JointSimulator(
            b,
            _over_joint_actions(step, b),
            s,
            a * b,
            noise=noise,
            feasible=_both(feasible, opponent_feasible, s, a, b),
            reward_range=reward_range,
            start=start,
            observation_space=observation_space,
        )
        super().__init__(joint, Numbering(a), Numbering(b))


def _over_joint_actions(play: UserStep, n_replies: int) -> Callable[..., Any]:
    def step(state: int, action: int, w: Floats) -> Any:
        return play(state, action // n_replies, action % n_replies, w)

    return step


def _both(feasible: Any, opponent_feasible: Any, s: int, a: int, b: int) -> Bools:
    require_room(s, a * b, 10)

    def mask(name: str, given: Any, n: int) -> Bools:
        if callable(given):
            given = [[given(state, action) for action in range(n)] for state in range(s)]
        return np.ones((s, n), bool) if given is None else validation.mask(name, given, (s, n))

    first, other = mask("feasible", feasible, a), mask("opponent_feasible", opponent_feasible, b)
    return (first[:, :, None] & other[:, None, :]).reshape(s, a * b)


class _WithReply(NoiseDistribution):
    """A game's noise, and then a uniform."""

    def __init__(self, joint: NoiseDistribution) -> None:
        super().__init__([*joint.sources, None])
        self._joint, self.width = joint, joint.width + 1

    def completed(self, points: Floats) -> Floats:
        return np.concatenate([self._joint.completed(points[..., :-1]), points[..., -1:]], axis=-1)


class FixedOpponent(StepModel):
    """A game as player 1's MDP. An extra uniform at the end of `w` picks the opponent's action.

    The opponent's turn is a step too, in which only the first action is feasible and has no effect.
    So a discount or a horizon means what it does in the game.
    """

    assumptions = ("the opponent keeps to its fixed policy, so the result is not an equilibrium",)

    def __init__(self, game: GameModel, strategy: Floats) -> None:
        super().__init__(game.states, game.actions)
        if not isinstance(joint := game.joint, StepModel):
            raise ModelError("An opponent can be fixed only in a game that can be enumerated.")
        self._game, self._joint, self._strategy = game, joint, strategy
        self.start, self.reward_range, self.feasible = (
            joint.start,
            joint.reward_range,
            game.feasible,
        )
        self.start_draws, self.start_observed = joint.start_draws, joint.start_observed
        self.possible_starts = getattr(joint, "possible_starts", np.zeros(0, np.int64))
        self._cdf = np.cumsum(strategy, axis=1)
        self._cdf /= self._cdf[:, -1:]
        self._inner: Step | None = None
        self._response: tuple[Expectation, Expectation] | None = None
        self.refresh()

    @functools.cached_property
    def distribution(self) -> NoiseDistribution:  # type: ignore[override]
        return _WithReply(self._joint.distribution)

    def refresh(self) -> None:
        self._game.refresh()
        self.version = self._joint.version
        if self._inner is not self._joint._step:
            self._inner, self._replies = self._joint._step, (self._cdf, self._game.players.turns)
            self._step, self._kernels = _against(self._joint._step), {}
            self._data = self._joint._data, self._replies
            vars(self).pop("distribution", None)

    @property
    def compiled(self) -> bool:
        return self._joint.compiled

    def sample(self, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        return self._joint.sample(state, _joint_action(self._replies, state, action, w), w[:-1])

    def _failure(self, state: int, action: int, error: Exception) -> ModelError:
        blamed = self._joint._failure(state, 0, error).args[0]
        return ModelError(
            blamed.replace(self._joint.pair_name(state, 0), self.pair_name(state, action))
        )

    def unlike_python(self, state: int, error: Exception) -> Exception:
        self._kernels = {}
        return self._joint.unlike_python(state, error)

    def fingerprint(self) -> str:
        return self._joint.fingerprint()

    @property
    def exact_cost(self) -> ExactCost:
        """The opponent's draw is summed over, whatever else the noise has."""
        return self._joint.exact_cost

    def expectation(self) -> Expectation:
        joint = self._joint.expectation()
        if self._response is None or self._response[0] is not joint:
            self._response = joint, self._game.players.against(1, self._strategy, joint)
        return self._response[1]

    @property
    def truncation(self) -> int:
        return self._joint.truncation


def _joint_action(replies: tuple[Floats, Bools], state: int, action: int, w: Floats) -> int:
    cdf, turns = replies
    reply: int = first_above(borrow(cdf)[state], 0, cdf.shape[1], w[-1])
    if len(turns):
        return reply if turns[state] else int(action)
    return int(action * cdf.shape[1] + reply)


def _against(play: Step) -> Step:
    def step(data: Any, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        return play(data[0], state, _joint_action(data[1], state, action, w), w[:-1])

    return step
