"""Two-player zero-sum Markov games, and the MDP that player 1 faces against a fixed opponent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Space
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.exact_scores import default_tolerance
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix_games import Response, Solutions, solve_games
from edp_gym.bellman.operators.sampled import Step, first_above
from edp_gym.errors import ModelError, shown
from edp_gym.models.model import Model, require_room
from edp_gym.models.noise import NoiseDistribution
from edp_gym.models.simulator import Simulator, UserStep
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.step_model import ExactCost, StepModel
from edp_gym.models.tabular import TabularMDP
from edp_gym.runtime.compiler.intrinsics import borrow

GAME_CRITERIA: tuple[type[Criterion], ...] = (Discounted, Horizon)


class Game:
    """A zero-sum Markov game. Player 1 maximises in `joint`, whose action a · B + b is (a, b)."""

    def __init__(self, joint: Model, actions: Numbering, opponent_actions: Numbering) -> None:
        self.joint, self.states = joint, joint.states
        self.actions, self.opponent_actions = actions, opponent_actions
        self.shape = joint.n_states, actions.size, opponent_actions.size

    @property
    def feasible(self) -> Bools:
        return np.asarray(self.joint.feasible.reshape(self.shape).any(axis=2))

    @property
    def opponent_feasible(self) -> Bools:
        return np.asarray(self.joint.feasible.reshape(self.shape).any(axis=1))

    def solve_stage(self, q: Floats, strategies: str = "mixed") -> Solutions:
        """Solve the matrix game that the joint action values `q` make in each state."""
        return solve_games(q.reshape(self.shape), strategies, self.states.name)

    def backup(self, problem: Expectation, values: Floats, gamma: float, how: str) -> Solutions:
        """Shapley's operator."""
        return self.solve_stage(problem.action_values(values, gamma), how)

    def induct(self, problem: Expectation, criterion: Horizon, how: str = "mixed") -> Solutions:
        """Backward induction. The values and strategies are by time, and `gap` is the total."""

        def backup(ahead: Floats) -> tuple[Floats, ...]:
            *tables, gap = self.backup(problem, ahead, criterion.gamma, how)
            return *tables, np.array([gap])

        values, rows, columns, gaps = criterion.induct(backup, self.shape[0])
        return Solutions(values, rows, columns, float(gaps.sum()) + criterion.rounding(values))

    def equilibrium(self, criterion: Criterion) -> Solutions:
        """The equilibrium at time 0, by backward induction or Shapley's value iteration."""
        problem, values = self.joint.expectation(), np.zeros(self.shape[0])
        if isinstance(criterion, Horizon):
            values, rows, columns, gap = self.induct(problem, criterion)
            return Solutions(values[0], rows[0], columns[0], gap)
        assert isinstance(criterion, Discounted)
        for _ in range(int(criterion.accumulated(80))):
            stage = self.backup(problem, values, criterion.gamma, "mixed")
            bracket = criterion.bracket(values, stage.values, problem.can_terminate)
            if bracket.error <= max(1e-10 * np.abs(stage.values).max(), 4 * bracket.resolution):
                break
            values = stage.values
        return stage._replace(values=bracket.estimate)


def guaranteed(joint: Expectation, strategy: Floats, criterion: Criterion) -> Floats:
    """What player 1's strategy, which may be by time, earns against a best response."""
    if strategy.ndim == 2:
        response = Response(joint, 2, strategy)
        return -criterion.optimise(response, default_tolerance(joint.typical_rewards()) / 10).scores
    loss = np.zeros(strategy.shape[1])
    for stage in strategy[::-1]:
        loss, _ = Response(joint, 2, stage).greedy_backup(loss, criterion.gamma)
    return -loss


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


class TabularGame(Game):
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


class GameSimulator(Game):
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


class FixedOpponent(StepModel):
    """A game as player 1's MDP. An extra uniform at the end of `w` picks the opponent's action."""

    assumptions = ("the opponent keeps to its fixed policy, so the result is not an equilibrium",)

    def __init__(self, game: Game, strategy: Floats) -> None:
        super().__init__(game.states, game.actions)
        if not isinstance(joint := game.joint, StepModel):
            raise ModelError("An opponent can be fixed only in a TabularGame or GameSimulator.")
        self._joint, self._strategy, self.feasible = joint, strategy, game.feasible
        self.start, self.reward_range = joint.start, joint.reward_range
        self.distribution, self._inner = (
            NoiseDistribution([*joint.distribution.sources, None]),
            None,
        )
        self._cdf = np.cumsum(strategy, axis=1)
        self._cdf /= self._cdf[:, -1:]
        self.refresh()

    def refresh(self) -> None:
        self._joint.refresh()
        self.version = self._joint.version
        if self._inner is not self._joint._step:
            self._inner = self._joint._step  # type: ignore[assignment]
            self._step, self._kernels = _against(self._joint._step), {}
            self._data = self._joint._data, self._cdf

    @property
    def compiled(self) -> bool:
        return self._joint.compiled

    def sample(self, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        return self._joint.sample(state, _joint_action(self._cdf, state, action, w), w[:-1])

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

    def expectation(self) -> Response:
        joint = self._joint.expectation()
        if getattr(self, "_response", None) is None or self._response.joint is not joint:
            self._response: Response = Response(joint, 1, self._strategy)
        return self._response


def _joint_action(cdf: Floats, state: int, action: int, w: Floats) -> int:
    n_replies: int = cdf.shape[1]
    return action * n_replies + first_above(borrow(cdf)[state], 0, n_replies, w[-1])


def _against(play: Step) -> Step:
    def step(data: Any, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        return play(data[0], state, _joint_action(data[1], state, action, w), w[:-1])

    return step
