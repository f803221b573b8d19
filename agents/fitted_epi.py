"""Empirical policy iteration (the paper's algorithm 2), with neural networks for its tables."""

import contextlib
import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.from_env.masks import MaskLayout
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.errors import ModelError, warn
from edp_gym.learning.agent import Budget
from edp_gym.learning.exporting.choosers import ActorPolicy, ArgmaxPolicy, ModePolicy
from edp_gym.learning.fitting import checkpoints as stored
from edp_gym.learning.fitting import first_guess, td_lambda
from edp_gym.learning.fitting.checkpoints import FIRST_CHECKPOINT, MOST_SAMPLES, Checkpoints
from edp_gym.learning.fitting.improvement import FinitePolicy
from edp_gym.learning.fitting.limits import FittedLimits
from edp_gym.learning.fitting.network import Encoding, Network, TrainingSchedule
from edp_gym.learning.fitting.parallel_walks import ParallelWalks
from edp_gym.learning.fitting.rollouts import FIRST_BATCH, EnvRollouts, ModelRollouts
from edp_gym.learning.fitting.stochastic_policy import StochasticPolicy
from edp_gym.learning.fitting.values import ValueNetwork
from edp_gym.learning.fitting.walkers import Paths, Walkers
from edp_gym.learning.neural_agent import NeuralAgent
from edp_gym.learning.sweep_rules import termination_under_average
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import Branching
from edp_gym.models.simulation.simulator import States
from edp_gym.runtime.threads import one_blas_thread, parallel_map

# On a model: the states in one iteration, fewer if the step runs in Python, and the default budget.
_STATES, _FEWER_STATES, ITERATIONS = 2**14, 2**11, 160
_MODEL_SAMPLES = 24_000_000
# After so many iterations, learning stops once a doubling changes the score by under this share.
_EARLIEST_STOP, _LEVEL = 64, 1.3e-3
# The first checkpoint is after so many iterations' states. Its paths have as many states as this
# share of the samples so far.
_FIRST_CHECK, _COMPARED_SHARE = 8, 0.01
_IMITATED_STATES, _KEPT_STATES, _MOST_INPUTS = 2**13, 4096, 10_000
# After a warm start, the settings are those that follow so many states, or an env's samples.
_HEAD_START, _ENV_HEAD_START = 300_000, 64_000
_RULE_HEAD_START = 30_000, 30  # states and updates


class FittedEPI(NeuralAgent):
    """Fitted policy iteration, for any Gymnasium env, and for problems too large to enumerate.

    It evaluates its policy by rollouts, compares actions on common random numbers, and takes a
    small step towards the better ones. So it may stop at any time. It needs no features, scaling
    or tuning. The best policy seen acts.

    On a `Problem`, a table or a `Simulator`, it tries many actions in each state. Up to 128 are
    each tried. Otherwise each coordinate is tried a little above and below the policy's own, so
    they may be floats. An iteration has several steps. With no budget, `learn` goes on until the
    score levels off, or for 160 iterations or 24 million samples.

    An env needs only `reset` and `step`. Copies of it meet the same noise and differ by their
    exploring actions, and the policy takes a small step towards the better ones. With no budget,
    `learn` goes on until the score levels off, or for about a million samples.

    Args:
        width: the units in each of the networks' two hidden layers.
        batch: the states in one iteration's rollouts. By default 16,384 from a compiled step. On
            an env it is those of the first iteration, by default 512, and later ones grow.
        start_from: a rule or an agent to improve on. It acts until a policy does clearly better.
            A `FittedEPI` with the same spaces and horizon hands over its networks instead.

    Attributes:
        certificate: Monte Carlo bounds on its score and the optimum from the start, on first use.
    """

    model: Branching
    _fixed_settings = ("gamma", "seed", "width", "batch")
    _saved = ("_has_rule",)
    _policy: Any  # the one being improved, while `_checkpoints` has the one that acts
    _rollouts: Any
    _always_stops_early = False  # otherwise only where `learn` is given no budget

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
        self._take_spaces(task, width, _MOST_INPUTS)
        simulator = task.simulator(batched=not task.is_indexed, copies=True)
        self.model = Branching(simulator, self._criterion)
        usual = (
            FIRST_BATCH if simulator.expensive else _STATES if simulator.compiled else _FEWER_STATES
        )
        self.batch = (
            usual if batch is None else validation.at_most("batch", batch, 2**20, minimum=64)
        )
        self._rule = None if start_from is None else as_policy(task, start_from, self._criterion)
        self._forget()

    def _iterate(self) -> None:
        for paths in self._roll_out():
            self._compare_paths(paths) if self._on_env else self._compare_actions(paths)
            self._keep_the_best()

    def _compare_actions(self, paths: Paths) -> None:
        """On a model, where any action can be tried in any state."""
        model, policy, values, rng = self.model, self._policy, self._values, self.rng
        rows, rollouts = paths.rows, self._rollouts
        settings = rollouts.settings(model, policy)
        drift, decay, draws = settings.drift, settings.decay, settings.draws

        (targets, gain), weights = td_lambda.evaluate(
            values, model, paths, policy.own_actions(model, paths), rollouts.gain, settings, rng
        )
        self._fit_values(values.nudge_in_groups, rows, targets, weights, drift, decay, rng)
        rollouts.gain = gain
        if self._criterion.has_gain and not self._checkpoints.is_behind:  # or another policy acts
            self.gain = gain

        ahead, seed = td_lambda.values_ahead(values, paths, settings), int(rng.integers(2**31))
        q = functools.partial(td_lambda.action_values, ahead, model, gain, draws, seed)
        # Actions are compared at as many states as take twice the draws of the evaluation.
        count = int(np.clip(2 / policy.backups, 1 / 32, 1 / 2) * len(rows)) + 1
        policy.improve(model, rng.permutation(rows)[:count], q, drift, decay, rng)
        self.samples += draws * (len(rows) + count * policy.backups)

    def _compare_paths(self, paths: Paths) -> None:
        """On an env, where a state gets only the one action that was played in it."""
        policy, values, rollouts = self._policy, self._values, self._rollouts
        (targets, gain), advantages, luck = td_lambda.evaluate_along_paths(
            values, self._criterion, paths, rollouts.walkers.group_size
        )
        rollouts.luck += rollouts.drift * (luck - rollouts.luck)
        if self._criterion.has_gain:
            self.gain = rollouts.drift * gain + (1 - rollouts.drift) * (self.gain or 0.0)
        first, second = map(np.random.default_rng, self.rng.integers(2**63, size=2))
        fits = (
            lambda: policy.improve(paths, advantages, rollouts.entropy(policy), first),
            lambda: self._fit_values(values.nudge, paths.rows, targets, rollouts.drift, second),
        )
        parallel_map(operator.call, fits)

    def _network(self, encoding: Encoding | None, outputs: int) -> Network:
        shape = spaces.width(self.observation_space), self.width, outputs
        on_env = self._sampled.expensive
        return Network.new(shape, horizon_of(self), self.rng, not on_env, encoding, bounded=on_env)

    def _forget(self) -> None:
        horizon, seed = horizon_of(self), int(self.rng.integers(2**31))
        with one_blas_thread():
            self._start_on_env(seed) if self._sampled.expensive else self._start(seed)
        self._values.level = np.zeros(horizon + 1) if horizon else 0.0
        self._visited = self._rollouts.walkers.rows[:0]
        self._has_rule, self.iterations, self.gain = self._rule is not None, 0, None
        if self._rule and self._is_like(self._rule.source):
            self._start_warm(self._rule.source)

    @property
    def _on_env(self) -> bool:
        return isinstance(self._policy, StochasticPolicy)

    def _start(self, seed: int) -> None:
        model = self.model
        policy = first_guess.first_policy(model, functools.partial(self._network, None), seed)
        encoding = first_guess.encoding_for(model, first_guess.trial(model, policy, seed))
        new = functools.partial(self._network, encoding)
        self._policy, self._values = policy.with_networks(new), ValueNetwork(new(1))
        self._rollouts = ModelRollouts.starting(model, self.rng)
        first, due = self._policy.without_optimisers, _FIRST_CHECK * self.batch
        self._checkpoints = Checkpoints(seed, due // (4 if self._rule else 1), first(), first())

    def _start_on_env(self, seed: int) -> None:
        vars(self)["access"] = "seeded trajectories"
        new = functools.partial(self._network, Encoding.of_categories(self.observation_space))
        with self._sampled.running():
            masked = self.model.start(1, self.rng).is_masked
        self._policy = StochasticPolicy.new(self.action_space, masked, new)
        self._values = ValueNetwork(new(1))
        self._rollouts = EnvRollouts.starting(self.model, self.rng)
        due = FIRST_CHECKPOINT // (8 if self._rule else 1)
        self._checkpoints = Checkpoints(seed, due, self._policy.without_optimisers())

    def _is_like(self, other: Any) -> bool:
        """Whether that is a trained agent whose networks could be this one's."""

        def form(agent: FittedEPI) -> Any:
            policy, both = agent._policy, (agent.observation_space, agent.action_space)
            listed = policy.actions.all_rows.tolist() if isinstance(policy, FinitePolicy) else None
            shapes = [network.sizes[-1] for network in policy.networks]
            details = [getattr(policy, name, None) for name in ("margin", "masked")]
            return type(policy), horizon_of(agent), both, listed, shapes, details

        is_trained = isinstance(other, FittedEPI) and other.iterations and not other._has_rule
        return bool(is_trained and form(other) == form(self))

    def _start_warm(self, other: "FittedEPI") -> None:
        """Go on from the other's policy and values, at learning rates that let them change."""
        self._policy, self._values = (
            other._acting.without_optimisers(),
            copy.deepcopy(other._values),
        )
        self._has_rule, self.gain, rollouts = False, other.gain, self._rollouts
        self._rule = self.settings["start_from"] = None  # all that is needed of it has been copied
        if self._on_env:
            rollouts.samples = min(other._rollouts.samples, _ENV_HEAD_START)
            rollouts.luck, rollouts.iterations = other._rollouts.luck, other._rollouts.iterations
        else:
            earlier = other._rollouts
            rollouts.earlier_states = min(earlier.states + earlier.earlier_states, _HEAD_START)
            rollouts.earlier_updates = earlier.updates + earlier.earlier_updates
            rollouts.gain = earlier.gain
        self._checkpoints = dataclasses.replace(
            other._checkpoints,
            due=2 * self._states_so_far or _FIRST_CHECK * self.batch,
            average=self._policy.without_optimisers(),
            best=None if self._on_env else self._policy.without_optimisers(),
            scores=None,
            is_behind=False,
            cold_samples=other._checkpoints.cold_samples or other.samples,
        )

    @property
    def _states_so_far(self) -> int:
        return int(self._rollouts.samples if self._on_env else self._rollouts.states)

    def _default_budget(self) -> Budget:
        """One instance of an env takes several times as long for a sample as its copies do."""
        if not self._on_env:
            return Budget(_MODEL_SAMPLES, ITERATIONS)
        return Budget(samples=MOST_SAMPLES // (1 if self._rollouts.walkers.total > 1 else 4))

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        self._stops_early = self._always_stops_early or (samples is None and iterations is None)
        self.converged = False
        return super()._goal(samples, iterations)

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        self._most_samples = goal.samples
        with contextlib.closing(ParallelWalks(self.model)) as self._walks:
            super()._run(goal, go_on)

    def _roll_out(self) -> Iterator[Paths]:
        """The paths of each update in one iteration. On an env there is one."""
        if not self._states_so_far:
            self._first_guess()
        stop, rollouts = self._states_so_far + self.batch, self._rollouts
        while True:
            if self._on_env:
                paths = rollouts.walk(self._walks, self._policy, self.batch, self.rng)
            else:
                paths = rollouts.walk(self.model, self._policy, self.batch, self.rng)
            self.samples += len(paths.rows)
            if paths.terminated.any() and self._criterion.has_gain:
                raise termination_under_average("FittedEPI")
            self._rescale(paths.rows)
            self._note_visits(paths.rows)
            yield paths
            is_spent = self.samples >= self._most_samples or deadline.has_passed() or self.converged
            if self._on_env or is_spent or rollouts.states + len(paths.rows) / 2 > stop:
                return

    def _note_visits(self, rows: Floats) -> None:
        """On a model, they are from the last few updates."""
        if self._on_env:
            self._visited = rows[:: 1 + rows.size // 50_000]
        else:
            new = self.rng.permutation(rows)[: _KEPT_STATES // 8]
            self._visited = np.concatenate([new, self._visited])[:_KEPT_STATES]

    def _first_guess(self) -> None:
        """Imitate the rule. With none, an env's quantities start near the best constant action."""
        model, rollouts = self.model, self._rollouts
        if self._rule:
            if self._on_env:
                walkers, steps = copy.deepcopy(rollouts.walkers), rollouts.steps(4 * self.batch)
            else:
                rollouts.earlier_states, rollouts.earlier_updates = _RULE_HEAD_START
                steps = horizon_of(self) or 64
                count = max(min(_IMITATED_STATES, 4 * self.batch) // steps, 8)
                walkers = Walkers.starting(model, count, self.rng)
            with self._sampled.running():
                paths = walkers.follow(model, self._follow_rule, steps, self.rng)
            self._policy.imitate(model, paths.rows, paths.actions, self.rng)
            self.samples += len(paths.rows)
        elif self._on_env and len(self._policy.quantities):
            with self._sampled.running(), deadline.share(0.1):
                action, samples = first_guess.first_action(
                    model, 4 * self.batch, self._checkpoints.seed
                )
            self._policy.start_near(action)
            self.samples += samples
        self._checkpoints.average = self._policy.without_optimisers()
        self._checkpoints.best = None if self._on_env else self._policy.without_optimisers()

    @property
    def _updates(self) -> int:
        """Those begun so far."""
        return int(self._rollouts.iterations if self._on_env else self._rollouts.updates)

    def _rescale(self, rows: Floats) -> None:
        """Follow the inputs as they drift, without changing what any trained network gives."""
        is_trained = self._updates > 1 or self._checkpoints.cold_samples > 0
        centre, scale = self._policy.networks[0].drifted_scaling(rows, self._rollouts.drift)
        for network in self._policy.networks:
            network.set_scaling(centre, scale, is_trained or bool(self._rule))
        self._values.network.set_scaling(centre, scale, is_trained)

    def _keep_the_best(self) -> None:
        """Whenever the states have doubled, the policy and the best so far play on common noise."""
        self._checkpoints.average_in(self._policy, self._updates - 1)
        if self._states_so_far >= self._checkpoints.due:
            self.converged = self._take_checkpoint() and self._stops_early
            self._checkpoints.due *= 2

    def _take_checkpoint(self) -> bool:
        checkpoints, rule = self._checkpoints, self._follow_rule if self._has_rule else None
        if self._on_env:
            is_level, samples = checkpoints.take_on_env(self.model, rule, self._rollouts.luck)
            self.samples += samples
        else:
            seed, states = int(self.rng.integers(2**31)), _COMPARED_SHARE * self.samples

            def advantages(policy: Any) -> Floats:
                paths = self._rollouts.trial(self.model, policy, states, self._visited, seed)
                draws = self._rollouts.settings(self.model, self._policy).draws
                self.samples += (1 + draws) * len(paths.rows)
                gain = self._rollouts.gain
                return td_lambda.advantages(self._values, self.model, gain, paths, draws, seed)

            score = self._rollouts.gain or self._values(self.model.start(64, self.rng).rows).mean()
            share = _LEVEL * (self._states_so_far >= _EARLIEST_STOP * self.batch)
            is_level, excess = checkpoints.take_on_model(advantages, rule, float(score), share)
            if self._criterion.has_gain and checkpoints.is_behind:
                self.gain = float(score + excess / self._sampled.typical_duration)
        self._has_rule &= checkpoints.is_behind
        return is_level

    def _review(self) -> None:
        """Hold the latest policy against the best, if it has learnt on since that."""
        is_newer = self._states_so_far > 0.55 * self._checkpoints.due
        if is_newer and (self._checkpoints.best or self._has_rule):
            with one_blas_thread():
                self._take_checkpoint()

    @property
    def _acting(self) -> Any:
        """The policy that acts, unless `start_from` still does."""
        return self._checkpoints.acting

    def _follow_rule(self, model: Branching, states: States) -> Floats:
        assert self._rule
        times = self._criterion.split_time(states.rows)[1] + np.zeros(len(states), int)
        actions = np.empty((len(states), spaces.width(self.action_space)))
        for t in np.unique(times).tolist():
            at_time = model.untimed(states[times == t])
            asked = self._rule.act(self._sampled, at_time, t, np.arange(len(at_time)))
            actions[times == t] = self._sampled.nearest_feasible(at_time, asked)
        return actions

    @functools.cached_property
    def _mask_layout(self) -> MaskLayout | None:
        return MaskLayout(self.action_space) if self.takes_entry_masks else None

    @property
    def takes_entry_masks(self) -> bool:
        return self._on_env and bool(np.isfinite(spaces.n_points(self.action_space)))

    def _choose(self, rows: NDArray, t: Any, masks: Bools | None) -> NDArray:
        inputs, alone = self._inputs(rows, t), not hasattr(self, "model")
        if self._has_rule and not alone:
            return self._follow_rule(self.model, States(inputs))
        if isinstance(policy := self._acting, StochasticPolicy):
            if policy.masked and masks is None:
                self._warn_of_estimating()
            with one_blas_thread():
                return policy.under_masks(inputs, masks, self._mask_layout)
        if masks is not None and isinstance(policy, FinitePolicy):
            masks = masks[:, getattr(policy.actions, "places", slice(None))]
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
        if isinstance(policy := self._acting, StochasticPolicy):
            return ModePolicy(policy.without_optimisers()), ["action_masks"] * policy.masked
        if hasattr(self, "model") and not self._simulated_problem:
            self._prepare_to_act_alone()
        if isinstance(policy, FinitePolicy):
            chooser = ArgmaxPolicy(policy.network.scores, policy.actions.all_rows, None)
            return chooser, self._needs(policy.network.is_masked)
        if hasattr(self, "model"):
            return ActorPolicy(policy), self._needs(False)
        ends = np.hstack(self._limits.box(self._rollouts.walkers.rows))
        bounded = (ends != np.hstack(spaces.limits(self.action_space))).any()
        return ActorPolicy(policy), self._needs(bool(self._unsure or bounded))

    def _usable(self, rows: Floats) -> Bools:
        if not hasattr(self, "model") or self._on_env:
            return np.ones(len(rows), bool)
        if isinstance(self._policy, FinitePolicy):
            return np.asarray(self._sampled.masks(States(rows), self._policy.actions).any(axis=1))
        low, high = self._sampled.box(States(rows))
        return np.asarray((low <= high).all(axis=1))

    def _state(self) -> dict[str, Any]:
        if hasattr(self, "model") and self._has_rule:
            warn(
                "No policy has yet done better than start_from, which cannot be saved. Unless it "
                "is passed to load again, the saved agent acts by one that may be worse."
            )
        state = {"rollouts": self._rollouts.to_saved()}
        if not self._on_env:
            if hasattr(self, "model"):
                self._prepare_to_act_alone()
            state |= {"limits": stored.to_saved(self._limits), "unsure": self._unsure}
        parts = {"policy": self._policy, "checkpoints": self._checkpoints}
        return super()._state() | state | {k: stored.to_saved(part) for k, part in parts.items()}

    def _prepare_to_act_alone(self) -> None:
        """Fit what is feasible. That is done anew, so that saving changes nothing else."""
        problem, policy, rng = self._simulated_problem, self._acting, np.random.default_rng(0)
        rows = np.concatenate([self._visited, self._rollouts.walkers.rows])

        def new(outputs: int) -> Network:
            shape = spaces.width(self.observation_space), self.width, outputs
            return Network.new(shape, horizon_of(self), rng)

        with one_blas_thread():
            limits_network = new(2 * spaces.width(self.action_space))
            self._limits = FittedLimits.of(self.model, self.action_space, rows, limits_network)
            self._unsure = not self._limits.is_exact or bool(problem and problem.feasible)
            if isinstance(policy, FinitePolicy):
                policy.network.feasible = new(policy.actions.size)
                masks = self._sampled.masks(self.model.untimed(States(rows)), policy.actions)
                policy.network.fit_feasible(rows, masks, TrainingSchedule(3000, 3e-3, 0), rng)
                self._unsure = policy.network.is_masked

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._policy = stored.policy_from(state["policy"], self.action_space)
        self._has_rule &= getattr(self, "_rule", None) is not None
        if hasattr(self, "model") and self._on_env != self._sampled.expensive:
            raise ModelError(
                "The saved agent learnt on an env and this is a model, or the other way round. "
                "Pass what it was trained on."
            )
        state, new = stored.migrated(state), getattr(self, "_rollouts", None)
        self._checkpoints = stored.checkpoints_from(state["checkpoints"], self.action_space)
        self._rollouts = (EnvRollouts if self._on_env else ModelRollouts).from_saved(
            state["rollouts"]
        )
        if not self._on_env:
            self._unsure, limits = state["unsure"], state["limits"]
            network = limits["rest"] and Network(**limits["rest"])
            self._limits = FittedLimits(self.action_space, **limits | {"rest": network})
        elif new and new.walkers.total != self._rollouts.walkers.total:
            self._rollouts.walkers = new.walkers  # the env can no longer be copied, or now can
