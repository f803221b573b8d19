"""Finds the two-player game behind whatever the user has."""

from typing import Any

import gymnasium as gym

from edp_gym import validation
from edp_gym.aliases import Env
from edp_gym.errors import ModelError
from edp_gym.games import responses
from edp_gym.games.env import GameEnv
from edp_gym.games.game import Game
from edp_gym.games.user_game import AgainstRandom, JointEnv, is_pettingzoo
from edp_gym.models.conversion import as_model, native_model
from edp_gym.models.environments.wrappers import peel
from edp_gym.policies import policy_table
from edp_gym.registry import DEFAULT_TIME_LIMIT


def is_game(thing: Any) -> bool:
    return isinstance(thing, Game) or is_pettingzoo(thing)


def native_game(env: Any) -> Game | None:
    """The table or step function behind an env of ours, unless a wrapper changes it."""
    if is_pettingzoo(env):
        from edp_gym.games.parallel import ParallelGame

        return env.game if type(env) is ParallelGame else None
    if isinstance(env, gym.Env) and isinstance(core := peel(env), GameEnv) and native_model(env):
        return core.game
    return env if isinstance(env, Game) else None


def as_game(env: Any) -> Game:
    if game := native_game(env):
        return game
    if is_pettingzoo(env):
        joint = JointEnv(env)
    elif isinstance(env, gym.Env) and isinstance(core := peel(env), AgainstRandom):
        joint = core.joint
    else:
        raise ModelError(
            "This needs a two-player game: a TabularGame, a GameSimulator, a PettingZoo "
            "ParallelEnv, or an env such as edp/Soccer-v0 with no wrapper that changes it."
        )
    return Game(as_model(joint), *joint.choices)


def player_env(game: Any, opponent: Any, gamma: float, max_episode_steps: int | None) -> Env:
    if native := native_game(game):
        return GameEnv(native, opponent, gamma, max_episode_steps)
    if not (isinstance(opponent, str) and opponent == "random"):
        raise ModelError('In a PettingZoo env of your own, the opponent can only be "random".')
    env = AgainstRandom(JointEnv(game))
    return gym.wrappers.TimeLimit(env, max_episode_steps) if max_episode_steps else env


def as_parallel_env(game: Any, *, max_episode_steps: int | None = DEFAULT_TIME_LIMIT) -> Any:
    """A game, or the game behind one of our envs, as a PettingZoo `ParallelEnv`."""
    from edp_gym.games.parallel import ParallelGame

    return game if is_pettingzoo(game) else ParallelGame(as_game(game), max_episode_steps)


def exploitability(game: Any, policy: Any, *, gamma: float) -> float:
    """The most, over states, that a best response makes player 1's policy fall short of v*.

    `policy` is any agent, probabilities (S, A), or an action for each state. It is exact, so the
    game must have a table or discrete noise.
    """
    game, gamma = as_game(game), validation.discount(gamma)
    game.joint.refresh()
    worst = responses.guaranteed(game.joint.expectation(), strategy_of(game, policy), gamma)
    return max(float((game.equilibrium(gamma).values - worst).max()), 0.0)


def strategy_of(game: Game, policy: Any) -> Any:
    """Player 1's probabilities. An agent that is not a game agent plays its greedy policy."""
    if hasattr(policy, "opponent_policy"):
        policy = policy.policy
    elif hasattr(policy, "predict") or callable(policy):
        policy = policy_table(GameEnv(game).model, policy)
    return responses.as_strategy("policy", policy, game.feasible)
