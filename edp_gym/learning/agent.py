"""`Agent`: the interface of every algorithm, from `learn` and `predict` to `save`."""

import contextlib
import functools
import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from edp_gym import deadline, storage, validation
from edp_gym.adapters.from_env.masks import MaskLayout, joint_mask, mask_in
from edp_gym.adapters.tabulating import has_memory
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray, Space
from edp_gym.bellman.criteria.choosing import CRITERION_KEYWORDS, criterion_of, horizon_of, refusal
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.errors import ModelError, excerpt, warn
from edp_gym.evaluation.certificates.certificate import (
    Certificate,
    ConstrainedCertificate,
    StartCertificate,
    from_saved,
    html_table,
    to_saved,
)
from edp_gym.evaluation.certificates.start_bounds import bounds_at_start
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.learning import saving
from edp_gym.learning.action_values import ActionValues
from edp_gym.learning.arguments import bind_settings, read_clock, setting_names, sorted_callbacks
from edp_gym.learning.exporting import choosers
from edp_gym.learning.kept_samples import ChangeDetector
from edp_gym.learning.policy_table import PolicyTable
from edp_gym.learning.visits import Edges, describe_edges, edges, visits
from edp_gym.models import spaces
from edp_gym.models.model import Model
from edp_gym.models.problems.problem import Problem
from edp_gym.models.simulation.metrics import Objective
from edp_gym.models.simulation.simulator import BatchSimulator
from edp_gym.models.spaces.numbering import Labels, Numbering, is_text, nearest_feasible
from edp_gym.progress import learning_bar

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_CALLS_IN_A_LOOP = 10


class Budget(NamedTuple):
    """Learning stops once either count is reached."""

    samples: float = math.inf
    iterations: float = math.inf


class NoCertificateError(ModelError, AttributeError):
    pass


class PredictContext(NamedTuple):
    """What `predict` is given besides the observations."""

    memory: Any = None
    episode_start: Any = None
    masks: Bools | None = None
    times: Any = 0


class Agent(ABC):
    """The base class of all agents. To write one for a finite MDP, see `FiniteAgent`.

    Args:
        gamma, horizon, average: what is maximised. By default, rewards discounted by 0.99.

    Attributes:
        gain: under ``average=True``, the reward per step, if the agent estimates that.
        samples: the transitions drawn so far.
        iterations: the updates made so far.
        converged: whether the agent's own stopping rule has been met.
        settings: the constructor's arguments, defaults included.
        tensorboard_log: the folder that `learn` writes to, if it is given `tb_log_name`.
    """

    access: ClassVar[str] = "generative model"
    # The criteria that the algorithm supports, and what to use for the others.
    _criteria: ClassVar[tuple[type[Criterion], ...]] = (Discounted,)
    _instead: ClassVar[str] = "PooledEVI (pooled-evi)"
    _semi_markov: ClassVar[bool] = False  # whether it allows for a `Problem`'s duration
    _simulates_certificate: ClassVar[bool] = False
    _learns_lagrangian: ClassVar[bool] = True  # where it has prices, rather than the reward itself
    # The attributes that `save` keeps, besides the base classes' own.
    _saved: ClassVar[tuple[str, ...]] = ("gamma", "seed", "samples", "iterations", "converged")
    # The settings that `load` may not change.
    _fixed_settings: ClassVar[tuple[str, ...]] = ("gamma", "seed")

    observation_space: Space
    action_space: Space
    settings: dict[str, Any]
    gain: Any = None
    tensorboard_log: Any = "runs"
    # With `gamma`, they give the criterion. An agent of a user's may have a `horizon` of its own.
    criterion_keywords: Mapping[str, Any] = MappingProxyType({})
    _cannot_learn: str | None = None  # the reason
    _diagnostics: Mapping[str, float] = MappingProxyType({})  # the latest, by TensorBoard tag
    _certificate: Certificate | StartCertificate | None = None
    _limit_prices: Mapping[str, float] = MappingProxyType({})
    _simulated_problem: Problem | None = None
    _pays_at_end = False
    _calls_with_no_time = 0.0
    _action_values: tuple[float, ActionValues] | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        agent = super().__new__(cls)
        if arguments or keywords:
            names, open_ended = setting_names(cls)
            asked = keywords.keys() & set(CRITERION_KEYWORDS).difference(names)
            if asked and not open_ended:
                cls.require_criterion(criterion_of(**{name: keywords[name] for name in asked}))
            agent.settings = bind_settings(cls, arguments, keywords)
        return agent

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
    ) -> None:
        criterion = self.require_criterion(criterion_of(gamma, horizon, average))
        self.gamma, self.criterion_keywords = criterion.gamma, criterion.keywords
        self.seed = secrets.randbits(31) if seed is None else validation.count("seed", seed, 0)
        self.settings |= {"gamma": self.gamma, "seed": self.seed}
        self.rng = np.random.default_rng(self.seed)
        self.samples, self.iterations, self.converged = 0, 0, False
        task = Task.of(env).under(criterion)
        self._simulated_problem = task.problem
        self._pays_at_end = bool(task.problem and task.problem.final_reward)
        if task.is_semi_markov(criterion) and not self._semi_markov:
            raise ModelError(
                f"{type(self).__name__} takes every step to last as long, so it cannot allow for a "
                "duration. Use solve, PooledEVI (pooled-evi) or FittedEPI (fitted-epi)."
            )

    @classmethod
    def accepted_settings(cls, **implied: Any) -> list[str]:
        """The names that the constructor takes, besides the env, given these of its arguments."""
        names, open_ended = setting_names(cls)
        for base in cls.__mro__[1:]:
            if open_ended and issubclass(base, Agent):
                inherited, open_ended = setting_names(base)
                names += inherited
        return names

    @classmethod
    def require_criterion(cls, criterion: Criterion) -> Criterion:
        if not isinstance(criterion, cls._criteria):
            raise refusal(cls.__name__, criterion, cls._criteria, cls._instead)
        return criterion

    @property
    def _criterion(self) -> Any:
        """One of `_criteria`, as of the current `gamma`."""
        return self.require_criterion(criterion_of(self.gamma, **self.criterion_keywords))

    # Learning

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        iterations: int | None = None,
        callback: Any = None,
        progress_bar: bool = False,
        tb_log_name: str | None = None,
    ) -> Self:
        """Learn from `total_timesteps` more samples, or for `iterations` more iterations.

        Only a proof cuts an iteration short, so the last may exceed `total_timesteps`. With both,
        the first to run out ends the call; with neither, the agent's documented default applies.

        Args:
            callback: a function of the agent, which is called as learning goes on and stops it by
                returning False; an SB3 callback; or a list of either. An SB3 callback counts
                samples as its steps, but is called only between iterations.
            tb_log_name: log residuals and losses under this name, in `tensorboard_log`.
        """
        if self._cannot_learn:
            raise ModelError(self._cannot_learn)
        functions, sb3_callbacks, has_bar = sorted_callbacks(callback)
        self._begin()
        first, goal = Budget(self.samples, self.iterations), self._goal(total_timesteps, iterations)
        with (
            learning_bar(type(self).__name__, progress_bar or has_bar) as show,
            self._with_sb3(sb3_callbacks, tb_log_name, goal) as relays,
        ):
            watchers = [*relays, *functions]
            diagnose = self._diagnostician() if watchers else None

            def go_on() -> bool:
                if self._simulates_certificate:  # a callback may have asked for it
                    self._drop_certificate()
                show(self.fraction_done(first, goal), self.samples)
                self._diagnostics = {**self._diagnostics, **(diagnose() if diagnose else {})}
                verdicts = [watcher(self) for watcher in watchers]
                going = all(verdict is None or verdict for verdict in verdicts)
                return going and not deadline.has_passed() and self.has_work_left(goal)

            try:
                if self.has_work_left(goal):
                    self._drop_certificate()
                    self._run(goal, go_on)
            finally:
                self._finish_learning()
        return self

    @contextlib.contextmanager
    def _with_sb3(
        self, callbacks: list[Any], tb_log_name: str | None, goal: Budget
    ) -> Iterator[list[Any]]:
        """Yields functions of the agent that stand for SB3's callbacks and logger, if any."""
        if not callbacks and not tb_log_name:
            yield []
            return
        from edp_gym.learning.sb3 import callbacks as sb3_callbacks

        folder = tb_log_name and self.tensorboard_log
        logger = sb3_callbacks.logger_for(folder, tb_log_name or "", not self.iterations)
        with sb3_callbacks.relayed(self, callbacks, logger, min(goal)) as step:
            yield [step]

    def _diagnostician(self) -> Callable[[], dict[str, float]] | None:
        """A function that gives those scalars which are worked out only for a callback."""
        return None

    def misfit(self, samples: int) -> str:
        """Why so many samples would buy too few iterations, and settings that fit, or else ""."""
        return ""

    def default_budget(self) -> Budget:
        """How much `learn()` does when it is given no budget."""
        return self._default_budget()

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        more = self._default_budget() if samples is None and iterations is None else Budget()
        if samples is not None:
            more = more._replace(samples=validation.count("total_timesteps", samples, 0))
        if iterations is not None:
            more = more._replace(iterations=validation.count("iterations", iterations, 0))
        return Budget(self.samples + more.samples, self.iterations + more.iterations)

    def has_work_left(self, goal: Budget) -> bool:
        """Whether learning towards these counts would go on."""
        room = self.samples < goal.samples and self.iterations < goal.iterations
        return room and not self.converged

    def fraction_done(self, first: Budget, goal: Budget) -> float:
        """How far learning has come from the counts `first`."""
        counts = zip((self.samples, self.iterations), first, goal, strict=True)
        return 1.0 if self.converged else max((now - a) / (b - a) for now, a, b in counts)

    def _begin(self) -> None:
        """Called at the start of each `learn`."""
        source = self._source_of_kept_samples()
        if source and self._change_detector.has_changed(source) and self.iterations:
            self._forget()
            self.converged = False
            warn(
                "The problem has changed since this agent drew its samples, so it drops them and "
                "starts afresh. To keep an agent for each version, save it before the change."
            )

    def _finish_learning(self) -> None:
        """Take the fingerprint now, so that what a Python step caches as it runs is no change."""
        if source := self._source_of_kept_samples():
            self._change_detector.fingerprint = source.fingerprint()

    def _source_of_kept_samples(self) -> Model | BatchSimulator | None:
        """What an agent that keeps its samples draws them from. It must have `_forget` too."""
        return None

    def _forget(self) -> None:
        """Drop the kept samples, and all that rests on them."""
        raise NotImplementedError

    @functools.cached_property
    def _change_detector(self) -> ChangeDetector:
        return ChangeDetector()

    @abstractmethod
    def _default_budget(self) -> Budget: ...

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        """Learn towards `goal`, calling `go_on` after each piece of work until it says no."""
        going = True
        while going:
            self._iterate()
            self.iterations += 1
            going = go_on()

    def _iterate(self) -> None:
        """One iteration of the algorithm. It adds what it draws to `samples`."""
        raise NotImplementedError(f"{type(self).__name__} must implement _iterate.")

    # Acting

    @abstractmethod
    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        """The actions for a batch of flattened observations. Under a horizon it gets the times."""

    @abstractmethod
    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        """The estimated value of each row of observation."""

    def _when(self, t: Any) -> tuple[Any, ...]:
        """The time argument of `_act` and `_value`: (t,) under a horizon, and otherwise ()."""
        horizon = horizon_of(self)
        return (np.minimum(t, horizon - 1),) if horizon else ()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
        *,
        t: Any = None,
    ) -> tuple[Any, Any]:
        """The action for one observation, or actions for a batch, with SB3's signature.

        The second result is None, or the `state` to pass next time if the agent `remembers`. Under
        a horizon that carries the time, which is 0 without it. Or give the time as `t`.

        A table's state may be given by its label, as text, and the action is then a label too.
        """
        rows, batched = self._rows_of(observation, "predict({})")
        if action_masks is None and self.needs_masks and spaces.is_discrete(self.action_space):
            action_masks = mask_in(observation)
        masks = None if action_masks is None else self._as_masks(action_masks, len(rows))
        times, horizon = np.zeros(1, np.int64), horizon_of(self)
        if horizon:
            self._note_clock(state is None and t is None and episode_start is None, horizon)
            times, state = read_clock(state if t is None else t, episode_start, len(rows), horizon)
        now = PredictContext(state, episode_start, masks, times)
        self._require_known(rows, times)
        actions, state = self._decide(rows, now, deterministic)
        actions = self.within_bounds(rows, actions)
        if horizon:
            state = (times + 1, *(state or ()))
        chosen = spaces.as_values(self.action_space, actions if batched else actions[0])
        if (labels := self._labels("action")) and (states := self._labels("state")):
            if is_text(observation):
                return labels.texts[chosen], state
            if not states.are_misleading:
                labels.warn_of_index("predict({})", states.texts[int(rows[0, 0])])
        return chosen, state

    def _labels(self, kind: str) -> Labels | None:
        numbering = getattr(self, f"{kind}s", None)
        return numbering.labelled(kind) if isinstance(numbering, Numbering) else None

    def _rows_of(self, observation: Any, call: str) -> tuple[NDArray, bool]:
        """As `spaces.to_rows`, but it takes a table's labels too."""
        if labels := self._labels("state"):
            observation = labels.indices(observation, call)
        return spaces.to_rows(self.observation_space, observation)

    def _note_clock(self, is_missing: bool, horizon: int) -> None:
        """A few calls with no time are questions about the start. An episode's worth is a loop."""
        self._calls_with_no_time = self._calls_with_no_time + 1 if is_missing else -math.inf
        if self._calls_with_no_time == min(horizon, _CALLS_IN_A_LOOP) > 1:
            warn(
                "predict is never given the time, so it acts as at time 0, and this policy depends "
                "on that. Pass t, or the state that predict last returned."
            )

    def _require_known(self, rows: NDArray, times: Any) -> None:  # noqa: B027
        """Refuse a state for which the agent can have no answer at that time."""

    def within_bounds(self, rows: NDArray, actions: NDArray) -> NDArray:
        """Continuous actions, clipped to the `action_bounds` of the agent's `Problem`."""
        problem = self._simulated_problem
        if not problem or not problem.action_bounds or problem.actions.finite:
            return actions
        return np.array(
            [np.clip(a, *problem.box_at(s)) for s, a in zip(rows, actions, strict=True)]
        )

    @property
    def _mask_layout(self) -> MaskLayout | None:
        """For an agent that takes a mask for each entry of an action, where those are many."""
        return None

    def _as_masks(self, given: Any, count: int) -> Bools:
        each = [given] if count == 1 else np.reshape(given, (count, -1))
        if layout := self._mask_layout:
            return np.array([layout.kept(mask) for mask in each])
        actions = Numbering(self.action_space)
        return np.array([joint_mask(mask, actions) for mask in each])

    def _decide(
        self, rows: NDArray, now: PredictContext, deterministic: bool
    ) -> tuple[NDArray, Any]:
        actions = self._act(rows, deterministic, *self._when(now.times))
        if now.masks is not None and not now.masks.all():
            numbering = Numbering(self.action_space)
            actions = numbering.rows(nearest_feasible(now.masks, numbering.indices(actions)))
        return actions, None

    @property
    def remembers(self) -> bool:
        """Whether an action depends on more of the episode than its last observation."""
        return False

    def _remarks(self) -> list[str]:
        """What a run's report should say of how it learnt."""
        return []

    def value(self, observation: Any, t: int = 0) -> float:
        """The agent's estimate of the expected return from one observation, at time `t`.

        Under average reward it is a relative value: only differences between states count.
        """
        rows, _ = self._rows_of(observation, "value({})")
        if len(rows) != 1:
            raise ModelError(f"value takes one observation, not a batch of {len(rows)}.")
        t, horizon = validation.count("t", t, minimum=0), horizon_of(self)
        if horizon and validation.at_most("t", t, horizon, minimum=0) == horizon:
            return self._final_reward(rows[0])
        self._require_known(rows, t)
        return float(self.values_at(rows, t)[0])

    def action_values(self, state: Any, t: int = 0) -> "pandas.Series[float]":
        """By feasible action: the score of taking it at time `t`, and then following the policy.

        The Series is named "Q" where the problem can be enumerated, and is then exact. Otherwise it
        is named "estimated Q". Where actions are continuous or over 2,000, it has the agent's own,
        and those that differ from it in one coordinate. Under average reward they are relative.
        """
        rows, _ = self._rows_of(state, "action_values({})")
        if len(rows) != 1:
            raise ModelError(f"action_values takes one state, not a batch of {len(rows)}.")
        horizon = horizon_of(self)
        t = validation.at_most("t", t, horizon - 1, minimum=0) if horizon else 0
        self._require_known(rows, t)
        self.values_at(rows, t)  # it refuses what is no state
        if self._action_values is None or self._action_values[0] != self.gamma:
            self._action_values = self.gamma, ActionValues(self, self._training_task())
        return self._action_values[1](rows[0].astype(float), t)

    def _training_task(self) -> Task | None:
        """What it learns from, if that can be asked about any state."""
        return Task(self._simulated_problem) if self._simulated_problem else None

    def _final_reward(self, row: NDArray) -> float:
        if (problem := self._simulated_problem) and problem.final_reward:
            return problem.at_state("final_reward", problem.final_reward, row)[0]
        if self._pays_at_end:
            raise ModelError("That is the Problem's final_reward. Load the agent with its Problem.")
        return 0.0

    @property
    def needs_masks(self) -> bool:
        """Whether it can be sure of a feasible action only if it is told which those are."""
        return True

    def actions_at(
        self,
        rows: NDArray,
        t: Any = 0,
        masks: Bools | None = None,
        rng: np.random.Generator | None = None,
    ) -> NDArray:
        """The actions for a batch of flattened observations. `rng` is for a mixed strategy."""
        if self.remembers:
            raise has_memory()
        return self._decide(rows, PredictContext(masks=masks, times=t), True)[0]

    def values_at(self, rows: NDArray, t: Any = 0) -> Floats:
        """The estimated value of each row of observation."""
        return self._value(rows, *self._when(t))

    # Bounds, and saving

    @functools.cached_property
    def certificate(self) -> Any:
        """The bounds from `solve`. The fitted agents and `GridEVI` simulate theirs on first use."""
        if not self._simulates_certificate:
            raise NoCertificateError(
                "This agent has no certificate. Only solve gives one, and it is dropped when the "
                "agent learns on or is loaded with a changed problem. Use solve, or certify(env, "
                "agent)."
            )
        if (task := self._training_task()) is None:
            raise NoCertificateError(
                "This agent was saved before its certificate was made. Load it with its env."
            )
        rng = evaluation_stream(self.seed)
        self.keep_certificate(bounds_at_start(task, self, self, self._criterion, 0.05, rng))
        return self._certificate

    @functools.cached_property
    def prices(self) -> dict[str, float]:
        """The Lagrange multiplier of each limit in `solve`'s `at_most`."""
        return dict(self._limit_prices)

    def keep_certificate(self, certificate: Certificate | StartCertificate) -> None:
        if isinstance(certificate, ConstrainedCertificate) and certificate.prices:
            vars(self)["prices"] = self._limit_prices = dict(certificate.prices)
        vars(self)["certificate"] = self._certificate = certificate

    def _drop_certificate(self) -> None:
        """A user's own attribute of that name is left alone."""
        if self._certificate is not None:
            self._certificate = None
            vars(self).pop("certificate", None)

    def save(self, path: storage.PathLike) -> None:
        """Write the agent to `path`, exactly as named. The file appears whole or not at all."""
        storage.write_atomically(path, saving.to_bytes(self))
        storage.remove_drafts(Path(path))

    @classmethod
    def load(cls, path: storage.PathLike, env: Any = None, **settings: Any) -> Self:
        """Read a saved agent. It predicts without `env`, and with it goes on learning.

        `env` must be the one it was trained on. Its spaces and feasible actions are checked, and
        `learn` drops any kept samples if it is seen to behave otherwise than it did.
        Functions cannot be saved, so pass any such `settings` again to go on learning.
        """
        return saving.from_bytes(cls, storage.read_bytes(Path(path)), path, env, settings)

    @classmethod
    def _source_for(cls, env: Any, state: dict[str, Any]) -> Any:
        """What a saved agent learnt from, given the user's env."""
        if cls._learns_lagrangian and (prices := state.get("limit_prices")):
            return Task.of(env).with_objective(Objective.priced(prices, prices.values()))
        return env

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [name for base in cls.__mro__ for name in vars(base).get("_saved", ())]

    def _state(self) -> dict[str, Any]:
        """What has been learnt, for `save`. A subclass adds to it, and to `_restore`."""
        optional = {
            "certificate": self._certificate and to_saved(self._certificate),
            "limit_prices": dict(self._limit_prices),
            "final_reward": self._pays_at_end,
        }
        state = {name: getattr(self, name) for name in self._saved_names()}
        state |= {name: part for name, part in optional.items() if part}
        if (detector := self._change_detector).probed is not None:
            state |= {"probed": detector.probed, "behaviour": detector.behaviour}
        return state | {"diagnostics": dict(self._diagnostics)}

    def _restore(self, state: dict[str, Any]) -> None:
        for name in self._saved_names():
            setattr(self, name, state[name])
        self._limit_prices = state.get("limit_prices", {})
        self._pays_at_end = state.get("final_reward", False)
        self._diagnostics = state.get("diagnostics", {})
        self._change_detector = ChangeDetector(state.get("probed"), state.get("behaviour"))
        if "certificate" not in self._saved_names() and (saved := state.get("certificate")):
            self.keep_certificate(from_saved(saved))

    # Showing the policy

    def tabulate_policy(self, named: Any = None) -> PolicyTable:
        """The action and value in each state. `named` may be a model, which has the labels."""
        return PolicyTable(self, named)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each state, with a column for each state and action variable, and `value`.

        Under a horizon there is a row for each time too, and a column `t`.
        """
        import pandas

        return pandas.DataFrame(self.tabulate_policy().columns)

    def export(self, path: storage.PathLike) -> None:
        """Write the policy for those who lack edp-gym: a ``.csv`` table, or a ``.py`` module.

        The module needs only NumPy, and its ``policy(state)`` gives the actions of a deterministic
        `predict`, with labels as text. Its docstring names any further arguments: `t` under a
        horizon, and the `feasible`, `action_bounds` or `action_constraints` that a fitted policy
        needs.
        """
        from edp_gym.learning.exporting.module import export

        export(self, path)

    def _chooser(self) -> tuple[Any, list[str]]:
        """One of `exporting.choosers`, and the arguments that it needs."""
        return choosers.listed(self), []

    def plot(self, x: str | None = None, y: str | None = None, **fixed: Any) -> "Figure":
        """The policy and the values, over two of the state's variables: by default the first two.

        The others are held as in `fixed`, or else where the policy spends most time.
        """
        from edp_gym.learning.policy_plot import plot_policy

        table, problem = self.tabulate_policy(), self._simulated_problem
        rows = self._visits(rough=True) if problem else None
        note = (
            ""
            if not problem or rows is None
            else describe_edges(problem.states, edges(problem.states, rows))
        )
        return plot_policy(table, x, y, fixed, rows, note)

    def time_at_edges(self) -> Edges:
        """For each variable of a `Problem`, the shares of time at its lowest and highest value.

        They are Monte Carlo estimates from the start. Where a range is a cap of your own making, a
        share above 0 means that the cap has changed the problem.
        """
        if self._simulated_problem is None:
            raise ModelError("This needs the agent's Problem. Build or load the agent with one.")
        return edges(self._simulated_problem.states, self._visits())

    def _visits(self, rough: bool = False) -> Floats:
        assert self._simulated_problem
        steps = min(self._criterion.episode_length(max(self._criterion.steps(), 20)), 4000)
        return visits(self._simulated_problem, self, steps, rough)

    def _repr_html_(self) -> str:
        both = (self.observation_space, "state"), (self.action_space, "action")
        names = (
            excerpt(", ".join(spaces.column_names(*space_and_word)), 200) for space_and_word in both
        )
        return html_table(
            [
                ("Agent", f"{type(self).__name__}, with {self._criterion}"),
                *zip(("State", "Action"), names, strict=True),
                ("Learnt from", f"{self.samples:,} samples, in {self.iterations:,} iterations"),
                *(self._certificate.rows() if self._certificate else ()),
            ]
        )

    def __repr__(self) -> str:
        counts = f"samples={self.samples}, iterations={self.iterations}"
        return f"<{type(self).__name__} {self._criterion}, {counts}>"
