"""The grid for an env with continuous states: a preset, or a shape found by play."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.generative import ReplayCheck, restorer_for
from edp_gym.adapters.from_env.wrappers import strip_wrappers
from edp_gym.aliases import Env, Floats
from edp_gym.errors import ModelError
from edp_gym.models import spaces
from edp_gym.models.simulation.simulator import Visit
from edp_gym.models.spaces.grids import CylinderGrid, Grid, coarse_actions
from edp_gym.models.spaces.numbering import Numbering

MOST_NODES = 5_000_000


class Preset(NamedTuple):
    bins: Any = None
    bounds: Any = None
    action_bins: int = 11


# CartPole's bounds on position and angle are just past where its episodes terminate.
_PRESETS = {
    "MountainCarEnv": Preset((120, 120)),
    "Continuous_MountainCarEnv": Preset((100, 100), action_bins=5),
    "CartPoleEnv": Preset((9, 9, 15, 15), [(-2.4, 2.4), (-3, 3), (-0.21, 0.21), (-3, 3)]),
    "Newsvendor": Preset(101, action_bins=51),
    "PendulumEnv": Preset((61, 61), [(-np.pi, np.pi), (-8, 8)], action_bins=9),
}


def preset(env: Env) -> Preset:
    base = env.unwrapped
    if env.observation_space == base.observation_space:
        for kind in type(base).__mro__:
            if kind.__module__.startswith(("gymnasium.", "edp_gym.")) and kind.__name__ in _PRESETS:
                return _PRESETS[kind.__name__]
    return Preset()


def is_pendulum(env: Env) -> bool:
    """Whether this is Pendulum, whose observations (cos θ, sin θ, θ′) get a grid over (θ, θ′)."""
    return preset(env) is _PRESETS["PendulumEnv"]


def grids(env: Env, bins: Any, bounds: Any, action_bins: Any) -> tuple[Grid, Numbering]:
    """Numberings of the observations and actions. Without `bins`, there are about 10,000 nodes."""
    known, space = preset(env), env.observation_space
    dimensions = spaces.width(space)
    cylinder = is_pendulum(env) or (
        dimensions == 3 and np.shape(bounds) == (2, 2) and _on_a_circle(env)
    )
    if bins is None:
        bins = known.bins or min(201, max(7, round(10_000 ** (1 / dimensions))))
    if np.ndim(bins) == 0 and not spaces.whole_columns(space).any() and not cylinder:
        _require_few(validation.count("bins", bins, minimum=2) ** dimensions, dimensions)
    kind = CylinderGrid if cylinder else Grid
    states = kind(space, bins, known.bounds if bounds is None else bounds)
    _require_few(states.size, dimensions)
    if spaces.is_discrete(env.action_space):
        return states, Numbering(env.action_space)
    actions = coarse_actions(
        env.action_space, known.action_bins if action_bins is None else action_bins
    )
    _require_few(states.size * actions.size // 10, dimensions + spaces.width(env.action_space))
    return states, actions


def _on_a_circle(env: Env) -> bool:
    """Whether observations begin with the cosine and the sine of an angle."""
    [row], _ = spaces.to_rows(env.observation_space, env_api.reset(strip_wrappers(env), seed=0)[0])
    return bool(abs(np.hypot(*row[:2]) - 1) < 1e-4)


def _require_few(nodes: int, dimensions: int) -> None:
    if nodes > MOST_NODES:
        size = f"{nodes:,}" if nodes < 10**15 else f"about 10^{len(str(nodes)) - 1}"
        raise ModelError(
            f"A grid over these {dimensions} dimensions would have {size} nodes, and the limit is "
            f"{MOST_NODES:,}. Use fewer bins, FittedEPI (fitted-epi), or ppo or sac."
        )


# With more dimensions a grid is too coarse, and fitting a policy is quicker.
_MOST_DIMENSIONS, _MOST_ACTIONS = 3, 50
# The nodes and the pairs of a grid, at most. A pair costs two steps of the env.
_NODES, _PAIRS, _SCANNED = 20_000, 70_000, 101


def grid_settings(env: Env) -> dict[str, Any] | None:
    """`GridEVI`'s, if the env is deterministic and has few dimensions.

    Raises `ModelError` if it cannot be put in any state.
    """
    space, floats = env.observation_space, (~spaces.whole_columns(env.action_space)).sum()
    if spaces.width(space) > _MOST_DIMENSIONS or spaces.whole_columns(space).any():
        return None
    action_bins = 9 if floats == 1 else 5
    if floats > 2 or (not floats and spaces.n_points(env.action_space) > _MOST_ACTIONS):
        return None
    check = ReplayCheck(env, actions := coarse_actions(env.action_space, action_bins))
    if check.random or actions.size > _MOST_ACTIONS:
        return None
    met, (low, high) = np.array([step.row for step in check.recorded]), spaces.limits(space)
    far = 1.2 * np.abs(met - met.mean(axis=0)).max(axis=0) + 1e-9
    bounds = np.where(
        np.isfinite([low, high]), [low, high], [met.mean(axis=0) + side * far for side in (-1, 1)]
    ).T
    # The cosine and the sine of one angle are one dimension.
    if len(bounds) == 3 and np.allclose(np.hypot(*met.T[:2]), 1, atol=1e-4):
        bounds = np.array([(-np.pi, np.pi), bounds[2]])
        restorer_for(check, CylinderGrid(space, 50, bounds))
    else:
        bounds = _trimmed(
            check, env, bounds, restorer_for(check, Grid(space, 50, bounds)), actions.point(0)
        )
    bins = min(min(_NODES, _PAIRS / actions.size) ** (1 / len(bounds)), 1000)
    return {
        "bins": int(bins) | 1,
        "bounds": bounds.tolist(),
        "action_bins": action_bins if floats else None,
    }


def _trimmed(check: ReplayCheck, env: Env, bounds: Floats, way: Any, action: Any) -> Floats:
    """Without the ends of each axis where a step terminates, as seen from a first state."""
    first = check.row(check.recorded[0].visit.observation)
    with check.at_work():
        for k, (low, high) in enumerate(bounds):
            levels, going = np.linspace(low, high, _SCANNED), []
            for level in levels:
                row = np.where(np.arange(len(first)) == k, level, first)
                way.restore(Visit(spaces.from_rows(env.observation_space, row), None))
                going.append(not env_api.step(check.core, action)[2])
            if len(kept := np.flatnonzero(going)):
                bounds[k] = levels[np.clip([kept[0] - 1, kept[-1] + 1], 0, _SCANNED - 1)]
    return bounds
