"""An ordinary Gymnasium env: no hook, no table, nothing from edp-gym."""

import gymnasium as gym

RUN, REPAIR = 0, 1


class Machine(gym.Env):
    """A machine earns less as it wears, and nothing once broken. A repair costs 15."""

    def __init__(self, levels=8, wear=0.3):
        self.observation_space = gym.spaces.Discrete(levels)
        self.action_space = gym.spaces.Discrete(2)
        self.broken, self.wear = levels - 1, wear

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = 0
        return self.level, {}

    def step(self, action):
        if action == REPAIR:
            self.level, reward = 0, -15.0
        else:
            reward = 10 * (1 - self.level / self.broken)
            if self.level < self.broken and self.np_random.random() < self.wear:
                self.level += 1
        return self.level, reward, False, False, {}


def repair_when_worn(level, threshold=3):
    """A rule of thumb, to compare with."""
    return REPAIR if level >= threshold else RUN
