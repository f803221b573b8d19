"""The criss-cross queueing network (Harrison and Wein, 1989), as Dai and Gluzman (2022) set it."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.errors import ModelError
from edp_gym.models.problems.problem import Problem


def criss_cross(arrival_rate: float, second_rate: float, buffers: tuple[int, ...]) -> Problem:
    def step(jobs: Any, serve: int, rng: Any) -> Any:
        x1, x2, x3 = jobs
        event = rng.uniform(0, 2 * arrival_rate + 2 + second_rate)
        if event < arrival_rate:
            x1 = min(x1 + 1, buffers[0])
        elif event < 2 * arrival_rate:
            x3 = min(x3 + 1, buffers[2])
        elif event < 2 * arrival_rate + second_rate:
            x2 = max(x2 - 1, 0)
        elif serve == 1 and x1 > 0 and x2 < buffers[1]:
            x1, x2 = x1 - 1, x2 + 1
        elif serve == 2 and x3 > 0:
            x3 -= 1
        return (x1, x2, x3), -sum(jobs)

    states = {"x1": range(buffers[0] + 1), "x2": range(buffers[1] + 1), "x3": range(buffers[2] + 1)}
    return Problem(step, states, range(3), start=(0, 0, 0), reward_range=(-sum(buffers), 0))


class CrissCross(ProblemEnv):
    """Jobs of classes 1 and 3 share the first server. Class 1 then visits a second, as class 2.

    ## Spaces
    The observation is the jobs of each class: `x1`, `x2` and `x3`. The action is what the first
    server does: 0 idles, 1 serves class 1, and 2 serves class 3. It works at rate 2.

    ## Rewards
    Minus the number of jobs, in each step of the uniformised chain. A job that arrives at a full
    buffer is lost at no cost, so check `agent.time_at_edges()`. A full x2 blocks class 1.

    ## Start and end
    The network starts empty. Episodes never terminate, and are truncated at 200 steps.

    ## Arguments
    - `arrival_rate`: of class 1, and of class 3.
    - `second_rate`: at which the second server works.
    - `buffers`: the most jobs of a class, as one number or three.
    """

    def __init__(
        self,
        arrival_rate: float = 0.3,
        second_rate: float = 1.5,
        buffers: Any = 15,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        sizes = [buffers] * 3 if np.ndim(buffers) == 0 else list(buffers)
        if len(sizes) != 3:
            raise ModelError(f"buffers must be one number or three, not {len(sizes)}.")
        super().__init__(
            criss_cross(
                validation.positive("arrival_rate", arrival_rate),
                validation.positive("second_rate", second_rate),
                tuple(validation.count("buffers", size) for size in sizes),
            )
        )
