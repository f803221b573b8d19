"""Short names for the types that signatures use."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
import numpy.typing as npt

NDArray: TypeAlias = npt.NDArray[Any]
Floats: TypeAlias = npt.NDArray[np.float64]
Ints: TypeAlias = npt.NDArray[np.int64]
Bools: TypeAlias = npt.NDArray[np.bool_]
Env: TypeAlias = gym.Env[Any, Any]
Space: TypeAlias = gym.Space[Any]
