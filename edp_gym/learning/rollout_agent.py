"""The base of fitted policy iteration: its walkers, its first policy, and the best one so far."""

import copy
import dataclasses
import functools
from typing import Any

import numpy as np

from edp_gym import spaces, validation
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.compiler.threads import one_blas_thread
from edp_gym.conversion.policies import as_policy
from edp_gym.conversion.task import Task
from edp_gym.criteria.choosing import horizon_of
from edp_gym.errors import ModelError, warn
from edp_gym.exporting.choosers import ActorPolicy, ArgmaxPolicy
from edp_gym.fitting import first_guess, td_lambda
from edp_gym.fitting.actor import Actor
from edp_gym.fitting.improvement import FinitePolicy, ImprovablePolicy
from edp_gym.fitting.limits import FittedLimits
from edp_gym.fitting.network import Encoding, Network
from edp_gym.fitting.policy import PolicyNetwork
from edp_gym.fitting.stages import Stage
from edp_gym.fitting.values import ValueNetwork
from edp_gym.fitting.walkers import Paths, Walkers
from edp_gym.learning.neural_agent import NeuralAgent
from edp_gym.learning.sweep_rules import termination_under_average
from edp_gym.simulation.branching import Branching
from edp_gym.simulation.simulator import States
from edp_gym.spaces.numbering import Numbering

# In one iteration: the states, and a walker's steps if there is no horizon. A step that runs in
# Python gets the fewer states.
_STATES, _FEWER_STATES, _STEPS = 2**15, 2**11, 64
# Policies are compared on paths of up to so many steps, once in so many iterations.
_COMPARED_STEPS, _COMPARED_EVERY = 200, 4
# With a policy to start from, so many iterations of the schedule are skipped.
_HEAD_START = 16


class RolloutAgent(NeuralAgent):
    """`_policy` is being improved, and `_best` acts once there is one."""

    model: Branching
    _fixed_settings = ("gamma", "seed", "width", "batch")
    _saved = ("_searched", "_has_rule")

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        width: int = 64,
        batch: int | None = None,
        start_from: Any = None,
    ) -> None:
        task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        self._take_spaces(task, width)
        self.model = Branching(task.simulator(), self._criterion)
        if self._sampled.expensive:
            raise ModelError(
                "FittedEPI steps hundreds of paths side by side, which an env cannot do. Write its "
                "step as a Problem, or use FittedEVI (fitted-evi)."
            )
        usual = _STATES if self._sampled.compiled else _FEWER_STATES
        self.batch = (
            usual if batch is None else validation.at_most("batch", batch, 2**20, minimum=64)
        )
        self._rule = None if start_from is None else as_policy(task, start_from, self._criterion)
        self._forget()

    def _network(self, encoding: Encoding | None, outputs: int) -> Network:
        shape = spaces.width(self.observation_space), self.width, outputs
        return Network.new(shape, horizon_of(self), self.rng, True, encoding)

    def _forget(self) -> None:
        model, horizon, seed = self.model, horizon_of(self), int(self.rng.integers(2**31))
        with one_blas_thread():
            policy = first_guess.first_policy(model, functools.partial(self._network, None), seed)
            encoding = first_guess.encoding_for(model, first_guess.trial(model, policy, seed))
        new = functools.partial(self._network, encoding)
        self._policy = policy.with_networks(new)
        self._values = ValueNetwork(new(1), np.zeros(horizon + 1) if horizon else 0.0)
        count = max(self.batch // (horizon or _STEPS), min(self.batch // 128, 256), 8)
        self._walkers, self.iterations = Walkers.starting(model, count, self.rng), 0
        self._visited = self._searched = self._walkers.rows[:0]
        self._best: ImprovablePolicy | None = None
        self._has_rule = self._rule is not None

    @property
    def _stage(self) -> Stage:
        return Stage.at(
            self.iterations + _HEAD_START * (self._rule is not None), self.model, self._policy
        )

    def _roll_out(self, stage: Stage) -> Paths:
        count, steps = len(self._walkers.rows), horizon_of(self) or _STEPS
        if self._rule and not self.iterations:
            followed = copy.deepcopy(self._walkers).follow(
                self.model, self._follow_rule, steps, self.rng
            )
            self._policy.imitate(self.model, followed.rows, followed.actions, self.rng)
        behaviour = self._policy.behaviour(self.model, count, self.rng)
        paths = self._walkers.walk(self.model, behaviour, steps, stage.lifetime, self.rng)
        if paths.terminated and self._criterion.has_gain:
            raise termination_under_average("FittedEPI")
        self.samples += len(paths.rows) * (1 + stage.draws)
        return paths

    def _states_to_improve(self, paths: Paths, stage: Stage) -> Floats:
        """Half are from earlier iterations, so that the policy does not forget those."""
        count = int(
            np.clip(2.3 * self.batch / self._policy.backups, self.batch / 32, self.batch / 2)
        )
        old = self.rng.permutation(self._searched)[: count // 2]
        new = paths.rows[self.rng.permutation(len(paths.rows))[: count - len(old)]]
        self._visited = self._searched = np.concatenate([old, new])
        self.samples += len(self._searched) * self._policy.backups * stage.draws
        return self._searched

    def _keep_the_best(self) -> None:
        """Both policies play on common noise, and are measured by the present values."""
        if (self.iterations + 1) % _COMPARED_EVERY:
            return
        seed = int(self.rng.integers(2**31))
        holder = self._follow_rule if self._has_rule else self._best
        if holder:
            gains = self._advantages(self._policy, seed) - self._advantages(holder, seed)
            # A later policy is usually the better one, so it has the benefit of any doubt.
            if gains.mean() <= (2 if self._has_rule else -1) * gains.std() / np.sqrt(len(gains)):
                return
        self._best, self._has_rule = copy.deepcopy(self._policy), False

    def _advantages(self, policy: Any, seed: int) -> Floats:
        rng, model, count = np.random.default_rng(seed), self.model, len(self._walkers.rows)
        walkers = Walkers.starting(model, count := min(count, 256), rng)
        if model.steps > 2 * _COMPARED_STEPS and not horizon_of(self):  # the start hardly counts
            walkers.rows[count // 8 :] = self._walkers.rows[count // 8 : count]
        paths = walkers.follow(
            model, policy, horizon_of(self) or min(model.steps, _COMPARED_STEPS), rng
        )
        self.samples += 5 * len(paths.rows)
        return td_lambda.advantages(self._values, model, self.gain or 0.0, paths, seed)

    def _follow_rule(self, limits: Any, rows: Floats, precision: Any = None) -> Floats:
        assert self._rule
        states, times = self._criterion.split_time(rows)
        times, actions = (
            times + np.zeros(len(rows), int),
            np.empty((len(rows), spaces.width(self.action_space))),
        )
        for t in np.unique(times).tolist():
            some = States(states[times == t])
            asked = self._rule.act(self._sampled, some, t, np.arange(len(some)))
            actions[times == t] = self._sampled.nearest_feasible(some, asked)
        return actions

    def _choose(self, rows: NDArray, t: Any, masks: Bools | None) -> NDArray:
        inputs, alone = self._inputs(rows, t), not hasattr(self, "model")
        policy: Any = self._best or self._policy
        policy = self._follow_rule if self._has_rule and not alone else policy
        if masks is not None and isinstance(policy, FinitePolicy):
            masks = masks if alone else masks & self.model.masks(inputs, policy.actions)
            return np.asarray(policy.actions.all_rows[policy.network(inputs, masks, np.float64)])
        if alone and self._unsure:
            self._warn_of_estimating()
        # In double precision, so that an action does not depend on the rest of its batch.
        with one_blas_thread():
            return np.asarray(policy(self._limits if alone else self.model, inputs, np.float64))

    def within_bounds(self, rows: NDArray, actions: NDArray) -> NDArray:
        return actions

    def _chooser(self) -> tuple[Any, list[str]]:
        if self._has_rule:
            raise ModelError(
                "No policy has yet done better than start_from. Use that, or learn on."
            )
        if isinstance(policy := self._best or self._policy, FinitePolicy):
            network = policy.network
            return ArgmaxPolicy(network.scores, policy.actions.all_rows, None), self._needs(
                network.is_masked
            )
        if hasattr(self, "model"):
            return ActorPolicy(policy), self._needs(False)
        ends = np.hstack(self._limits.box(self._walkers.rows))
        bounded = (ends != np.hstack(spaces.limits(self.action_space))).any()
        return ActorPolicy(policy), self._needs(bool(self._unsure or bounded))

    def _usable(self, rows: Floats) -> Bools:
        if not hasattr(self, "model"):
            return np.ones(len(rows), bool)
        if isinstance(self._policy, FinitePolicy):
            return np.asarray(self._sampled.masks(States(rows), self._policy.actions).any(axis=1))
        low, high = self._sampled.box(States(rows))
        return np.asarray((low <= high).all(axis=1))

    def _state(self) -> dict[str, Any]:
        if hasattr(self, "model"):
            self._prepare_to_act_alone()
        parts = {
            "policy": self._policy,
            "best": self._best,
            "walkers": self._walkers,
            "limits": self._limits,
        }
        return (
            super()._state()
            | {name: _as_dict(part) for name, part in parts.items()}
            | {"unsure": self._unsure}
        )

    def _prepare_to_act_alone(self) -> None:
        if self._has_rule:
            warn(
                "No policy has yet done better than start_from, which cannot be saved. Unless it "
                "is passed to load again, the saved agent acts by one that may be worse."
            )
        problem, policy = self._simulated_problem, self._best or self._policy
        rows = np.concatenate([self._searched, self._walkers.rows])
        shape = (
            spaces.width(self.observation_space),
            self.width,
            2 * spaces.width(self.action_space),
        )
        rest = Network.new(shape, horizon_of(self), np.random.default_rng(0))
        with one_blas_thread():
            self._limits = FittedLimits.of(self.model, self.action_space, rows, rest)
        self._unsure = bool(self._limits.rest or (problem and problem.feasible))
        if isinstance(policy, FinitePolicy):
            self._unsure = policy.network.is_masked

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._policy = self._as_policy(state["policy"])
        self._best = state["best"] and self._as_policy(state["best"])
        self._walkers, self._unsure, own = (
            Walkers(**state["walkers"]),
            state["unsure"],
            state["limits"],
        )
        self._limits = FittedLimits(
            self.action_space, **own | {"rest": own["rest"] and Network(**own["rest"])}
        )
        self._has_rule &= getattr(self, "_rule", None) is not None

    def _as_policy(self, saved: dict[str, Any]) -> ImprovablePolicy:
        if "probes" not in saved:
            return FinitePolicy(
                PolicyNetwork.from_saved(saved["network"]), Numbering(self.action_space)
            )
        gate = saved["gate"] and PolicyNetwork.from_saved(saved["gate"])
        networks: dict[str, Any] = {"network": Network(**saved["network"]), "gate": gate}
        return Actor(**saved | networks)


def _as_dict(part: Any) -> dict[str, Any] | None:
    """Less what the spaces give."""
    fields = part and dataclasses.asdict(part)
    return fields and {
        name: value for name, value in fields.items() if name not in ("actions", "space")
    }
