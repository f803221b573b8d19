# For type checkers, in a clone: the folder agents/ installs as edp_gym.agents.
from agents import *  # noqa: F403
