"""What the user passed, recognised once, and each of its models, found once."""

import contextlib
import functools
import itertools
import math
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from edp_gym.adapters.envs import playable, unlimited
from edp_gym.adapters.from_env.env_model import EnvModel, EnvWithModel
from edp_gym.adapters.from_env.env_simulator import EnvSimulator
from edp_gym.adapters.from_env.metric_reward import MetricReward
from edp_gym.adapters.from_env.model_finder import ModelFinder
from edp_gym.adapters.from_env.numbered_env import MAX_STATES
from edp_gym.adapters.from_env.side_by_side import SideBySide
from edp_gym.adapters.from_env.wrappers import (
    FALLBACK_TIME_LIMIT,
    declared_time_limit,
    require_fixed_statistics,
)
from edp_gym.adapters.kinds import (
    is_vector,
    native_coupled,
    native_model,
    native_problem,
    require_heeded,
    single_env,
)
from edp_gym.adapters.to_env.model_env import ModelEnv
from edp_gym.aliases import Env, Floats
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, TooManyStatesError, shown, warn
from edp_gym.models import spaces
from edp_gym.models.coupled.model import CoupledModel
from edp_gym.models.coupled.simulator import CoupledSimulator
from edp_gym.models.model import Model
from edp_gym.models.problems.model import MOST_STATES, ProblemModel
from edp_gym.models.problems.problem import Problem
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.simulation.metrics import Objective
from edp_gym.models.simulation.rollouts import RandomActor, play
from edp_gym.models.simulation.simulator import BatchSimulator
from edp_gym.models.spaces.projection import can_be_numbered
from edp_gym.models.step_model import ModelSimulator, StepModel
from edp_gym.runtime.rng.global_generators import global_generators_kept
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

# Those who can do without a `Problem`'s model look for no more states and pairs than this.
FEW_STATES, _FEW_PAIRS = 2_000_000, 200_000_000
# Nor for a table of an env that takes more steps to enumerate, and has more pairs to sample. The
# first is about a minute's work, and beyond the second a fitted policy is as good.
_MOST_OUTCOMES, _MOST_SAMPLED_PAIRS = 1e6, 12_000
_STEPS_TO_A_LIMIT = 1200


class Task:
    """An env, a model or a `Problem`. The outermost call makes one, and hands it down.

    Args:
        one_off, plain: as for `ProblemModel`. `release` ends the first.
        checked: that of another instance of the env, whose checks and models are to serve.

    Attributes:
        given: what the user passed, or one env of it if that is a `vector`.
        problem, coupled: the `Problem` or `WeaklyCoupled` that this is, or that it plays unchanged.
    """

    def __init__(
        self, given: Any, one_off: bool = False, plain: bool = False, checked: "Task | None" = None
    ) -> None:
        self.vector = given if is_vector(given) else None
        given = single_env(given) if self.vector else given
        self._plain, self._horizon = (
            plain,
            getattr(given, "horizon", None) if isinstance(given, ProblemModel) else None,
        )
        self.given, self.problem, self._one_off = given, native_problem(given), one_off
        self.coupled = native_coupled(given)
        # A model with exact transitions: the env's own, its table P, or its enumerated draws.
        self._exact: StepModel | None = given if isinstance(given, StepModel) else None
        self._too_many: tuple[int, TooManyStatesError] | None = None
        self._finders: dict[int, ModelFinder] = {}
        self._checked = checked

    @classmethod
    def of(cls, given: Any) -> "Task":
        return given if isinstance(given, cls) else cls(given)

    def with_env(self, env: Env, checked: "Task | None" = None) -> "Task":
        """For another instance of the same env. What was found of this one serves for both."""
        task = Task(env, checked=checked)
        task._exact, task._too_many, task._horizon = self._exact, self._too_many, self._horizon
        return task

    def with_objective(self, objective: Objective) -> "Task":
        """The same dynamics and policies, under another reward."""
        if objective.reward and not objective.metrics:
            return self
        if not self.problem:
            return Task(MetricReward(unlimited(self.env), objective))
        problem = self.problem.with_objective(objective)
        return Task(problem if self.given is self.problem else playable(problem))

    def under(self, criterion: Criterion) -> "Task":
        """Set the criterion, and return the task. Raises if it would ignore part of the problem."""
        require_heeded(self.given, criterion)
        if self._checked:
            self._checked.under(criterion)
        if self.problem and criterion.horizon != self._horizon:
            if not self._chosen:
                self._exact = self._too_many = None
            elif getattr(self._chosen.states, "earliest", None) is not None:
                raise ModelError(
                    f"This model has only the states of a horizon of {self._horizon}. Pass the "
                    "Problem itself."
                )
            self._horizon = criterion.horizon
        return self

    def is_semi_markov(self, criterion: Criterion) -> bool:
        """Whether steps have durations that matter, as they do not to a plain total."""
        return bool(self.problem and self.problem.duration) and not criterion.needs_termination

    def release(self) -> None:
        self._one_off = False
        if isinstance(self._exact, ProblemModel):
            self._exact.one_off = False

    @functools.cached_property
    def env(self) -> Env:
        return playable(self.given)

    @functools.cached_property
    def coupled_simulator(self) -> CoupledSimulator | None:
        """From the parts' tables, for scores. `simulator` takes their own steps."""
        if not self.coupled:
            return None
        simulator: CoupledSimulator = self.env.unwrapped.simulator  # type: ignore[attr-defined]
        is_current = self.given is self.coupled or simulator.model.is_current
        return simulator if is_current else CoupledSimulator(CoupledModel(self.coupled))

    @property
    def coupled_model(self) -> CoupledModel | None:
        return self.coupled_simulator.model if self.coupled_simulator else None

    @property
    def has_discrete_spaces(self) -> bool:
        return all(map(spaces.is_discrete, (self.env.observation_space, self.env.action_space)))

    @property
    def is_finite(self) -> bool:
        """Whether its states and actions can be numbered, as far as that is quick to tell."""
        return self.table(FEW_STATES) is not None if self.problem else self.has_discrete_spaces

    @property
    def is_indexed(self) -> bool:
        """Whether an observation is a bare index, which says nothing of how states are alike."""
        return isinstance(self.env.observation_space, Discrete) and not self.problem

    @functools.cached_property
    def time_limit(self) -> int | None:
        """The steps after which the env truncates: as it states, or as random play shows."""
        if (declared := declared_time_limit(self.env)) or self.problem or self.native_model:
            return declared
        if self._checked:
            return self._checked.time_limit
        simulator, rng = EnvSimulator(self.env, None), np.random.default_rng(0)
        with simulator.running(), global_generators_kept():
            actor, most = RandomActor(rng), _STEPS_TO_A_LIMIT
            steps = play(simulator, actor, most, FALLBACK_TIME_LIMIT, rng, past_truncation=False)
            cuts = (step.t + 1 for step in itertools.islice(steps, most) if step.cut)
            lengths = set(itertools.islice(cuts, 3))
        return lengths.pop() if len(lengths) == 1 else None

    def simulator(
        self, batched: bool = True, compiles: bool = True, copies: bool = False
    ) -> BatchSimulator:
        """Unless it is `batched`, a table or a `Simulator` is played as an env.

        An env plays one episode after another, unless it may have `copies`.
        """
        if self.problem:
            return ProblemSimulator(self.problem, compiles, self._horizon)
        if batched and (model := native_model(self.env)):
            return ModelSimulator(model)
        require_fixed_statistics(self.env)
        kind = SideBySide if copies else EnvSimulator
        simulator = kind(unlimited(self.env), declared_time_limit(self.env))
        if self.coupled_simulator:
            vars(simulator)["final_rewards"] = self.coupled_simulator.final_rewards
        return simulator

    def row_of(self, state: Any, what: str) -> Floats:
        """From a `Problem`'s values, a table's label or an observation."""
        if self.problem and self.given is self.problem:
            return self.problem.states.row(state, what)
        if self.coupled_model and self.given is self.coupled:
            return self.coupled_model.states.row(state, what)
        if labels := self.native_model and self.native_model.states.labelled("state"):
            state = labels.indices(state, f"{what}={{}}")
        rows, _ = spaces.to_rows(space := self.env.observation_space, state)
        low, high = spaces.limits(space)
        if len(rows) != 1 or not ((low <= rows) & (rows <= high)).all():
            raise ModelError(
                f"{what} must be one point of {shown(space, 120)}, not {shown(state)}."
            )
        return np.asarray(rows[0], float)

    @property
    def native_model(self) -> StepModel | None:
        """The table or `Simulator` that this is, or that it plays unchanged."""
        return native_model(self.env)

    @property
    def _chosen(self) -> Model | None:
        """The model that the user passed."""
        given = self.given.chosen_model if isinstance(self.given, EnvWithModel) else self.given
        return given if isinstance(given, Model) else None

    def _native(self, most_states: int = MOST_STATES) -> StepModel | None:
        """The model behind an env of ours."""
        if not self.problem:
            return native_model(self.env)
        if self._checked:
            self._exact = self._exact or self._checked._native(most_states)
        if self._too_many and most_states <= self._too_many[0]:
            raise self._too_many[1]
        try:
            self._exact = self._exact or _model_of(
                self.problem, most_states, self._one_off, self._plain, self._horizon
            )
        except TooManyStatesError as error:
            self._too_many = most_states, error
            raise
        return self._exact

    def finder(self, max_states: int = MAX_STATES) -> ModelFinder:
        if self._checked:
            return self._checked.finder(max_states)
        if max_states not in self._finders:
            self._finders[max_states] = ModelFinder(self.env, max_states)
        return self._finders[max_states]

    def renew_findings(self) -> bool:
        """Whether its models are as they were found. If so, their warnings will be issued again."""
        return all(finder.renew() for finder in self._finders.values())

    def table(self, most_states: int = MOST_STATES) -> StepModel | None:
        """The env's table or step function if it can be trusted, for those who can do without."""
        with contextlib.suppress(ModelError):
            self._exact = self._exact or self._native(most_states) or self.finder().table
            if self._exact:
                self._exact.require_actions()
            return self._exact
        return None

    def model(self, max_states: int = MAX_STATES) -> Model:
        """The env's table or step function, or else a model that samples it."""
        if model := self._chosen or self._native():
            model.require_actions()
            return model
        finder = self.finder(max_states)
        self._exact = self._exact or finder.table
        if finder.table is None:
            finder.sampled.most_states = max_states
        return _with_warnings(finder.table or finder.sampled, finder)

    def exact_model(self) -> Model:
        """As `model`, but an env that has no table has its draws enumerated."""
        chosen = self._chosen
        if isinstance(chosen, EnvModel) and chosen.most_states:
            finder = ModelFinder(chosen.env, chosen.most_states)
        elif model := chosen or self._native():
            return model
        else:
            finder = self.finder()
        try:
            self._exact = self._exact or finder.table or finder.enumerated(plain=self._plain)
        except NotDiscreteError as reason:
            finder.sampled  # noqa: B018 (it may be refused too, for a better reason)
            raise ModelError(
                f"Exact methods need transition probabilities, and {finder.why_no_table}. Nor can "
                f"its draws be enumerated, since {reason}. Use an agent that samples, such as EVI."
            ) from None
        return _with_warnings(self._exact, finder)

    def best_model(self, forecast: bool = False) -> Model | str:
        """One with exact transitions if there is one, or else one that samples, or else why not.

        With `forecast`, an env's draws are not enumerated. A model that samples it stands in, and
        has no `why_not_exact`.
        """
        if self._chosen:
            return self._chosen
        if not spaces.is_discrete(self.env.action_space) or (
            self.problem and not self.has_discrete_spaces
        ):
            return "its states or actions are continuous"
        if not can_be_numbered(self.env.action_space):
            return "it has too many actions to enumerate"
        try:
            return self._native(self.most_states) or self._affordable_model(forecast)
        except TooManyStatesError:
            return "it has too many states to enumerate"

    @property
    def most_states(self) -> int:
        """That are worth enumerating, given the number of actions."""
        return int(min(FEW_STATES, _FEW_PAIRS // spaces.n_points(self.env.action_space)))

    def limit_search(self) -> None:
        """Nothing can be fitted well to a bare index, so more of its pairs are sampled."""
        most_pairs = math.inf if self.is_indexed else _MOST_SAMPLED_PAIRS
        self.finder().limit_search(_MOST_OUTCOMES, most_pairs)

    def _affordable_model(self, forecast: bool) -> Model | str:
        if (finder := self.finder()).table or self._exact:
            return _with_warnings(finder.table or self._exact, finder)  # type: ignore[arg-type]
        if spaces.n_points(self.env.action_space) > _MOST_SAMPLED_PAIRS:
            return "it has too many actions to enumerate"
        if finder.is_continuous:
            return "its states are continuous"
        self.limit_search()
        try:
            if not forecast:
                self._exact = finder.enumerated(_MOST_OUTCOMES)
                return _with_warnings(self._exact, finder)
            finder.require_enumerable(_MOST_OUTCOMES)
            finder.sampled.why_not_exact = ""
        except NotDiscreteError as why:
            finder.sampled.why_not_exact = str(why)
        return self.model()

    def quickly_enumerated(self) -> StepModel | str:
        """The env's enumerated table if that is quick to find, or else why there is none."""
        try:
            self._exact = self._exact or self.finder(20_000).enumerated(most_steps=5e5)
        except (ModelError, NotDiscreteError) as reason:
            return str(reason)
        return self._exact


def _with_warnings(model: Model, finder: ModelFinder) -> Model:
    if isinstance(played := finder.env.unwrapped, ModelEnv):
        model.assumptions = tuple(dict.fromkeys(model.assumptions + played.model.assumptions))
    while finder.warnings:
        finder.issued.append(finder.warnings.pop(0))
        warn(finder.issued[-1])
    return model


# The model of the last call, so that a loop over `policy_values` enumerates its problem only once.
_latest: list[ProblemModel] = []
_MOST_PAIRS_KEPT = 5_000_000


def _model_of(
    problem: Problem, most_states: int, one_off: bool, plain: bool, horizon: int | None
) -> ProblemModel:
    if plain:
        return ProblemModel(problem, most_states, one_off, plain, horizon)
    for model in _latest:
        if model.problem is problem and model.horizon == horizon and model.is_current:
            return model
    _latest.clear()
    model = ProblemModel(problem, most_states, one_off, horizon=horizon)
    _latest.extend([model] * (model.feasible.size <= _MOST_PAIRS_KEPT))
    return model


def as_model(
    env: Any, *, use_table: bool = True, max_states: int = MAX_STATES, average_hidden: bool = False
) -> Model:
    """The model of an env, after a quick form of `check_hook`. A model is returned as it is.

    It is the env's own table or `Simulator` if it has one that it follows. Otherwise it samples
    the env, through the hook if there is one, and from snapshots if not.

    Args:
        use_table: False goes through `reset` and `step` only.
        max_states: the cap on states that have to be found by exploration.
        average_hidden: accept an env whose observation hides something that may carry the
            episode's past. Values then average over it as in random play, and may be wrong.
    """
    task = Task(env)
    if task._chosen or (use_table and (not average_hidden or task._native())):
        return task.model(max_states)
    finder = ModelFinder(task.env, max_states, average_hidden=average_hidden)
    return _with_warnings((finder.table if use_table else None) or finder.sampled, finder)
