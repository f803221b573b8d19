"""Stable-Baselines3's algorithms behind the interface of our agents."""

import contextlib
import functools
import inspect
import io
import pickle
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from edp_gym import validation
from edp_gym.adapters.envs import as_env
from edp_gym.adapters.from_env.env_api import warn_of_changing_text
from edp_gym.adapters.from_env.masks import MaskLayout
from edp_gym.adapters.from_env.wrappers import find, strip_wrappers
from edp_gym.adapters.kinds import is_game, is_sb3_vector
from edp_gym.adapters.task import FEW_STATES, Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.choosing import DEFAULT_GAMMA, EVERY_CRITERION, horizon_of
from edp_gym.errors import ModelError, describe, unknown
from edp_gym.learning.agent import Agent, Budget, PredictContext
from edp_gym.learning.arguments import setting_names, too_few_iterations
from edp_gym.learning.sb3 import envs
from edp_gym.learning.sb3.envs import Encoding, Unencoded, View
from edp_gym.learning.sb3.torch_state import one_thread, swap_generators
from edp_gym.models import spaces
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.codes import numbering_from_json
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible


class SB3Agent(Agent):
    """Any Stable-Baselines3 (SB3) algorithm, with a neural network (MLP) policy on the CPU.

    Other keywords go to the algorithm.

    Args:
        algorithm: an SB3 class, or its ``"module:Name"``.
        reward_scale: rewards are multiplied by this for training, and values divided again. By
            default 1 over the largest |reward| of a shipped env or model, and 1 for other envs.
        training_gamma: the discount that SB3 trains with, and that `value` is for. By default
            `gamma`, but 0.99 under ``average=True`` or ``gamma=1``, which SB3 does not support.
        n_envs: train on so many copies of the env.
        normalize: train through SB3's `VecNormalize`, with these arguments if it is a dict. Its
            statistics are saved with the agent.

    An SB3 `VecEnv` is trained on as it is. So is a `Box` with `n_envs`, `normalize` or a CNN, and a
    `Dict` with "MultiInputPolicy". Otherwise observations and actions are scaled or made one-hot.
    `predict` always takes observations that are not normalised.

    An iteration is one transition. With no budget, `learn` takes 100,000. On-policy algorithms
    finish their rollout, and so pass the budget by up to `n_steps`. A saved SB3 agent contains
    SB3's own pickles, so load only those that you trust.

    Attributes:
        sb3: the SB3 object. It takes observations as they are in training.
    """

    access = "trajectories"
    _saved = ("reward_scale", "_algorithm")
    _criteria = EVERY_CRITERION
    _default_algorithm: ClassVar[str | None] = None
    _defaults: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        algorithm: type | str | None = None,
        reward_scale: float | None = None,
        training_gamma: float | None = None,
        n_envs: int | None = None,
        normalize: bool | dict[str, Any] = False,
        **options: Any,
    ) -> None:
        users_vector = (
            env if is_sb3_vector(env) else None
        )  # its wrappers may be beyond any single env
        task = Task.of(envs.SpacesOf(env) if users_vector else env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        task = Task(as_env(task.given)) if is_game(task.given) else task
        warn_of_changing_text(task.env)
        env, kind = task.env, self._resolve(algorithm or self._default_algorithm)
        self._algorithm = self.settings["algorithm"] = f"{kind.__module__}:{kind.__qualname__}"
        self.observation_space, self.action_space = env.observation_space, env.action_space
        if (given := users_vector or task.vector) and n_envs not in (None, given.num_envs):
            raise ModelError("This is a vector env already, so leave n_envs out.")
        if users_vector and (horizon or reward_scale):
            raise ModelError(
                "A VecEnv is trained on as it is. For a horizon or a reward_scale, pass one env "
                "and n_envs."
            )
        network = "MlpLstmPolicy" if "MlpLstmPolicy" in kind.policy_aliases else "MlpPolicy"
        recipe = bool(n_envs or normalize or task.vector)
        self._unencoded = bool(users_vector) or (
            not horizon and envs.takes_as_it_is(env, options.get("policy"), recipe)
        )
        self._encoding = self._new_encoding()
        if isinstance(self._encoding.observation_space, gym.spaces.Dict):
            network = network.replace("Mlp", "MultiInput")
        elif str(options.get("policy")).startswith("MultiInput"):  # the observation is made flat
            del options["policy"]
        if training_gamma is None:
            training_gamma = self.gamma if self.gamma < 1 or horizon else DEFAULT_GAMMA
        training_gamma = validation.number("training_gamma", training_gamma, 0, 1)
        if training_gamma == self.gamma:
            self.settings.pop("training_gamma", None)
        else:
            self.settings["training_gamma"] = training_gamma
        if reward_scale is None:
            model = self._simulated_problem or find(strip_wrappers(env), "model")
            ends = getattr(model, "reward_range", None) or (1,)
            reward_scale = 1 / (max(map(abs, ends)) or 1)
        self.reward_scale = validation.positive("reward_scale", reward_scale)
        singles = [] if users_vector else envs.copies(env, task.vector, n_envs)
        self._views = [View(single, self._encoding, self.gamma) for single in singles]
        if not users_vector:
            envs.warn_of_dropped_wrappers(task.given, self._views[0])
        if self.reward_scale != 1 and hasattr(options.get("replay_buffer_class"), "set_env"):
            raise ModelError(
                "Hindsight replay asks the env for rewards, which are not scaled. Use "
                "reward_scale=1."
            )
        self._masks_seen: dict[tuple[Any, ...], Bools] = {}
        for view in self._views:
            view.masks_seen = self._masks_seen
        table = None if users_vector else task.table(FEW_STATES)
        self._known_masks = table.feasible if table else None
        is_whole = table is None or type(table.states) is Numbering
        self.states = table.states if table and not is_whole else None
        options = {"policy": network, "device": "cpu", **self._defaults, **options}
        self.settings |= options
        self._global_state: Any = None
        accepted = inspect.signature(kind).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
            for name in options.keys() - accepted:
                raise unknown(f"{kind.__name__} argument", name, accepted)
        # SB3 writes into the dicts that it is given, and the caller may use them again.
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in options.items()}
        try:
            with self._own_generators():
                vector = (
                    envs.monitored(users_vector)
                    if users_vector
                    else envs.of_views(self._views, self.reward_scale)
                )
                self._vector = envs.normalised(vector, normalize, training_gamma)
                self._normaliser = envs.normaliser_of(self._vector)
                self._frames = envs.frames_over_normaliser(self._vector)
                self._is_users_vector = bool(users_vector) and self._vector is vector
                self.sb3 = kind(env=self._vector, gamma=training_gamma, seed=self.seed, **options)
        except (AssertionError, MemoryError, OverflowError, TypeError, ValueError) as error:
            raise ModelError(
                f"{kind.__name__} cannot be built for this env and these arguments. "
                f"{describe(error)}."
            ) from None

    def _new_encoding(self) -> Encoding | Unencoded:
        both = self.observation_space, self.action_space
        return Unencoded(*both) if self._unencoded else Encoding(*both, horizon_of(self))

    def _features(self, rows: NDArray, t: Any = 0) -> Any:
        features = self._encoding.features(rows, t)
        if not self._normaliser:
            return features
        return envs.normalised_frames(self._normaliser, features, self._frames)

    @property
    def _reward_unit(self) -> float:
        """What a reward of 1 in training is, in the env's own units."""
        scales = self._normaliser and self._normaliser.norm_reward
        spread = np.sqrt(self._normaliser.ret_rms.var + self._normaliser.epsilon) if scales else 1
        return float(spread / self.reward_scale)

    def misfit(self, samples: int) -> str:
        envs = self.sb3.n_envs
        each = envs * self.sb3.n_steps if hasattr(self.sb3, "rollout_buffer") else 0
        return too_few_iterations(samples, {"n_steps": envs}, each)

    def _remarks(self) -> list[str]:
        if not (replaced := sum(view.replaced for view in self._views)):
            return []
        return [
            f"{replaced:,} of its actions in training were infeasible. The nearest feasible one "
            "took their place, as it does in its scores. MaskablePPO chooses only feasible ones."
        ]

    @classmethod
    def accepted_settings(cls, **implied: Any) -> list[str]:
        if not (algorithm := implied.get("algorithm") or cls._default_algorithm):
            return super().accepted_settings()
        return setting_names(cls)[0] + list(inspect.signature(cls._resolve(algorithm)).parameters)

    @staticmethod
    def _resolve(algorithm: type | str | None) -> Any:
        from stable_baselines3.common.base_class import BaseAlgorithm

        kind = pkgutil.resolve_name(algorithm) if isinstance(algorithm, str) else algorithm
        if not (isinstance(kind, type) and issubclass(kind, BaseAlgorithm)):
            raise ModelError(f"algorithm must be an SB3 algorithm class, not {algorithm!r}.")
        return kind

    @contextlib.contextmanager
    def _own_generators(self) -> Iterator[None]:
        """SB3 seeds and uses the global generators. Give it a set of its own."""
        outer = swap_generators(self._global_state)
        try:
            with one_thread():
                yield
        finally:
            self._global_state = swap_generators(outer)

    def _default_budget(self) -> Budget:
        return Budget(samples=100_000)

    @contextlib.contextmanager
    def _with_sb3(
        self, callbacks: list[Any], tb_log_name: str | None, goal: Budget
    ) -> Iterator[list[Any]]:
        from edp_gym.learning.sb3 import callbacks as sb3_callbacks

        sb3, self._callbacks, scalars = self.sb3, callbacks, dict(self._diagnostics)
        folder = sb3.tensorboard_log or (tb_log_name and self.tensorboard_log)
        name = tb_log_name or type(sb3).__name__
        logger = sb3_callbacks.logger_for(folder, name, not self.samples, sb3.verbose)
        squared = "train/value_loss", "train/critic_loss"
        latest = sb3_callbacks.Latest(
            scalars, lambda tag: self._reward_unit ** (2 * (tag in squared))
        )
        logger.output_formats.insert(0, latest)
        sb3.set_logger(logger)
        self._scalars = scalars
        try:
            yield []
        finally:
            logger.close()
            self._diagnostics = dict(scalars)

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        from edp_gym.learning.sb3.callbacks import Relay, require_raw_observations, saver

        def report() -> bool:
            self.samples = self.iterations = self.sb3.num_timesteps
            self._diagnostics = dict(self._scalars)
            return go_on()

        methods = {"save": saver(self)}
        if not self._is_users_vector:  # theirs is evaluated through the same wrappers
            require_raw_observations(self._callbacks)
            methods |= self._own_methods()
        relay = Relay(self._callbacks, methods, report)
        self.sb3._last_obs = None  # the env may have been used since
        try:
            with self._own_generators():
                self.sb3.learn(int(min(goal)) - self.samples, relay, reset_num_timesteps=False)
        finally:
            self.samples = self.iterations = self.sb3.num_timesteps
        if relay.going:
            report()

    def _own_methods(self) -> dict[str, Any]:
        """What lets a callback evaluate the algorithm on the env's own observations."""
        return {"predict": self.predict, "get_vec_normalize_env": lambda: None}

    @functools.cached_property
    def _mask_layout(self) -> MaskLayout | None:
        return None if self._encoding.actions else MaskLayout(self.action_space)

    def _masks(self, observations: NDArray) -> Bools:
        assert self._encoding.actions
        if self._known_masks is not None:
            indices = (self.states or Numbering(self.observation_space)).indices(observations)
            return np.asarray(self._known_masks[indices] | (indices < 0)[:, None])
        if self._simulated_problem:
            return self._simulator.masks(States(observations), self._encoding.actions)
        everything = np.ones(self._encoding.actions.size, bool)
        rows = observations.tolist()
        return np.array([self._masks_seen.get(tuple(row), everything) for row in rows])

    @functools.cached_property
    def _simulator(self) -> ProblemSimulator:
        assert self._simulated_problem
        return ProblemSimulator(self._simulated_problem, horizon=horizon_of(self))

    @property
    def num_timesteps(self) -> int:
        """SB3's name for `samples`."""
        return int(self.sb3.num_timesteps)

    @property
    def remembers(self) -> bool:
        return hasattr(self.sb3.policy, "lstm_actor")

    def _decide(
        self, rows: NDArray, now: PredictContext, deterministic: bool
    ) -> tuple[NDArray, Any]:
        keywords = (
            {"state": now.memory, "episode_start": now.episode_start} if self.remembers else {}
        )
        masks = self._masks(rows) if self._encoding.actions and now.masks is None else now.masks
        layout = None if masks is None else self._mask_layout
        if masks is not None and "Maskable" in type(self.sb3.policy).__name__:
            keywords["action_masks"] = np.array([*map(layout.by_entry, masks)]) if layout else masks
        features = self._features(rows, *self._when(now.times))
        with one_thread() if deterministic else self._own_generators():
            predict = type(self.sb3).predict
            actions, memory = predict(self.sb3, features, deterministic=deterministic, **keywords)
        if masks is not None and not layout:
            actions = nearest_feasible(masks, actions)
        moves = self._encoding.action_rows(actions)
        if masks is not None and layout:
            moves = np.array([*map(layout.nearest, masks, moves)])
        problem = self._simulated_problem
        if masks is None and problem and (problem.feasible or problem.action_constraints):
            moves = self._simulator.nearest_feasible(States(rows), moves.astype(float))
        return moves, memory

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self.actions_at(observations, t)

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        import torch

        policy = self.sb3.policy
        features, _ = policy.obs_to_tensor(self._features(observations, t))
        with torch.no_grad(), one_thread():
            if hasattr(policy, "q_net"):
                values = policy.q_net(features).max(dim=1).values
            elif hasattr(policy, "critic") and hasattr(policy, "actor"):
                q = policy.critic(features, policy._predict(features, deterministic=True))
                values = torch.stack(q).mean(dim=0) if isinstance(q, tuple) else q.mean(dim=(1, 2))
            elif hasattr(policy, "predict_values") and not self.remembers:
                values = policy.predict_values(features)
            else:
                return np.full(len(observations), np.nan)
        return np.asarray(values.cpu().numpy().ravel() * self._reward_unit, dtype=float)

    @property
    def policy(self) -> NDArray:
        """The greedy action index for each state index, on a finite problem."""
        actions = self._act(self._all_observations(), deterministic=True)
        return Numbering(self.action_space).indices(actions)

    @property
    def values(self) -> Floats:
        """The network's value for each state index, on a finite problem."""
        return self._value(self._all_observations())

    def _all_observations(self) -> NDArray:
        states = self.states or Numbering(self.observation_space)
        size = 8 * states.size * spaces.width(self._encoding.observation_space)
        validation.require_memory(size, "A table of the network's outputs", "Use predict.")
        return states.rows(np.arange(states.size))

    def _state(self) -> dict[str, Any]:
        archive, replay = io.BytesIO(), io.BytesIO()
        # Inside a callback, the algorithm has some of the agent's methods in place of its own.
        type(self.sb3).save(self.sb3, archive, exclude=["save", *self._own_methods()])
        if getattr(self.sb3, "replay_buffer", None) is not None and self.sb3.get_env():
            self.sb3.save_replay_buffer(replay)
        return super()._state() | {
            "samples": self.sb3.num_timesteps,  # a callback may save between two reports
            "sb3": np.frombuffer(archive.getvalue(), np.uint8),
            "replay": np.frombuffer(replay.getvalue(), np.uint8),
            "normaliser": np.frombuffer(pickle.dumps(self._normaliser), np.uint8),
            "frames": self._frames,
            "unencoded": self._unencoded,
            "known_masks": self._known_masks,
            "states": self.states and self.states.to_json(),
            "masked_observations": np.array(list(self._masks_seen)),
            "masks": np.array(list(self._masks_seen.values())),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        vector, unencoded = getattr(self, "_vector", None), state.get("unencoded", False)
        saved = pickle.loads(state["normaliser"].tobytes()) if "normaliser" in state else None
        if vector is None:
            self._unencoded, self._normaliser, self._masks_seen = unencoded, saved, {}
            self._frames = state.get("frames", 1)
        elif (unencoded, saved is None) != (self._unencoded, self._normaliser is None):
            raise ModelError(
                "This agent was trained on another kind of env: a vector env or a single one, with "
                "normalisation or without. To go on learning, pass the same kind. To predict, pass "
                "none."
            )
        elif saved:
            vars(self._normaliser).update(
                {k: v for k, v in vars(saved).items() if k.endswith("_rms")}
            )
        self._encoding = self._new_encoding()
        keys = map(tuple, state["masked_observations"].tolist())
        self._masks_seen.update(zip(keys, state["masks"], strict=True))
        self._known_masks, self._global_state = state["known_masks"], None
        self.states = numbering_from_json(state["states"]) if state.get("states") else None
        kind = type(self.sb3) if vector else self._resolve(self._algorithm)
        with self._own_generators():
            # Hindsight replay needs an env, and an agent that has none needs no replay.
            no_replay: dict[str, Any] = {"replay_buffer_class": None, "replay_buffer_kwargs": {}}
            archive = io.BytesIO(state["sb3"].tobytes())
            self.sb3 = kind.load(
                archive, env=vector, device="cpu", custom_objects=None if vector else no_replay
            )
            self.sb3.set_random_seed((self.seed + self.samples) % 2**32)
        if vector and len(state["replay"]):
            self.sb3.load_replay_buffer(io.BytesIO(state["replay"].tobytes()))


class DQN(SB3Agent):
    """SB3's deep Q-network (DQN), with defaults for small problems rather than Atari."""

    _default_algorithm = "stable_baselines3:DQN"
    _defaults: ClassVar[dict[str, Any]] = {
        "learning_rate": 1e-3,
        "buffer_size": 50_000,
        "learning_starts": 1000,
        "batch_size": 128,
        "train_freq": 8,
        "target_update_interval": 500,
        "exploration_fraction": 0.3,
    }


class PPO(SB3Agent):
    """SB3's proximal policy optimisation (PPO)."""

    _default_algorithm = "stable_baselines3:PPO"


class A2C(SB3Agent):
    """SB3's advantage actor-critic (A2C)."""

    _default_algorithm = "stable_baselines3:A2C"


class SAC(SB3Agent):
    """SB3's soft actor-critic (SAC), for continuous actions."""

    _default_algorithm = "stable_baselines3:SAC"
    _defaults: ClassVar[dict[str, Any]] = {"buffer_size": 100_000}


class MaskablePPO(SB3Agent):
    """sb3-contrib's PPO with action masking, which never picks an infeasible action."""

    _default_algorithm = "sb3_contrib:MaskablePPO"
