"""Pursuit and evasion on a grid. A simultaneous game to copy from."""

from typing import Any

from edp_gym import validation
from edp_gym.adapters.envs import against
from edp_gym.adapters.to_env.model_env import GameEnv, require_no_rendering
from edp_gym.models.problems.game import Game

MOVES = {"north": (0, 1), "south": (0, -1), "east": (1, 0), "west": (-1, 0), "stay": (0, 0)}


def pursuit(size: int, stumble: float) -> Game:
    def moved(x: int, y: int, move: str) -> tuple[int, int]:
        east, north = MOVES[move]
        return min(max(x + east, 0), size - 1), min(max(y + north, 0), size - 1)

    def step(state: Any, chase: str, flee: str, rng: Any) -> Any:
        before = state.evader_x, state.evader_y
        pursuer = moved(state.x, state.y, chase)
        evader = before if rng.random() < stumble else moved(*before, flee)
        swapped = pursuer == before and evader == (state.x, state.y)
        return (*pursuer, *evader), -1, pursuer == evader or swapped

    cells = dict.fromkeys(["x", "y", "evader_x", "evader_y"], range(size))
    return Game(step, cells, list(MOVES), start=(0, 0, size - 1, size - 1), reward_range=(-1, -1))


class Pursuit(GameEnv):
    """Catch an evader on a square grid as soon as you can. Both move at once.

    ## Spaces
    The observation is the pursuer's `x` and `y`, and then the evader's. The actions are north,
    south, east, west and stay. A move off the grid stays put.

    ## Rewards
    −1 for each step.

    ## Start and end
    They start in opposite corners. The evader is caught when both end a step in one cell, or swap
    cells. Episodes are truncated at 200 steps.

    ## Arguments
    - `size`: the cells along a side.
    - `stumble`: the probability that the evader's move fails.
    - `opponent`, `opponent_gamma`: as for `as_env`.
    """

    def __init__(
        self,
        size: int = 4,
        stumble: float = 0.1,
        opponent: Any = "random",
        opponent_gamma: float = 1.0,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        game = pursuit(
            validation.count("size", size, 2), validation.number("stumble", stumble, 0, 1)
        )
        super().__init__(*against(game, opponent, opponent_gamma))
