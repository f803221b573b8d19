"""Finds the two-player game behind whatever the user has."""

import functools
from typing import Any

import gymnasium as gym

from edp_gym.adapters.envs import as_env
from edp_gym.adapters.from_env.pettingzoo_game import AgainstRandom, JointEnv, turns_in
from edp_gym.adapters.from_env.wrappers import strip_wrappers
from edp_gym.adapters.kinds import is_pettingzoo, native_game
from edp_gym.adapters.task import Task
from edp_gym.adapters.to_env.model_env import ModelEnv
from edp_gym.errors import HiddenStateError, ModelError, TooManyStatesError
from edp_gym.models.game_model import GameModel, model_of_game, too_large_a_game
from edp_gym.models.model import Model
from edp_gym.models.problems.game import Game
from edp_gym.models.step_model import StepModel
from edp_gym.registry import DEFAULT_TIME_LIMIT


def as_game(env: Any, horizon: int | None = None, enumerates: bool = False) -> GameModel:
    """With `enumerates`, a `ParallelEnv` gets a table if it can, as an `AECEnv` always does."""
    if isinstance(env, Game):
        return model_of_game(env, horizon)
    if game := native_game(env):
        return game
    joint = joint_env(env)
    try:
        model = _model_of(joint, enumerates or joint.take_turns)
    except HiddenStateError as error:
        raise _hidden_information(joint, str(error)) from None
    first, second = joint.choices
    if not joint.take_turns:
        return GameModel(model, first, second, source=joint)
    space = joint.observation_space
    return GameModel(model, first, second, functools.partial(turns_in, space), joint)


def joint_env(env: Any) -> JointEnv:
    if is_pettingzoo(env):
        return JointEnv(env)
    if isinstance(env, gym.Env) and isinstance(core := strip_wrappers(env), AgainstRandom):
        return core.joint
    raise ModelError(
        "This needs a two-player game: a Game, a TabularGame, a GameSimulator, a PettingZoo "
        "env, or an env such as edp/Soccer-v0 with no wrapper that changes it."
    )


def _model_of(joint: JointEnv, enumerates: bool) -> Model:
    task = Task(joint)
    if not enumerates:
        return task.model()
    task.finder().refuses_hidden = True
    if isinstance(model := task.best_model(), str):
        raise TooManyStatesError(too_large_a_game(model))
    return model


def _hidden_information(joint: JointEnv, evidence: str) -> ModelError:
    at_once = " If the players really move at once, pass its parallel_env()." * joint.take_turns
    return HiddenStateError(
        "The game has hidden information, and minimax methods need both players to see the whole "
        f"state.{at_once} {evidence}"
    )


def as_parallel_env(game: Any, *, max_episode_steps: int | None = DEFAULT_TIME_LIMIT) -> Any:
    """A game, or the game behind one of our envs, as a PettingZoo `ParallelEnv`.

    In a turn-based game, the action of the player who waits is ignored.
    """
    from edp_gym.adapters.to_env.parallel_env import ParallelGame

    if is_pettingzoo(game) and not hasattr(game, "agent_iter"):
        return game
    joint = (game := as_game(game)).joint
    if isinstance(joint, StepModel):
        return ParallelGame(game, ModelEnv(joint, max_episode_steps))
    return ParallelGame(game, as_env(joint))
