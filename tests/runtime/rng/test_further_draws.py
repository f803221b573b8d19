"""Draws beyond those that a noise point holds come from a hash, which must survive compiling."""

import numpy as np
import pytest

from edp_gym import Problem, simulate
from edp_gym.runtime.compiler import startup
from edp_gym.runtime.rng.inverse_transform import scrambled


def test_the_hash_is_the_same_compiled():
    import numba

    startup.start()
    compiled = numba.njit(lambda seed, k: scrambled(seed, k))
    for k, seed in enumerate(np.random.default_rng(0).random(500).tolist()):
        assert 0 <= compiled(seed, k) == scrambled(seed, k) < 1


def test_a_draw_that_is_seldom_made_is_uniform():
    def step(state, action, rng):
        return 0, 1 + rng.random() if rng.random() < 2e-4 else 0.0

    paths = simulate(
        Problem(step, range(1), range(1)), lambda state: 0, steps=2000, paths=1000, seed=0
    )
    drawn = paths.reward[paths.reward > 0]
    assert drawn.max() < 2
    assert drawn.mean() == pytest.approx(1.5, abs=4 / np.sqrt(12 * len(drawn)))
