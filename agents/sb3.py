"""Stable-Baselines3's algorithms behind the interface of our agents."""

import contextlib
import functools
import inspect
import io
import operator
import pkgutil
import random
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from gymnasium.wrappers import TransformReward

from edp_gym import spaces, validation
from edp_gym.aliases import Bools, Env, Floats, NDArray
from edp_gym.conversion.envs import as_env
from edp_gym.conversion.kinds import is_game
from edp_gym.conversion.task import FEW_STATES, Task
from edp_gym.criteria.choosing import DEFAULT_GAMMA, EVERY_CRITERION, horizon_of
from edp_gym.errors import ModelError, describe, unknown
from edp_gym.from_env.wrappers import find, peel
from edp_gym.learning.agent import Agent, Budget, PredictContext
from edp_gym.learning.sb3_view import Encoding, View
from edp_gym.learning.settings import setting_names
from edp_gym.problems.simulator import ProblemSimulator
from edp_gym.simulation.simulator import States
from edp_gym.spaces.numbering import Numbering, nearest_feasible
from edp_gym.spaces.stored import numbering_from_json


class SB3Agent(Agent):
    """Any Stable-Baselines3 (SB3) algorithm, with a neural network (MLP) policy on the CPU.

    Other keywords go to the algorithm.

    Args:
        algorithm: an SB3 class, or its ``"module:Name"``.
        reward_scale: rewards are multiplied by this for training, and values divided again. By
            default 1 over the largest |reward| of a shipped env or model, and 1 for other envs.
        training_gamma: the discount that SB3 trains with, and that `value` is for. By default
            `gamma`, but 0.99 under ``average=True`` or ``gamma=1``, which SB3 does not support.

    An iteration is one transition. With no budget, `learn` takes 100,000. On-policy algorithms
    finish their rollout, and so pass the budget by up to `n_steps`. A saved SB3 agent contains
    SB3's own pickles, so load only those that you trust.

    Attributes:
        sb3: the SB3 object. It sees the env through `edp_gym.learning.sb3_view.View`.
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
        **options: Any,
    ) -> None:
        task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        task = Task(as_env(task.given)) if is_game(task.given) else task
        env, kind = task.env, self._resolve(algorithm or self._default_algorithm)
        self._algorithm = self.settings["algorithm"] = f"{kind.__module__}:{kind.__qualname__}"
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._encoding = Encoding(env.observation_space, env.action_space, horizon_of(self))
        if training_gamma is None:
            training_gamma = self.gamma if self.gamma < 1 or horizon else DEFAULT_GAMMA
        training_gamma = validation.number("training_gamma", training_gamma, 0, 1)
        if training_gamma == self.gamma:
            self.settings.pop("training_gamma", None)
        else:
            self.settings["training_gamma"] = training_gamma
        if reward_scale is None:
            model = self._simulated_problem or find(peel(env), "model")
            ends = getattr(model, "reward_range", None) or (1,)
            reward_scale = 1 / (max(map(abs, ends)) or 1)
        self.reward_scale = validation.positive("reward_scale", reward_scale)
        self._view = View(env, self._encoding, self.gamma)
        self._masks_seen = self._view.masks_seen
        table = task.table(FEW_STATES)
        self._known_masks = table.feasible if table else None
        self.states = table.states if table and self._simulated_problem else None
        network = "MlpLstmPolicy" if "MlpLstmPolicy" in kind.policy_aliases else "MlpPolicy"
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
                self.sb3 = kind(env=self._scaled(), gamma=training_gamma, seed=self.seed, **options)
        except (AssertionError, MemoryError, OverflowError, TypeError, ValueError) as error:
            raise ModelError(
                f"{kind.__name__} cannot be built for this env and these arguments. "
                f"{describe(error)}."
            ) from None

    def _scaled(self) -> Env:
        """The monitor is inside, so that SB3 reports episodes in the env's own units."""
        from stable_baselines3.common.monitor import Monitor

        return TransformReward(
            Monitor(self._view), functools.partial(operator.mul, self.reward_scale)
        )

    def _remarks(self) -> list[str]:
        if not (replaced := self._view.replaced):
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
        outer = _swap_generators(self._global_state)
        try:
            with _one_thread():
                yield
        finally:
            self._global_state = _swap_generators(outer)

    def _default_budget(self) -> Budget:
        return Budget(samples=100_000)

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        from stable_baselines3.common.callbacks import BaseCallback
        from stable_baselines3.common.logger import Logger

        agent = self

        class Relay(BaseCallback):
            """Reports between updates, at most every 100 steps."""

            going = True

            def _on_rollout_start(self) -> None:
                if self.model.num_timesteps - agent.samples >= 100:
                    agent.samples = agent.iterations = self.model.num_timesteps
                    self.going = go_on()

            def _on_step(self) -> bool:
                return self.going

        if not self.sb3.verbose and not self.sb3.tensorboard_log:
            self.sb3.set_logger(Logger(None, []))  # or else SB3 leaves a temporary folder behind
        relay, self.sb3._last_obs = Relay(), None  # the env may have been used since
        try:
            with self._own_generators():
                self.sb3.learn(int(min(goal)) - self.samples, relay, reset_num_timesteps=False)
        finally:
            self.samples = self.iterations = self.sb3.num_timesteps
        if relay.going:
            go_on()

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
    def remembers(self) -> bool:
        return hasattr(self.sb3.policy, "lstm_actor")

    def _decide(
        self, rows: NDArray, now: PredictContext, deterministic: bool
    ) -> tuple[NDArray, Any]:
        keywords = (
            {"state": now.memory, "episode_start": now.episode_start} if self.remembers else {}
        )
        masks = self._masks(rows) if self._encoding.actions and now.masks is None else now.masks
        if "Maskable" in type(self.sb3.policy).__name__:
            keywords["action_masks"] = masks
        features = self._encoding.features(rows, *self._when(now.times))
        with _one_thread() if deterministic else self._own_generators():
            actions, memory = self.sb3.predict(features, deterministic=deterministic, **keywords)
        actions = actions if masks is None else nearest_feasible(masks, actions)
        moves = self._encoding.action_rows(actions)
        if masks is None and self._simulated_problem and self._simulated_problem.feasible:
            moves = self._simulator.nearest_feasible(States(rows), moves.astype(float))
        return moves, memory

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self.actions_at(observations, t)

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        import torch

        policy = self.sb3.policy
        features, _ = policy.obs_to_tensor(self._encoding.features(observations, t))
        with torch.no_grad(), _one_thread():
            if hasattr(policy, "q_net"):
                values = policy.q_net(features).max(dim=1).values
            elif hasattr(policy, "critic") and hasattr(policy, "actor"):
                q = policy.critic(features, policy._predict(features, deterministic=True))
                values = torch.stack(q).mean(dim=0) if isinstance(q, tuple) else q.mean(dim=(1, 2))
            elif hasattr(policy, "predict_values") and not self.remembers:
                values = policy.predict_values(features)
            else:
                return np.full(len(observations), np.nan)
        return np.asarray(values.cpu().numpy().ravel() / self.reward_scale, dtype=float)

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
        self.sb3.save(archive)
        if getattr(self.sb3, "replay_buffer", None) is not None and self.sb3.get_env():
            self.sb3.save_replay_buffer(replay)
        return super()._state() | {
            "sb3": np.frombuffer(archive.getvalue(), np.uint8),
            "replay": np.frombuffer(replay.getvalue(), np.uint8),
            "known_masks": self._known_masks,
            "states": self.states and self.states.to_json(),
            "masked_observations": np.array(list(self._masks_seen)),
            "masks": np.array(list(self._masks_seen.values())),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        view = getattr(self, "_view", None)
        self._encoding = Encoding(self.observation_space, self.action_space, horizon_of(self))
        self._masks_seen = view.masks_seen if view else {}
        keys = map(tuple, state["masked_observations"].tolist())
        self._masks_seen.update(zip(keys, state["masks"], strict=True))
        self._known_masks, self._global_state = state["known_masks"], None
        self.states = numbering_from_json(state["states"]) if state.get("states") else None
        kind = type(self.sb3) if view else self._resolve(self._algorithm)
        with self._own_generators():
            self.sb3 = kind.load(
                io.BytesIO(state["sb3"].tobytes()), env=view and self._scaled(), device="cpu"
            )
            self.sb3.set_random_seed((self.seed + self.samples) % 2**32)
        if view and len(state["replay"]):
            self.sb3.load_replay_buffer(io.BytesIO(state["replay"].tobytes()))


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """That is the fastest for small networks, and keeps results apart from the core count."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _swap_generators(state: Any) -> Any:
    """Set the global generators of Python, NumPy and torch, and return their old state."""
    import torch

    old = random.getstate(), np.random.get_state(), torch.get_rng_state()  # noqa: NPY002
    if state is not None:
        random.setstate(state[0])
        np.random.set_state(state[1])  # noqa: NPY002
        torch.set_rng_state(state[2])
    return old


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
