"""Machines that share repair crews: a restless bandit (Whittle, 1988)."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.to_env.coupled_env import CoupledEnv
from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.models.coupled.problem import WeaklyCoupled
from edp_gym.models.problems.problem import Problem

LOSS = (0.0, 0.1, 0.25, 0.5, 1.0)  # the share of its output that a machine loses, by level of wear


def machine(wear: float, output: float, visit: float) -> Problem:
    def step(level: int, repair: int, rng: Any) -> Any:
        worn = min(level + (rng.random() < wear), 4)
        is_fixed = rng.random() < 0.7 and repair
        cost = output * LOSS[level] + visit * repair
        return 0 if is_fixed else worn, -cost, {"crews": repair, "down": level == 4}

    return Problem(step, range(5), range(2), start=0)


def fleet(machines: int, crews: int, instance: int = 1) -> WeaklyCoupled:
    rng = np.random.default_rng(instance)
    wear, output = (
        rng.uniform(0.15, 0.45, machines).round(2),
        rng.uniform(50, 200, machines).round(),
    )
    parts = map(
        machine, wear.tolist(), output.tolist(), rng.uniform(20, 60, machines).round().tolist()
    )
    return WeaklyCoupled(parts, each_step={"crews": crews})


class Fleet(CoupledEnv):
    """Send a few crews to unlike machines, each of which wears by a level on some days.

    ## Spaces
    The observation is each machine's level of wear, from 0 to 4. The action says for each whether
    to repair it. Where that asks for too many crews, the first machines get them.

    ## Rewards
    Minus the output that is lost to wear, and the cost of the visits. A visit makes a machine as
    good as new with probability 0.7.

    ## Start and end
    All start new. Episodes are truncated at 200 steps.

    ## Arguments
    - `machines`, `crews`: by default there is a crew for every four machines.
    - `instance`: seeds the machines' rates and costs.
    """

    def __init__(
        self,
        machines: int = 12,
        crews: int | None = None,
        instance: int = 1,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        machines = validation.count("machines", machines)
        crews = -(-machines // 4) if crews is None else validation.count("crews", crews, 0)
        super().__init__(fleet(machines, crews, validation.count("instance", instance, 0)))
