"""Which metrics a step has, and their exact means."""

import numpy as np

from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, shown, unknown
from edp_gym.models.model import Model
from edp_gym.models.problems.model import ProblemModel
from edp_gym.models.simulation.metrics import Objective
from edp_gym.models.simulation.rollouts import play
from edp_gym.models.simulation.simulator import BatchSimulator, States
from edp_gym.models.spaces.projection import rounded, strides_of
from edp_gym.runtime.rng.global_generators import global_generators_kept
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

_PATHS, _STEPS = 20, 50  # of random play. More find rarer metrics


class NoExactMeansError(ModelError):
    """The states can be enumerated, but a metric cannot."""


class _AtRandom:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: object) -> Floats:
        low, high = (np.nan_to_num(end, posinf=1, neginf=-1) for end in simulator.box(states))
        rows = low + self._rng.random(low.shape) * (high - low)
        return rounded(rows, low, strides_of(simulator.action_space))


def metric_names(task: Task, criterion: Criterion) -> list[str]:
    """Those that turn up in random play."""
    simulator, names = task.under(criterion).simulator(compiles=False), dict[str, object]()
    steps = min(criterion.horizon or _STEPS, _STEPS)
    with simulator.running(), global_generators_kept():
        for step in play(
            simulator, _AtRandom(), _PATHS * _STEPS // steps, steps, np.random.default_rng(0)
        ):
            names |= simulator.metrics(step.states, step.actions, step.uniforms)
    return list(names)


def require_name(name: object) -> str:
    if not isinstance(name, str):
        raise ModelError(f'A metric is given by its name, such as "lost", not {shown(name)}.')
    return name


def require_metric(task: Task, criterion: Criterion, name: str) -> None:
    if require_name(name) in (names := metric_names(task, criterion)):
        return
    where = "a dict at the end of step's result" if task.problem else "the env's info"
    if f"{name}[0]" in names:
        raise ModelError(f"The metric {name!r} is a vector. Name one entry, as {f'{name}[0]'!r}.")
    raise ModelError(
        f"{unknown('metric', name, names)} Metrics are the numbers in {where}. If this one is "
        "rare, give it as 0 in the other steps."
    )


def metric_means(task: Task, criterion: Criterion, model: Model, name: str) -> Floats:
    """In one step, by the state and action of `model`."""
    try:
        means = model.metric_means(name) if isinstance(model, ProblemModel) else None
    except NotDiscreteError as reason:
        raise NoExactMeansError(f"The metric {name!r} has no exact mean, since {reason}.") from None
    if means is None:
        means = (
            np.zeros(model.feasible.shape) if task.native_model else _from_env(task, model, name)
        )
    if not means.any():
        require_metric(task, criterion, name)
    return means


def _from_env(task: Task, model: Model, name: str) -> Floats:
    """The env is enumerated anew, and so may number its states in another order."""
    try:
        paying = task.with_objective(Objective.of(name)).exact_model()
    except ModelError as error:
        raise NoExactMeansError(f"The metric {name!r} has no exact mean. {error}") from None
    means, used = np.zeros(model.feasible.shape), paying.states_in_use()
    rewards = paying.expectation().action_values(np.zeros(paying.n_states), 0.0)
    places = model.states.indices(paying.states.rows(used))
    means[places[places >= 0]] = np.nan_to_num(rewards[used[places >= 0]], neginf=0)
    # A table P may have states that play never reaches.
    for state in np.setdiff1d(model.states_in_use(), places):
        means[state] = np.nan
    return means
