"""Steps put together from ordinary parts have the table that their plain Python gives."""

import dataclasses
import enum
import itertools
import math
import typing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edp_gym import Problem
from edp_gym.models.problems.model import ProblemModel
from edp_gym.runtime.batching import lanes


class Stock(typing.NamedTuple):
    units: int

    def share(self):
        try:
            return 12 / int(self.units)
        except ZeroDivisionError:
            return -1.0


class Size(enum.IntEnum):
    SMALL, LARGE = 0, 1

    def fee(self, units):
        return 1 if isinstance(units, int) else 100


@dataclasses.dataclass
class Shop:
    prices: tuple = (3, 5, 4)

    def takings(self, units):
        return self.prices[units % 3] * units


NAMES = {
    "np": np,
    "math": math,
    "Stock": Stock,
    "Size": Size,
    "SHOP": Shop(),
    "ARRAY": np.array([4, 1, 0, 2]),
    "TABLE": {0: 2, 1: 7, 5: -3},
    "SERIES": pd.Series({5: 4, 2: 6}),
    "FRAME": pd.DataFrame({"units": [1, 3, 2], "kind": ["a", "b", "a"]}, index=[2, 0, 1]),
}
# Each takes whole numbers, and gives one.
PARTS = [
    *("({} + {})", "({} - {})", "({} * {} % 11)", "({} // (1 + abs({})))", "({} % -3 + {})"),
    *("min({}, {})", "max({}, {}, 1)", "({} if {} > 2 else 1)", "({} and {})", "({} or {})"),
    *("(0 < {} <= {})", "(not {}) + {}", "round({} / 2) + {}", "int({} / 3 - {})"),
    *("math.floor({} * 0.7) + {}", "int(np.clip({}, 0, 3)) + {}", "sum([{}, {}])"),
    *("sorted([{}, {}])[0]", "divmod({}, 4)[1] + {}", "int(ARRAY[{} % 4 - 4]) + {}"),
    *("TABLE.get({}, {})", "({} in TABLE) + {}", "({} in (1, 4)) + {}", "({} in SERIES) + {}"),
    *("int(SERIES.get({}, 0)) + {}", "int(SERIES.iloc[{} % 2]) + {}", "len(SERIES) * {} + {}"),
    *("int(FRAME.units[{} % 3]) + {}", "(FRAME.loc[{} % 3, 'kind'] == 'a') + {}"),
    *("int(Stock({}).share()) + {}", "Size({} % 2).fee(int({}))", "SHOP.takings({}) + {}"),
    *("sum(k for k in range({} % 3)) + {}", "len(str({} + 0)) + {}"),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["s", "a", "d", "s", "2"]),
    lambda inner: st.builds(
        "({})".format, st.builds(str.format, st.sampled_from(PARTS), inner, inner)
    ),
    max_leaves=5,
)
STATES, ACTIONS, CHANCES = 40, 3, [0.25, 0.5, 0.25]


def by_hand(outcome):
    moves, rewards = np.zeros((STATES, ACTIONS, STATES)), np.zeros((STATES, ACTIONS))
    for s, a, d in itertools.product(range(STATES), range(ACTIONS), range(3)):
        following, reward = outcome(s, a, d)
        moves[s, a, following] += CHANCES[d]
        rewards[s, a] += CHANCES[d] * reward
    return moves.reshape(-1, STATES), rewards


def require_equal_routes(following, reward, rare):
    scope = dict(NAMES, __name__="generated")
    exec(
        "def outcome(s, a, d):\n"
        f"    return int({following}) % {STATES}, ({rare} if s == 37 else {reward}) / 2\n"
        "def step(s, a, rng):\n"
        "    return outcome(s, a, rng.binomial(2, 0.5))",
        scope,
    )
    moves, rewards = by_hand(scope["outcome"])
    for most_work in lanes.MOST_WORK, 0:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(lanes, "MOST_WORK", most_work)
            problem = Problem(scope["step"], range(STATES), range(ACTIONS))
            table = ProblemModel(problem, one_off=True).expectation()
        np.testing.assert_allclose(table.matrix().toarray(), moves, atol=1e-12)
        np.testing.assert_allclose(table.rewards, rewards, atol=1e-12)


@settings(max_examples=120)
@given(EXPRESSIONS, EXPRESSIONS, EXPRESSIONS)
def test_any_step_has_one_table(following, reward, rare):
    require_equal_routes(following, reward, rare)


@pytest.mark.parametrize("part", PARTS)
def test_each_part_has_one_table(part):
    require_equal_routes("s + d", part.format("(s - 3)", "a"), part.format("(a - d)", "d"))
