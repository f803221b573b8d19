"""Short names for the types that signatures use."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Env: TypeAlias = gym.Env[Any, Any]
Space: TypeAlias = gym.Space[Any]
