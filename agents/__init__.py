"""The agents. All are built as ``Agent(env, gamma=..., seed=..., ...)``."""

from typing import TYPE_CHECKING, Any

import edp_gym
from edp_gym.learning.agent import Agent
from edp_gym.learning.finite_agent import FiniteAgent

from .actor_critic import ActorCritic
from .async_evi import AsyncEVI
from .certified_evi import CertifiedEVI
from .constrained_policy_iteration import ConstrainedPolicyIteration
from .epi import EPI
from .evi import EVI
from .fitted_epi import FittedEPI
from .fitted_evi import FittedEVI
from .grid_evi import GridEVI
from .lagrangian_relaxation import LagrangianRelaxation
from .minimax_evi import MinimaxEVI
from .minimax_q import MinimaxQ
from .modified_policy_iteration import ModifiedPolicyIteration
from .newsvendor_evi import NewsvendorEVI
from .optimistic_pi import OptimisticPI
from .policy_iteration import PolicyIteration
from .pooled_evi import PooledEVI
from .q_learning import QLearning
from .sb3 import A2C, DQN, PPO, SAC, MaskablePPO, SB3Agent
from .shapley_iteration import ShapleyIteration
from .sync_q_learning import SyncQLearning
from .value_iteration import ValueIteration

__all__ = [
    "A2C",
    "DQN",
    "EPI",
    "EVI",
    "PPO",
    "SAC",
    "ActorCritic",
    "Agent",
    "AsyncEVI",
    "CertifiedEVI",
    "ConstrainedPolicyIteration",
    "FiniteAgent",
    "FittedEPI",
    "FittedEVI",
    "GridEVI",
    "LagrangianRelaxation",
    "MaskablePPO",
    "MinimaxEVI",
    "MinimaxQ",
    "ModifiedPolicyIteration",
    "NewsvendorEVI",
    "OptimisticPI",
    "PolicyIteration",
    "PooledEVI",
    "QLearning",
    "SB3Agent",
    "ShapleyIteration",
    "SyncQLearning",
    "ValueIteration",
    "certify",
    "solve",
]

if TYPE_CHECKING:
    from edp_gym import certify, solve


def __getattr__(name: str) -> Any:
    """These two are built on the agents, so they are looked up only when asked for."""
    if name not in ("certify", "solve"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(edp_gym, name)
