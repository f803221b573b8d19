"""The agents. All are built as ``Agent(env, gamma=..., seed=..., ...)``."""

from edp_gym.agent import Agent
from edp_gym.finite_agent import FiniteAgent

from .async_evi import AsyncEVI
from .epi import EPI
from .evi import EVI
from .grid_evi import GridEVI
from .minimax_evi import MinimaxEVI
from .minimax_q import MinimaxQ
from .modified_policy_iteration import ModifiedPolicyIteration
from .newsvendor_evi import NewsvendorEVI
from .policy_iteration import PolicyIteration
from .q_learning import QLearning
from .sb3 import A2C, DQN, PPO, SAC, MaskablePPO, SB3Agent
from .shapley_iteration import ShapleyIteration
from .value_iteration import ValueIteration

__all__ = [
    "A2C",
    "DQN",
    "EPI",
    "EVI",
    "PPO",
    "SAC",
    "Agent",
    "AsyncEVI",
    "FiniteAgent",
    "GridEVI",
    "MaskablePPO",
    "MinimaxEVI",
    "MinimaxQ",
    "ModifiedPolicyIteration",
    "NewsvendorEVI",
    "PolicyIteration",
    "QLearning",
    "SB3Agent",
    "ShapleyIteration",
    "ValueIteration",
]
