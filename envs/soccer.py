"""Grid soccer: Littman, "Markov games as a framework for multi-agent reinforcement learning"."""

from typing import Any

import numpy as np
from scipy.stats import bernoulli

from edp_gym import validation
from edp_gym.adapters.envs import against
from edp_gym.adapters.to_env.model_env import GameEnv
from edp_gym.aliases import Floats
from edp_gym.models.game_model import GameSimulator

ROWS, COLUMNS, GOAL_ROWS = 4, 5, (1, 2)
CELLS = ROWS * COLUMNS
DOWN, RIGHT = (-1, 1, 0, 0, 0), (0, 0, 1, -1, 0)  # north, south, east, west, stand


def encode(a: int, b: int, ball: int) -> int:
    """The state index for the distinct cells of A and B, and who has the ball: 0 for A."""
    return (a * (CELLS - 1) + b - (b > a)) * 2 + ball


def decode(state: int) -> tuple[int, int, int]:
    a, b = state // 2 // (CELLS - 1), state // 2 % (CELLS - 1)
    return a, b + (b >= a), state % 2


def step(state: int, a_move: int, b_move: int, w: Floats) -> tuple[int, float, bool]:
    """Play one turn. `w` says who moves first."""
    a, b, ball = decode(state)
    for turn in range(2):
        player = (turn + int(w[0])) % 2
        cell, other, move = (b, a, b_move) if player else (a, b, a_move)
        row, column = cell // COLUMNS + DOWN[move], cell % COLUMNS + RIGHT[move]
        if ball == player and row in GOAL_ROWS and column == (COLUMNS if player else -1):
            return state, -1.0 if player else 1.0, True
        if 0 <= row < ROWS and 0 <= column < COLUMNS:
            target = row * COLUMNS + column
            if target == other:
                ball = 1 - player
            else:
                a, b = (a, target) if player else (target, b)
    return encode(a, b, ball), 0.0, False


class Soccer(GameEnv):
    """Littman's soccer on a 4×5 grid, for player A.

    Both players choose a move, and the two are made in random order. A player who walks into the
    other stays put, and the ball goes to the one who stood still.

    ## Spaces
    The observation, in ``Discrete(760)``, numbers A's cell, B's cell and who has the ball. The
    actions are north, south, east, west and stand.

    ## Rewards
    1 when A carries the ball into the left goal, and −1 when B carries it into the right one.

    ## Start and end
    A starts at row 1, column 3 and B at row 2, column 1, and either has the ball. A goal terminates
    the episode, which is truncated at 200 steps.

    ## Arguments
    - `opponent`: "random", "equilibrium" at the discount `opponent_gamma`, a game agent, or a
      policy, as probabilities (760, 5) or an action for each state.
    - `render_mode`: "ansi" makes `render` return the pitch as text, with * for the ball.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 2}  # noqa: RUF012 (Gymnasium's way)

    def __init__(
        self, opponent: Any = "random", opponent_gamma: float = 0.9, render_mode: str | None = None
    ) -> None:
        if render_mode is not None:
            self.render_mode = validation.one_of("render_mode", render_mode, ["ansi"])
        start = np.zeros(CELLS * (CELLS - 1) * 2)
        start[[encode(COLUMNS + 3, 2 * COLUMNS + 1, ball) for ball in (0, 1)]] = 0.5
        game = GameSimulator(
            step, len(start), 5, 5, noise=bernoulli(0.5), reward_range=(-1, 1), start=start
        )
        super().__init__(*against(game, opponent, opponent_gamma))

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        *places, ball = decode(self.state)
        cells = [". "] * CELLS
        for player, place in enumerate(places):
            cells[place] = "AB"[player] + ("*" if player == ball else " ")
        sides = [" " if row in GOAL_ROWS else "|" for row in range(ROWS)]
        lines = [f"{s} {' '.join(cells[k * COLUMNS :][:COLUMNS])}{s}" for k, s in enumerate(sides)]
        edge = f"+{'-' * 3 * COLUMNS}+"
        return "\n".join([edge, *lines, edge, ""])
