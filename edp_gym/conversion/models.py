"""From whatever the user has to a model, or to trajectories."""

import contextlib
from typing import Any

from gymnasium.spaces import Discrete

from edp_gym import spaces
from edp_gym.aliases import Env
from edp_gym.conversion.envs import playable, unlimited
from edp_gym.conversion.kinds import native_model, native_problem, require_env
from edp_gym.criteria.criterion import Criterion
from edp_gym.draws.pending import NotDiscreteError
from edp_gym.errors import ModelError, TooManyStatesError, warn
from edp_gym.fitting.sampler import Sampler
from edp_gym.from_env import classic_control
from edp_gym.from_env.env_model import EnvModel, EnvWithModel
from edp_gym.from_env.env_sampler import EnvSampler
from edp_gym.from_env.env_walk import EnvWalk
from edp_gym.from_env.grid_model import GridModel
from edp_gym.from_env.model_finder import ModelFinder
from edp_gym.from_env.numbered_env import MAX_STATES, NumberedEnv, numberings
from edp_gym.from_env.wrappers import time_limit
from edp_gym.models.model import Model
from edp_gym.models.step_model import StepModel
from edp_gym.models.walks import ModelWalk, Walk
from edp_gym.problems.model import MOST_STATES
from edp_gym.problems.on_grid import ProblemGrid
from edp_gym.problems.roaming import ProblemSampler
from edp_gym.spaces.numbering import Numbering
from edp_gym.to_env.model_env import ModelEnv

# Those who can do without a `Problem`'s model look for no more states than this.
LISTED_STATES, _LISTED_PAIRS = 2_000_000, 200_000_000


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
    if isinstance(env, Model):
        return env
    env = playable(env)
    if isinstance(env, EnvWithModel):
        return env.chosen_model
    if use_table and (native := native_model(env)):
        return native
    finder = ModelFinder(env, max_states, average_hidden=average_hidden)
    model = (finder.table() if use_table else None) or finder.sampled
    if isinstance(model, EnvModel) and use_table and not average_hidden:
        model.most_states = max_states
    if isinstance(played := env.unwrapped, ModelEnv):
        model.assumptions += played.model.assumptions
    for doubt in finder.doubts:
        warn(doubt)
    return model


def exact_model(env: Any) -> Model:
    """As `as_model`, but an env that has no table has its draws enumerated."""
    most_states, given = MAX_STATES, getattr(env, "chosen_model", env)
    if isinstance(given, EnvModel) and given.most_states:
        env, most_states = given.env, given.most_states
    elif isinstance(given, Model):
        return given
    if native := native_model(env := playable(env)):
        return native
    finder = ModelFinder(env, most_states)
    try:
        model = finder.table() or finder.enumerated()
    except NotDiscreteError as reason:
        finder.sampled  # noqa: B018 (it may be refused too, for a better reason)
        raise ModelError(
            f"Exact methods need transition probabilities, and {finder.why_no_table}. Nor can "
            f"every path of its draws be taken, since {reason}. Use an agent that samples, such "
            "as EVI."
        ) from None
    for doubt in finder.doubts:
        warn(doubt)
    return model


def best_model(env: Any) -> Model | str:
    """A model with exact transitions if there is one, or else one that samples, or else why not."""
    if isinstance(env := playable(env), EnvWithModel):
        return env.chosen_model
    if not all(map(spaces.is_discrete, (env.observation_space, env.action_space))):
        return "its states or actions are continuous"
    try:
        most = min(LISTED_STATES, _LISTED_PAIRS // Numbering(env.action_space).size)
        if native := native_model(env, most):
            return native
        with contextlib.suppress(NotDiscreteError):
            finder = ModelFinder(env)
            model = finder.table() or finder.enumerated(most_steps=2e6)
            for doubt in finder.doubts:
                warn(doubt)
            return model
        return as_model(env)
    except TooManyStatesError:
        return "it has too many states to list"


def table_model(env: Env, most_states: int = MOST_STATES) -> StepModel | None:
    """The env's table or step function if it can be trusted, for those who can do without."""
    with contextlib.suppress(ModelError):
        return native_model(env, most_states) or ModelFinder(env).table()
    return None


def is_finite(env: Any) -> bool:
    """Whether its states and actions can be numbered, as far as that is quick to tell."""
    if isinstance(env, Model):
        return True
    env = playable(env)
    if native_problem(env):
        return table_model(env, LISTED_STATES) is not None
    return spaces.is_discrete(env.action_space) and spaces.is_discrete(env.observation_space)


def enumerated_model(env: Env) -> StepModel | str:
    """The env's enumerated table if that is quick to find, or else why there is none."""
    try:
        return ModelFinder(env, max_states=20_000).enumerated(most_steps=5e5)
    except (ModelError, NotDiscreteError) as reason:
        return str(reason)


def as_walk(
    env: Any,
    bins: Any = None,
    bounds: Any = None,
    action_bins: Any = None,
    horizon: int | None = None,
) -> Walk:
    """Trajectories: compiled where there is a table or step function, or else from the env.

    A horizon takes the place of the env's time limit.
    """
    env = unlimited(playable(env)) if horizon else playable(env)
    if not all(map(spaces.is_discrete, (env.observation_space, env.action_space))):
        if bins is None and spaces.width(env.observation_space) > 1:
            bins = 20
        grids = classic_control.grids(env, bins, bounds, action_bins)
        return EnvWalk(NumberedEnv(env, *grids), horizon)
    if not isinstance(env, EnvWithModel) and (model := table_model(env)):
        return ModelWalk(model, horizon or time_limit(env))
    return EnvWalk(NumberedEnv(env, *numberings(env)), horizon)


def grid_model(env: Any, bins: Any, bounds: Any, action_bins: Any) -> GridModel | ProblemGrid:
    if problem := native_problem(env):
        return ProblemGrid(problem, bins, bounds, action_bins)
    return GridModel(require_env(env), bins, bounds, action_bins)


def as_sampler(env: Any, criterion: Criterion, action_bins: Any) -> Sampler:
    if problem := native_problem(env):
        return ProblemSampler(problem, criterion, action_bins)
    env = playable(env)
    if isinstance(env.observation_space, Discrete):
        raise ModelError(
            "This env's observation is a bare index, which says nothing of how states are alike. "
            "Use PooledEVI (pooled-evi), or give the observation as a vector."
        )
    return EnvSampler(unlimited(env) if criterion.horizon else env, criterion.horizon, action_bins)
