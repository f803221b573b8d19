"""Vector envs, callbacks and TensorBoard, as SB3's users write them."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    CheckpointCallback,
    EvalCallback,
    LogEveryNTimesteps,
    ProgressBarCallback,
    StopTrainingOnMaxEpisodes,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

from edp_gym import ModelError, ModelWarning, solve
from edp_gym.adapters.task import Task
from edp_gym.agents import A2C, DQN, EVI, PPO, Agent, MaskablePPO, QLearning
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


MASK = np.array([0, 1, 0, 0, 0, 1], bool)


class Shop(gym.Env):
    """Only the action (1, 2) is allowed."""

    observation_space, action_space = gym.spaces.Box(0, 1, (2,)), gym.spaces.MultiDiscrete([3, 3])
    forbidden = level = 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(2, "f"), {}

    def step(self, action):
        self.forbidden += tuple(action) != (1, 2)
        return self.np_random.random(2).astype("f"), 1.0, False, False, {"lost": 3, "episode": 1}

    def action_masks(self):
        return MASK

    def set_level(self, level):
        self.level = level


class Call(BaseCallback):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def _on_step(self):
        self.function(self)
        return True


@pytest.mark.parametrize("kind", [PPO, MaskablePPO])
@pytest.mark.parametrize("recipe", [{}, {"n_envs": 2}, {"normalize": True}], ids=str)
def test_masks_hold_under_any_recipe(kind, recipe):
    agent = kind(shop := Shop(), **BRIEF, **recipe).learn(32)
    assert shop.forbidden == 0
    assert agent.predict(np.zeros(2, "f"), action_masks=MASK)[0].tolist() == [1, 2]


def test_a_callback_has_the_algorithm_and_the_env():
    def meddle(callback):
        assert isinstance(callback.model, stable_baselines3.PPO)
        callback.model.ent_coef = callback.locals["infos"][0]["lost"]
        callback.training_env.env_method("set_level", 2)

    agent = PPO(shop := Shop(), **BRIEF).learn(32, callback=Call(meddle))
    assert (agent.sb3.ent_coef, shop.level) == (3, 2)
    assert "predict" not in vars(agent.sb3)


def test_a_function_of_locals_and_globals_is_a_callback():
    agent = PPO(Shop(), **BRIEF).learn(320, callback=lambda local, _: local["n_steps"] < 5)
    assert agent.samples == 6


def test_hindsight_replay(tmp_path):
    bits, replay = BitFlippingEnv(3, max_steps=3), stable_baselines3.HerReplayBuffer
    agent = DQN(bits, policy="MultiInputPolicy", replay_buffer_class=replay, learning_starts=20)
    buffer = agent.learn(60).sb3.replay_buffer
    reached, wanted = (buffer.next_observations[f"{k}_goal"][:60] for k in ("achieved", "desired"))
    assert np.array_equal((reached == wanted).all(axis=2), buffer.rewards[:60] == 0)
    agent.save(tmp_path / "agent")
    assert Agent.load(tmp_path / "agent").predict(bits.reset()[0])[0] in range(3)


def test_frames_that_are_stacked_after_normalising(tmp_path):
    stacked = VecFrameStack(normalised := VecNormalize(make_vec_env("CartPole-v1")), 2)
    PPO(stacked, **BRIEF).learn(32).save(tmp_path / "agent")
    agent, normalised.training = Agent.load(tmp_path / "agent"), False
    seen, raw = stacked.reset(), np.append(np.zeros(4), normalised.get_original_obs())
    for _ in range(2):
        known = agent.sb3.policy.predict_values(agent.sb3.policy.obs_to_tensor(seen)[0]).item()
        assert agent.value(raw) == pytest.approx(known * np.sqrt(normalised.ret_rms.var), 1e-4)
        seen, raw = stacked.step([0])[0], np.append(raw[4:], normalised.get_original_obs())


def test_no_wrapper_is_dropped_in_silence():
    class Fee(VecEnvWrapper):
        reset = step_wait = None

    unchanged = VecNormalize(make_vec_env(Forest), norm_obs=False)
    with pytest.raises(ModelError, match="Fee changes"):
        EVI(Fee(unchanged))
    with pytest.warns(ModelWarning, match="its VecNormalize has no effect"):
        EVI(unchanged)
    with pytest.warns(ModelWarning, match="without the env's NormalizeReward"):
        PPO(gym.wrappers.NormalizeReward(Forest()), **BRIEF)
    with pytest.warns(ModelWarning, match="without the env's Monitor"):
        PPO(Monitor(Forest()), horizon=3, **BRIEF)


@pytest.mark.parametrize(
    ("callback", "words"),
    [
        (Call(lambda own: own.locals["infos"]), r"no locals\['infos'\]"),
        (Call(lambda own: own.model.replay_buffer), "EVI has no replay_buffer"),
        (Call(lambda own: own.training_env.get_attr("age")), "EVI has no training_env"),
        (StopTrainingOnMaxEpisodes(3), "StopTrainingOnMaxEpisodes cannot count"),
        (EvalCallback(VecNormalize(make_vec_env("CartPole-v1"))), "is a VecNormalize"),
    ],
)
def test_what_our_agents_cannot_give_a_callback_is_named(callback, words):
    with pytest.raises(ModelError, match=words):
        EVI(gym.make(**LAKE)).learn(1000, callback=callback)


def test_our_agents_take_sb3s_bar_and_logging(capsys):
    agent = EVI(gym.make(**LAKE))
    agent.learn(1000, callback=[ProgressBarCallback(), LogEveryNTimesteps(100)])
    assert "EVI 100%" in capsys.readouterr().err
    with pytest.warns(ModelWarning, match="set ent_coef, which EVI does not have"):
        agent.learn(1000, callback=Call(lambda own: setattr(own.model, "ent_coef", 1)))
