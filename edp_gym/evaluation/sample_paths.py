"""`simulate`: a policy's sample paths as a table."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.games import as_game
from edp_gym.adapters.kinds import is_game
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.strategies import JointPolicy, strategy_of
from edp_gym.adapters.task import Task
from edp_gym.aliases import NDArray
from edp_gym.bellman.criteria.choosing import criterion_for, criterion_of, horizon_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.models import spaces
from edp_gym.models.simulation.rollouts import Timestep, final_rewards, play
from edp_gym.models.simulation.simulator import BatchSimulator
from edp_gym.models.spaces.numbering import distinct_names, named_columns
from edp_gym.models.spaces.variables import variables_of
from edp_gym.runtime.compiler import bytecode
from edp_gym.runtime.rng.global_generators import global_generators_kept
from edp_gym.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas

_OWN = "path", "t", "reward", "terminated", "final_reward"
_FEWER = "Use fewer steps or paths."
# Python takes about as long for so many transitions as compiling does. A step of the whole batch
# costs as much as so many more.
_FEW_TRANSITIONS, _OVERHEAD = 40_000, 8


def simulate(
    env: Any,
    policy: Any,
    *,
    steps: int,
    paths: int = 1,
    start: Any = None,
    seed: int | None = None,
    opponent: Any = None,
) -> "pandas.DataFrame":
    """A policy's sample paths, with a row for each step.

    The columns are `path`, `t`, the state's and the action's variables, `reward`, `terminated`,
    and the step's metrics or the numbers in the env's `info`. A metric is NaN where a step
    lacks it. A `Problem`'s `final_reward` has a column too, which is 0 but for the last step.

    A path ends after `steps` steps or at termination, whatever the env's time limit. With the same
    `seed` and `paths`, any two policies meet the same noise.

    Args:
        policy: anything that `certify` takes. A function may also take the time, as `t`.
        start: the first state of every path. An env needs the hook for that.
        opponent: in a game, the other player's strategy or "random". By default a game agent's own.
    """
    steps, paths = validation.count("steps", steps), validation.draws("paths", paths, 400)
    if is_game(env):
        return game_paths(env, policy, opponent, steps, paths, start, evaluation_stream(seed))
    if opponent is not None:
        raise ModelError(
            "opponent is for a game. An env has its own: give it to as_env or gym.make."
        )
    return sample_paths(Task(env), policy, steps, paths, start, evaluation_stream(seed))


def game_paths(
    env: Any,
    policy: Any,
    opponent: Any,
    steps: int,
    paths: int,
    start: Any,
    rng: np.random.Generator,
) -> "pandas.DataFrame":
    """Both players draw their actions. Where they move at once, each has its own columns."""
    if opponent is None and not hasattr(policy, "opponent_policy"):
        raise ModelError(
            'Give the other player\'s strategy too, as opponent=... or opponent="random".'
        )
    both = policy, policy if opponent is None else opponent
    criterion = _criterion(Task(None), next(filter(horizon_of, both), None), steps)
    game = as_game(env, horizon_of(policy) or horizon_of(opponent), enumerates=True)
    first, second = (strategy_of(game, both[k], criterion, k) for k in (0, 1))
    source = getattr(game.source, "problem", game.source) or game.joint
    joint = game.joint.actions.space
    actor = JointPolicy(game.states, game.players, (first, second), joint, rng.spawn(1)[0])
    frame = sample_paths(Task(source), actor, steps, paths, start, rng)
    if not game.players.take_turns and not variables_of(joint):
        place, chosen = frame.columns.get_loc("action"), frame.pop("action").to_numpy()
        sides = zip(
            ("action", "opponent_action"),
            (game.actions, game.opponent_actions),
            np.divmod(chosen, game.shape[2]),
            strict=True,
        )
        columns: dict[str, Any] = {}
        for word, actions, indices in sides:
            names = spaces.column_names(actions.space, word)
            columns |= named_columns(names, actions.space, actions, actions.rows(indices))
        for name in reversed(columns):
            frame.insert(place, name, columns[name])  # type: ignore[arg-type]
    return frame


def sample_paths(
    task: Task, policy: Any, steps: int, paths: int, start: Any, rng: np.random.Generator
) -> "pandas.DataFrame":
    import pandas

    if is_game(task.given):
        return game_paths(task.given, policy, None, steps, paths, start, rng)
    criterion = _criterion(task, policy, steps)
    actor = as_policy(task.under(criterion), policy, criterion, rng.spawn(1)[0])
    actor.strict = not hasattr(policy, "predict")
    simulator = task.simulator(compiles=steps * (paths + _OVERHEAD) > _FEW_TRANSITIONS)
    if _never_terminates(task):
        width = spaces.width(simulator.observation_space) + spaces.width(simulator.action_space)
        validation.require_memory(32.0 * (4 + width) * steps * paths, "The table", _FEWER)
    first = None if start is None else task.row_of(start, "start")
    with simulator.running(), global_generators_kept(), one_blas_thread():
        played = play(simulator, actor, paths, steps, rng, start=first, at_once=True)
        recorded = _joined(list(_records(simulator, criterion, played)))
    order = np.argsort(recorded["path",], kind="stable")
    recorded = {key: column.take(order, axis=0) for key, column in recorded.items()}
    both, model = (simulator.observation_space, simulator.action_space), task.native_model
    names, columns = distinct_names(*both, _OWN), {name: recorded[name,] for name in _OWN[:2]}
    for k, part in enumerate(("states", "actions")):
        columns |= named_columns(names[k], both[k], getattr(model, part, None), recorded[part,])
    pays = any(
        part and part.final_reward
        for part in (task.coupled.parts if task.coupled else [task.problem])
    )
    columns |= {name: recorded[name,] for name in _OWN[2 : 4 + pays]}
    for key in (key for key in recorded if len(key) == 2):
        columns[".".join(key) if key[1] in columns else key[1]] = recorded[key]
    return pandas.DataFrame(columns, copy=False)


def _never_terminates(task: Task) -> bool:
    """Whether it is known that every path takes all its steps."""
    if task.problem:
        return bytecode.never_terminates(task.problem.step)
    return not getattr(task.native_model, "can_terminate", True)


def _criterion(task: Task, policy: Any, steps: int) -> Criterion:
    """It says when time is up. An agent's is its own."""
    horizon = horizon_of(policy) or (len(policy) if _rank(policy) == 2 else None)
    if horizon and steps > horizon:
        raise ModelError(f"This policy is for a horizon of {horizon}, so steps must be no more.")
    if hasattr(policy, "criterion_keywords"):
        return criterion_for(policy, None, None, False)
    if (task.problem and task.problem.duration) or _rank(policy) == 1:
        return criterion_of(gamma=1)
    return criterion_of(horizon=horizon or steps)


def _rank(policy: Any) -> int:
    return np.ndim(policy) if isinstance(policy, list | tuple | np.ndarray) else 0


def _records(
    simulator: BatchSimulator, criterion: Criterion, played: Iterator[Timestep]
) -> Iterator[dict[tuple[str, ...], NDArray]]:
    """A metric that has the name of another column is released as ``figure.<name>``."""
    size, limit = 0, 1e7
    for step in played:
        if step.cut:
            warn("The env cuts paths short by a time limit of its own, and has no hook to go on.")
        reached, times = step.reached, step.t + np.zeros(len(step.paths), np.int64)
        parts = (
            step.paths,
            times,
            reached.rewards,
            reached.terminated,
            final_rewards(simulator, criterion, step),
        )
        record: dict[tuple[str, ...], Any] = {(name,): parts[k] for k, name in enumerate(_OWN)}
        record |= {("states",): step.states.rows, ("actions",): step.actions}
        metrics = simulator.metrics(step.states, step.actions, step.uniforms)
        yield (record := record | {("figure", name): column for name, column in metrics.items()})
        if (size := size + sum(150 + column.nbytes for column in record.values())) > limit:
            validation.require_memory(4 * size, "The table", _FEWER)
            limit = 1.2 * size


def _joined(records: list[dict[tuple[str, ...], NDArray]]) -> dict[tuple[str, ...], NDArray]:
    def part(record: dict[tuple[str, ...], NDArray], key: tuple[str, ...]) -> NDArray:
        return record[key] if key in record else np.full(len(record["path",]), np.nan)

    keys = dict.fromkeys(key for record in records for key in record)
    return {key: np.concatenate([part(record, key) for record in records]) for key in keys}
