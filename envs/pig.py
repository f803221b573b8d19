"""Pig, the dice game, as solved by Neller and Presser (2004). A turn-based game to copy from."""

from typing import Any

from edp_gym import validation
from edp_gym.adapters.envs import against
from edp_gym.adapters.to_env.model_env import GameEnv, require_no_rendering
from edp_gym.models.problems.game import Game


def pig(goal: int) -> Game:
    def step(state: Any, move: str, rng: Any) -> Any:
        score, other, total, waiting = state
        if move == "hold":
            banked = (score, other + total) if waiting else (score + total, other)
            return (*banked, 0, not waiting), 0, False
        roll = rng.integers(1, 7)
        if roll == 1:
            return (score, other, 0, not waiting), 0, False
        if (other if waiting else score) + total + roll >= goal:
            return state, -1 if waiting else 1, True
        return (score, other, total + roll, waiting), 0, False

    points = range(goal)
    return Game(
        step,
        {"score": points, "opponent_score": points, "turn_total": points, "waiting": bool},
        ["roll", "hold"],
        opponent_moves=lambda state: state.waiting,
        start=(0, 0, 0, False),
        reward_range=(-1, 1),
    )


class Pig(GameEnv):
    """Roll a die or hold. A 1 loses the turn and its total, and holding banks that total.

    ## Spaces
    The observation is `score`, `opponent_score`, `turn_total`, and whether the player is `waiting`
    while the opponent moves. The actions are roll and hold, and are ignored while it waits.

    ## Rewards
    1 for reaching the goal first, and −1 if the opponent does.

    ## Start and end
    Both start at 0, and the player rolls first. Episodes are truncated at 200 moves.

    ## Arguments
    - `goal`: the points that win. The usual game is to 100.
    - `opponent`, `opponent_gamma`: as for `as_env`.
    """

    def __init__(
        self,
        goal: int = 20,
        opponent: Any = "random",
        opponent_gamma: float = 1.0,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        super().__init__(*against(pig(validation.count("goal", goal)), opponent, opponent_gamma))
