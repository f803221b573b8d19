"""From whatever the user has to an env, or to a player's strategy."""

import copy
from typing import Any

import gymnasium as gym

from edp_gym import validation
from edp_gym.adapters.from_env.env_model import EnvModel, EnvWithModel
from edp_gym.adapters.from_env.pettingzoo_game import AgainstRandom, JointEnv
from edp_gym.adapters.from_env.wrappers import in_own_units
from edp_gym.adapters.kinds import (
    is_game,
    is_masked_anew,
    native_game,
    native_problem,
    require_env,
    unchanged,
)
from edp_gym.adapters.strategies import strategy_of
from edp_gym.adapters.to_env.coupled_env import CoupledEnv
from edp_gym.adapters.to_env.model_env import GameEnv, ModelEnv
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.aliases import Env, Floats
from edp_gym.bellman.criteria.choosing import criterion_of, horizon_of
from edp_gym.errors import ModelError, naming_states, shown
from edp_gym.models.coupled.problem import WeaklyCoupled
from edp_gym.models.game_model import GameModel, model_of_game
from edp_gym.models.model import Model
from edp_gym.models.problems.game import Game
from edp_gym.models.problems.problem import Problem
from edp_gym.models.step_model import StepModel
from edp_gym.registry import DEFAULT_TIME_LIMIT

_OPPONENTS = ("random", "equilibrium")


def against(game: Game | GameModel, opponent: Any, gamma: float) -> tuple[GameModel, Floats]:
    """The game's model and the opponent's strategy. The arguments are as for `as_env`."""
    model = model_of_game(game) if isinstance(game, Game) else game
    if (
        isinstance(opponent, str)
        and validation.one_of("opponent", opponent, _OPPONENTS) != "random"
    ):
        with naming_states(model.states.name):
            return model, model.exact(criterion_of(gamma)).equilibrium().columns
    if horizon_of(opponent):
        raise ModelError(
            "An env's opponent sees only the state, and this one plays by the time. For its "
            "first step's strategy, pass opponent.opponent_policy."
        )
    return model, strategy_of(model, opponent, criterion_of(gamma), player=1)


def as_env(
    model: Any,
    *,
    max_episode_steps: int | None = DEFAULT_TIME_LIMIT,
    opponent: Any = None,
    opponent_gamma: float = 0.9,
) -> gym.Env[Any, Any]:
    """A Gymnasium env for any problem, model or game. An env is returned as it is.

    A game's env is for player 1. `opponent` is "random" (the default), "equilibrium" at the
    discount `opponent_gamma`, a game agent, or player 2's strategy as an array or a function. In a
    turn-based game the opponent's move is a step too, whose action is ignored.
    """
    if max_episode_steps is not None:
        max_episode_steps = validation.count("max_episode_steps", max_episode_steps)
    if is_game(model):
        opponent = "random" if opponent is None else opponent
        return _player_env(model, opponent, opponent_gamma, max_episode_steps)
    if opponent is not None:
        raise ModelError("opponent is for a game. For a shipped env, give it to gym.make.")
    if isinstance(model, gym.Env):
        return model
    if isinstance(model, WeaklyCoupled):
        return CoupledEnv(model, max_episode_steps)
    if isinstance(model, EnvModel):
        return EnvWithModel(model)
    if problem := native_problem(model):
        return ProblemEnv(problem, max_episode_steps)
    if not isinstance(model, StepModel):
        raise ModelError(
            f"Expected a Gymnasium env, a Problem, a TabularMDP or a Simulator, not {shown(model)}."
            + (" Pass gym.make(...) in place of the id." if isinstance(model, str) else "")
        )
    return ModelEnv(model, max_episode_steps)


def _player_env(game: Any, opponent: Any, gamma: float, max_episode_steps: int | None) -> Env:
    if native := game if isinstance(game, Game) else native_game(game):
        return GameEnv(*against(native, opponent, gamma), max_episode_steps)
    if not (isinstance(opponent, str) and opponent == "random"):
        raise ModelError('In a PettingZoo env of your own, the opponent can only be "random".')
    env = AgainstRandom(JointEnv(game))
    return gym.wrappers.TimeLimit(env, max_episode_steps) if max_episode_steps else env


def playable(env: Any) -> Env:
    """A checked env, from an env or a model."""
    return in_own_units(
        require_env(as_env(env) if isinstance(env, Model | Problem | WeaklyCoupled) else env)
    )


def unlimited(env: Env) -> Env:
    """For an env of ours that has a time limit built in, a copy with none."""
    core: Any = unchanged(env, ModelEnv) or unchanged(env, ProblemEnv) or unchanged(env, CoupledEnv)
    if core is None or core.max_episode_steps is None or is_masked_anew(env):
        return env
    twin = copy.copy(core)
    twin.max_episode_steps = None
    return twin  # type: ignore[no-any-return]
