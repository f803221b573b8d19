import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from edp_gym import ModelError
from edp_gym.bellman.operators import matrix_games
from edp_gym.bellman.operators.matrix_games import solve_games


def value_by_linprog(payoff):
    """Shifted to be positive, the value is 1 over the least Σx with xᵀ·M ≥ 1."""
    shift = 1 - payoff.min()
    m, n = payoff.shape
    return 1 / linprog(np.ones(m), A_ub=-(payoff + shift).T, b_ub=-np.ones(n)).fun - shift


@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 8), st.integers(1, 8)),
    scale=st.sampled_from([1, 1e-6, 1e9]),
)
def test_random_and_degenerate_games_match_linprog(seed, shape, scale):
    rng = np.random.default_rng(seed)
    games = np.stack([rng.normal(size=shape), *rng.integers(-1, 2, (3, *shape))]).astype(float)
    games[2, -1] = games[2, 0]
    rows, columns = (np.append(True, rng.random(size - 1) < 0.7) for size in shape)
    games[3, ~rows], games[3, :, ~columns] = -np.inf, -np.inf
    found = solve_games(scale * games)
    for game, value, x, y in zip(games, *found[:3], strict=True):
        rows, columns = np.isfinite(game).any(axis=1), np.isfinite(game).any(axis=0)
        game, x, y = game[rows][:, columns], x[rows], y[columns]
        expected = value_by_linprog(game)
        assert [value / scale, min(x @ game), max(game @ y)] == pytest.approx(
            [expected] * 3, abs=1e-8
        )
        assert (x.sum(), y.sum()) == pytest.approx((1, 1))
        assert min(x.min(), y.min()) >= 0


def test_a_huge_penalty_does_not_blur_the_rest():
    found = solve_games(np.array([[[3, -1, 1e12], [-2, 1, 1e12], [-1e12, -1e12, 0]]]))
    assert found.values[0] == pytest.approx(1 / 7, abs=1e-12)


def test_nearly_degenerate_games_are_solved_to_rounding():
    rng = np.random.default_rng(0)
    games = rng.integers(-1, 2, (300, 5, 5)) + 1e-9 * rng.normal(size=(300, 5, 5))
    _, x, y, _ = solve_games(games)
    gaps = np.einsum("sab,sb->sa", games, y).max(1) - np.einsum("sa,sab->sb", x, games).min(1)
    spreads = games.max(axis=1).min(axis=1) - games.min(axis=2).max(axis=1)
    assert (gaps <= 1e-9 * spreads + 1e-13).all()


def uniform_strategies(payoff, lower, spread, x, y, *args, **kwargs):
    """A simplex that has gone wrong."""
    x[:], y[:] = 1, 1


def test_a_failed_pivot_goes_to_highs_and_a_second_failure_names_the_state(monkeypatch):
    games = np.array([np.zeros((2, 2)), [[3.0, -1], [-2, 1]]])
    monkeypatch.setattr(matrix_games, "_compiled", lambda: matrix_games._solve_each)
    monkeypatch.setattr(matrix_games, "_simplex", uniform_strategies)
    found = solve_games(games)
    assert (*found.values, *found.rows[1]) == pytest.approx((0, 1 / 7, 3 / 7, 4 / 7))
    monkeypatch.setattr(matrix_games, "_by_highs", lambda *_: np.ones((2, 2)))
    with pytest.raises(ModelError, match="state 1 could not be solved"):
        solve_games(games)


def test_the_exact_fallback_finds_the_equilibrium():
    game = np.array([[3.0, -1], [-2, 1]])
    x, y = matrix_games._by_fractions(game, lower=-1.0, spread=2.0)
    assert (*x / x.sum(), *y / y.sum()) == pytest.approx((3 / 7, 4 / 7, 2 / 7, 5 / 7))
