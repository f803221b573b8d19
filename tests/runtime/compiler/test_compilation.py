import itertools
import os
import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from edp_gym import Simulator
from edp_gym.agents import EVI, PolicyIteration, ValueIteration
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.experiments.scoring import scorer_for
from edp_gym.runtime.compiler import startup
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.intrinsics import within

PRICE = 1.0
PRICES = np.ones(2)
settings = types.ModuleType("settings")
settings.price = 1.0


def helper():
    return PRICE


jitted_helper = numba.njit(helper)
compiled_within = numba.njit(lambda x, low, high: within(x, low, high))


def reads_everything(state, action, w):
    return 0, helper() + 10 * PRICES[1] + 100 * settings.price + 1000 * jitted_helper(), False


def reward_of(model):
    return EVI(model, gamma=0, n=1).learn(iterations=1).values[0]


def test_a_changed_value_never_runs_stale_code(monkeypatch):
    model = Simulator(reads_everything, 1, 1, noise=[0])
    solver = ValueIteration(model, gamma=0).learn()
    assert (model.compiled, reward_of(model), solver.values[0]) == (True, 1111, 1111)
    monkeypatch.setitem(globals(), "PRICE", 2.0)
    assert reward_of(model) == 2112
    PRICES[1] = 3
    monkeypatch.setattr(settings, "price", 4.0)
    assert (model.compiled, reward_of(model), solver.learn().values[0]) == (True, 2432, 2432)


def test_closures_of_one_function_are_kept_apart():
    def paying(price):
        return Simulator(lambda state, action, w: (0, price, False), 1, 1)

    assert [reward_of(paying(price)) for price in (1.0, 2.0, 1.0)] == [1, 2, 1]


SCRIPT = """
from numba.core import event
from edp_gym import Simulator
from edp_gym.agents import EVI
PRICE = {price}
def step(state, action, w):
    return 0, {formula}, False
with event.install_recorder("numba:compile") as compilations:
    value = EVI(Simulator(step, 1, 1), gamma=0).learn(iterations=1).values[0]
print(round(value), bool(compilations.buffer))
"""


def test_the_disk_cache_is_used_for_the_same_code_with_any_values(tmp_path):
    def run(price, formula, **more):
        (tmp_path / "mine.py").write_text(SCRIPT.format(price=price, formula=formula))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | more
        command = [sys.executable, tmp_path / "mine.py"]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run(3, "PRICE + 1") == ["4", "True"]
    assert run(3, "PRICE + 1") == ["4", "False"]
    assert run(5, "PRICE + 1") == ["6", "False"]
    assert run(5, "PRICE + 3") == ["8", "True"]
    assert run(5, "PRICE + 2", NUMBA_DISABLE_JIT="1") == ["7", "False"]
    for path in tmp_path.glob("cache/**/*.nb?"):
        path.write_bytes(b"")
    assert run(5, "PRICE + 1") == ["6", "True"]


def test_results_do_not_depend_on_the_threads_of_blas():
    import gymnasium as gym
    from threadpoolctl import threadpool_limits

    results = []
    for threads, n_states in itertools.product((1, 2), (150, 20_000)):
        env = gym.make("edp/RandomMDP-v0", n_states=n_states, branching=5)
        with threadpool_limits(threads):
            agent = PolicyIteration(env, gamma=0.5, seed=0).learn()
            results.append((agent.values.tolist(), scorer_for(env, Discounted(0.5)).score(agent)))
    assert results[:2] == results[2:]


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_results_do_not_depend_on_the_number_of_threads():
    import gymnasium as gym

    from edp_gym.agents import EPI

    env, results = gym.make("edp/RandomMDP-v0", n_states=3000, branching=4), []
    for threads in (1, 2):
        numba.set_num_threads(threads)
        agents = EVI(env, seed=3), EPI(env, gamma=0.8, q=10, seed=3)
        results.append([agent.learn(iterations=2).values for agent in agents])
    assert np.array_equal(*results)


@given(st.floats(), st.sampled_from([(-1e307, 1e307), (-1e-300, 1e-300), (2.0, 3.0), (-3.0, -2.0)]))
@example(-0.0, (-1e-300, 1e-300))
@example(-np.nan, (-1e307, 1e307))
@example(np.inf, (-1e307, 1e307))
@example(3.0, (2.0, 3.0))
def test_the_quick_range_check_is_the_plain_one(x, limits):
    startup.start()
    assert compiled_within(x, *limits) == (limits[0] <= x <= limits[1])


def test_a_changed_formula_has_another_fingerprint():
    assert Capture(lambda: PRICE + 1).fingerprint != Capture(lambda: PRICE + 2).fingerprint


def test_a_small_table_is_solved_without_numba_or_scipys_solvers():
    program = (
        "import sys, gymnasium, edp_gym\n"
        "edp_gym.solve(gymnasium.make('CliffWalking'), gamma=0.9, verbose=False)\n"
        "print({'numba', 'scipy.linalg', 'scipy.sparse'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
