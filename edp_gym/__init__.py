"""Empirical dynamic programming for Gymnasium. Importing this registers the ``edp/`` envs.

The public interface is what this module, ``edp_gym.agents`` and ``edp_gym.theory`` list in
``__all__``.
"""

import pkgutil
from typing import TYPE_CHECKING, Any

# Lets an editable install find edp_gym.envs and edp_gym.agents, which live beside this folder.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

from edp_gym.errors import ModelError, ModelWarning
from edp_gym.registry import register_envs as _register_envs

if TYPE_CHECKING:
    from edp_gym.adapters.envs import as_env as as_env
    from edp_gym.adapters.from_env.hook import ResetToState as ResetToState
    from edp_gym.adapters.from_env.hook import Reveal as Reveal
    from edp_gym.adapters.games import as_parallel_env as as_parallel_env
    from edp_gym.adapters.task import as_model as as_model
    from edp_gym.evaluation.estimates import compare_policies as compare_policies
    from edp_gym.evaluation.exact import exploitability as exploitability
    from edp_gym.evaluation.exact import policy_values as policy_values
    from edp_gym.evaluation.sample_paths import simulate as simulate
    from edp_gym.inventory.sales.read_demand import read_demand as read_demand
    from edp_gym.learning.policy_table import write_policy as write_policy
    from edp_gym.models.coupled.problem import WeaklyCoupled as WeaklyCoupled
    from edp_gym.models.game_model import GameSimulator as GameSimulator
    from edp_gym.models.game_model import TabularGame as TabularGame
    from edp_gym.models.problems.game import Game as Game
    from edp_gym.models.problems.problem import Problem as Problem
    from edp_gym.models.simulator import Simulator as Simulator
    from edp_gym.models.spaces.domains import Array as Array
    from edp_gym.models.spaces.domains import Interval as Interval
    from edp_gym.models.tabular import TabularMDP as TabularMDP
    from edp_gym.models.transition_table import read_table as read_table
    from edp_gym.runtime.workers.sampling import use_workers as use_workers
    from edp_gym.solving.certify import certify as certify
    from edp_gym.solving.checking import check_hook as check_hook
    from edp_gym.solving.solve import solve as solve
    from edp_gym.solving.tune import tune as tune

# Loaded on first use, so that registering the envs does not import Numba or SciPy.
_HOMES = {
    "Game": "models.problems.game",
    "GameSimulator": "models.game_model",
    "Array": "models.spaces.domains",
    "Interval": "models.spaces.domains",
    "Problem": "models.problems.problem",
    "ResetToState": "adapters.from_env.hook",
    "Reveal": "adapters.from_env.hook",
    "Simulator": "models.simulator",
    "TabularGame": "models.game_model",
    "TabularMDP": "models.tabular",
    "WeaklyCoupled": "models.coupled.problem",
    "as_env": "adapters.envs",
    "as_model": "adapters.task",
    "as_parallel_env": "adapters.games",
    "certify": "solving.certify",
    "check_hook": "solving.checking",
    "compare_policies": "evaluation.estimates",
    "exploitability": "evaluation.exact",
    "policy_values": "evaluation.exact",
    "read_demand": "inventory.sales.read_demand",
    "read_table": "models.transition_table",
    "simulate": "evaluation.sample_paths",
    "solve": "solving.solve",
    "tune": "solving.tune",
    "use_workers": "runtime.workers.sampling",
    "write_policy": "learning.policy_table",
}
__all__ = ["ModelError", "ModelWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("agents", "theory"):
        return pkgutil.resolve_name(f"{__name__}.{name}:")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__name__}.{_HOMES[name]}:{name}")


def __dir__() -> list[str]:
    return sorted(__all__)


_register_envs()
