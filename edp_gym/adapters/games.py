"""Finds the two-player game behind whatever the user has."""

from typing import Any

import gymnasium as gym

from edp_gym.adapters.envs import as_env
from edp_gym.adapters.from_env.pettingzoo_game import AgainstRandom, JointEnv
from edp_gym.adapters.from_env.wrappers import strip_wrappers
from edp_gym.adapters.kinds import is_pettingzoo, native_game
from edp_gym.adapters.task import as_model
from edp_gym.errors import ModelError
from edp_gym.models.game import Game
from edp_gym.registry import DEFAULT_TIME_LIMIT


def as_game(env: Any) -> Game:
    if game := native_game(env):
        return game
    if is_pettingzoo(env):
        joint = JointEnv(env)
    elif isinstance(env, gym.Env) and isinstance(core := strip_wrappers(env), AgainstRandom):
        joint = core.joint
    else:
        raise ModelError(
            "This needs a two-player game: a TabularGame, a GameSimulator, a PettingZoo "
            "ParallelEnv, or an env such as edp/Soccer-v0 with no wrapper that changes it."
        )
    return Game(as_model(joint), *joint.choices)


def as_parallel_env(game: Any, *, max_episode_steps: int | None = DEFAULT_TIME_LIMIT) -> Any:
    """A game, or the game behind one of our envs, as a PettingZoo `ParallelEnv`."""
    from edp_gym.adapters.to_env.parallel_env import ParallelGame

    if is_pettingzoo(game):
        return game
    game = as_game(game)
    return ParallelGame(game, as_env(game.joint, max_episode_steps=max_episode_steps))
