"""What every shipped env promises."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from edp_gym import ModelError, registry
from edp_gym.models.spaces.variables import variables_of

EVERY = pytest.mark.parametrize("env_id", registry.ENVS)


@EVERY
def test_passes_both_checkers_and_has_a_time_limit(env_id):
    env = gym.make(env_id)
    with warnings.catch_warnings(action="ignore"):
        check_env(env.unwrapped)
        sb3_check_env(env)
    assert env.spec.max_episode_steps == 200


@EVERY
def test_the_hook_and_the_masks(env_id):
    env = gym.make(env_id)
    env.observation_space.seed(0)
    for _ in range(5):
        wanted = env.observation_space.sample()
        if game := getattr(env.unwrapped, "game", None):  # it has only the states that are reached
            wanted = game.states.point(env.observation_space.np_random.integers(game.states.size))
        elif variables := variables_of(env.observation_space):  # a Box may hold some whole numbers
            wanted = np.where(variables.strides, np.floor(wanted), wanted).astype(wanted.dtype)
        assert data_equivalence(env.reset(options={"state": wanted})[0] + 0 * wanted, wanted + 0)
        if isinstance(env.action_space, gym.spaces.Discrete):
            mask = env.get_wrapper_attr("action_masks")()
            assert (mask.shape, mask.any()) == ((env.action_space.n,), True)
    with pytest.raises(ModelError, match=r"outside|is not in"):
        env.reset(options={"state": wanted + 100_000})
