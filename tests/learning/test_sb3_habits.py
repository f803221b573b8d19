"""Vector envs, callbacks and TensorBoard, as SB3's users write them."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import (
    CallbackList,
    CheckpointCallback,
    EvalCallback,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from edp_gym import ModelError, solve
from edp_gym.agents import A2C, EVI, PPO, Agent, QLearning
from edp_gym.conversion.task import Task
from problems import FOREST_VALUES, Forest, scalars

BRIEF = {"seed": 0, "n_steps": 32, "batch_size": 32, "n_epochs": 1}
LAKE = {"id": "FrozenLake-v1", "is_slippery": False}


@pytest.mark.parametrize(
    "make",
    [lambda: gym.vector.SyncVectorEnv([Forest] * 2), lambda: make_vec_env(Forest, 2)],
    ids=["gym", "sb3"],
)
def test_solve_takes_a_vector_env(make):
    assert solve(make(), gamma=0.9, verbose=False).values == pytest.approx(FOREST_VALUES)


def test_a_natively_vectorised_env_is_made_single_with_its_arguments():
    env = Task(gym.make_vec("CartPole-v1", 3, sutton_barto_reward=True)).env
    env.reset(seed=0)
    assert (env.step(0)[1], env.spec.max_episode_steps) == (0, 500)


def test_what_one_env_would_lack_is_refused():
    with pytest.raises(ModelError, match=r"VecNormalize changes .* Pass env\.venv"):
        solve(VecNormalize(make_vec_env("CartPole-v1")), gamma=0.9)
    mixed = [lambda: gym.make(**LAKE), lambda: gym.make("FrozenLake-v1")]
    with pytest.raises(ModelError, match="envs of this vector env differ"):
        EVI(gym.vector.SyncVectorEnv(mixed))


def test_sb3_trains_on_a_vec_env_as_it_would_alone():
    import stable_baselines3

    def stacked():
        return VecFrameStack(make_vec_env("CartPole-v1", 2), 2)

    ours, theirs = (
        PPO(stacked(), **BRIEF).learn(128),
        stable_baselines3.PPO("MlpPolicy", stacked(), device="cpu", **BRIEF),
    )
    seen = np.random.default_rng(0).normal(size=(50, 8))
    theirs.set_logger(stable_baselines3.common.logger.Logger(None, []))
    known = (
        theirs.learn(128)
        .policy.predict_values(theirs.policy.obs_to_tensor(seen)[0])
        .detach()
        .ravel()
    )
    assert ours.values_at(seen) == pytest.approx(known, abs=1e-4)


def test_normalisation_is_saved_with_the_agent(tmp_path):
    agent = PPO(gym.make("Pendulum-v1"), n_envs=3, normalize=True, **BRIEF).learn(96)
    agent.save(tmp_path / "agent")
    seen, statistics = (
        np.array([0.6, 0.8, 5], np.float32),
        agent.sb3.get_vec_normalize_env().obs_rms,
    )
    known = agent.sb3.predict(
        (seen - statistics.mean) / np.sqrt(statistics.var), deterministic=True
    )[0]
    assert (agent.sb3.n_envs, agent.samples) == (3, 96)
    for loaded in (
        Agent.load(tmp_path / "agent"),
        Agent.load(tmp_path / "agent", gym.make("Pendulum-v1")),
    ):
        assert loaded.predict(seen, deterministic=True)[0] == pytest.approx(known, abs=1e-6)
        assert loaded.value(seen) == pytest.approx(agent.value(seen))
    assert loaded.learn(96).sb3.get_vec_normalize_env().obs_rms.count > 190


def test_a_multi_input_policy():
    space = gym.spaces.Dict({"age": gym.spaces.Discrete(3), "sun": gym.spaces.Box(0, 1, (2,))})
    env = gym.wrappers.TransformObservation(
        Forest(), lambda age: {"age": age, "sun": np.ones(2, "f")}, space
    )
    agent = A2C(env, policy="MultiInputPolicy", seed=0).learn(10)
    assert list(agent.sb3.policy.features_extractor.extractors) == ["age", "sun"]
    assert agent.predict(env.reset()[0])[0] in (0, 1)


@pytest.mark.parametrize("kind", [EVI, QLearning, PPO])
def test_training_stops_at_a_reward_threshold(kind, tmp_path):
    lake = {"desc": ["SFF", "FFG"], **LAKE}
    stop = StopTrainingOnRewardThreshold(1)
    judge = EvalCallback(
        Monitor(gym.make(**lake)), stop, eval_freq=100, best_model_save_path=tmp_path, verbose=0
    )
    agent = kind(gym.make(**lake), gamma=0.9, **(BRIEF if kind is PPO else {"seed": 0}))
    agent.learn(50_000, callback=[CallbackList([judge]), CheckpointCallback(100, tmp_path)])
    assert judge.best_mean_reward == 1
    assert agent.samples < 10_000
    assert Agent.load(tmp_path / "best_model.zip").predict(5 - 1, deterministic=True)[0] == 2
    assert any(tmp_path.glob("rl_model_*_steps.zip"))


def test_tb_log_name(tmp_path):
    agent = EVI(gym.make(**LAKE), gamma=0.5, seed=0)
    agent.tensorboard_log = tmp_path
    agent.learn(iterations=3, tb_log_name="mine")
    assert [value for _, value in scalars(tmp_path / "mine_1")["train/residual"]] == [1, 0.5, 0.25]


@pytest.mark.long
def test_a_study_takes_a_recipe_and_logs_in_the_envs_units(cli, tmp_path):
    (tmp_path / "s.toml").write_text("""
        envs = ["Pendulum-v1"]
        seeds = 1
        samples = 800
        gamma = 0.5
        [[agents]]
        name = "ppo"
        n_envs = 2
        normalize = true
        args = { n_steps = 100, batch_size = 100, n_epochs = 1, reward_scale = 0.001 }
    """)
    assert cli("compare s.toml --out out").status == 0
    [run] = tmp_path.glob("out/*/*/seed-0")
    logged = scalars(run)
    assert -2000 < logged["rollout/ep_rew_mean"][-1][1] < -700
    assert {"train/value_loss", "eval/return"} <= logged.keys()
    assert Agent.load(run / "agent.npz").settings["n_envs"] == 2
