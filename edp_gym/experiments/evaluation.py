"""Judges an agent: exactly where the model allows, and otherwise by simulation."""

import contextlib

from edp_gym.aliases import Env
from edp_gym.errors import ModelError
from edp_gym.experiments.episode_judge import EpisodeJudge
from edp_gym.experiments.exact_judges import GameJudge, InventoryJudge, ModelJudge
from edp_gym.experiments.judge import Judge
from edp_gym.games.conversion import native_game
from edp_gym.inventory.env import inventory_behind
from edp_gym.models.conversion import table_model
from edp_gym.models.environments.wrappers import time_limit


def judge_for(env: Env, gamma: float) -> Judge:
    """`env` must be the judge's own, and not the one being trained on."""
    model, game = table_model(env), native_game(env)
    if model and game:
        with contextlib.suppress(ModelError):  # of noise that is not discrete
            return GameJudge(game, model, gamma, time_limit(env))
    elif model:
        return ModelJudge(model, gamma, time_limit(env))
    if inventory := inventory_behind(env):
        return InventoryJudge(inventory, gamma, time_limit(env))
    return EpisodeJudge(env, gamma)
