"""After any change to what a step reads, a second solve gives the new answer."""

import collections
import dataclasses
import enum
import fractions
import functools
import types
import typing

import numpy as np
import pandas as pd
import pytest

from edp_gym import Problem, policy_values, solve
from edp_gym.agents import EVI, ValueIteration
from edp_gym.models.problems.model import ProblemModel


def enum_property(price):
    class Grade(enum.Enum):
        TOP = 0

        @property
        def pay(self):
            return price[0]

    return lambda: Grade.TOP.pay, lambda: price.__setitem__(0, 2)


def namedtuple_method(price):
    class Prices(typing.NamedTuple):
        gross: float

        def net(self):
            return self.gross * price[0]

    prices = Prices(1.0)
    return lambda: prices.net(), lambda: price.__setitem__(0, 2)


def text_column(price):
    days = pd.DataFrame({"kind": ["plain"]})
    return lambda: 1 + (days.kind[0] == "sale"), lambda: days.__setitem__("kind", ["sale"])


def float_index(price):
    rates = pd.Series([1, 2], index=[0.5, 1.5])
    return lambda: rates.loc[0.5], lambda: setattr(rates, "index", [1.5, 0.5])


def masked_array(price):
    rates = np.ma.array([2, -1], mask=[0, 0])
    return lambda: rates.sum(), lambda: rates.__setitem__(1, np.ma.masked)


def callable_object(price):
    class Tariff:
        def __call__(self):
            return price[0]

    tariff = Tariff()
    return lambda: tariff(), lambda: price.__setitem__(0, 2)


def indexed_object(price):
    class Tariff:
        def __getitem__(self, k):
            return price[k]

    tariff = Tariff()
    return lambda: tariff[0], lambda: price.__setitem__(0, 2)


def attribute_by_name(price):
    settings, name = types.SimpleNamespace(rate=1), "rate"
    return lambda: getattr(settings, name), lambda: setattr(settings, name, 2)


def class_attribute(price):
    @dataclasses.dataclass
    class Settings:
        rate: typing.ClassVar[int] = 1

    settings = Settings()
    return lambda: settings.rate, lambda: setattr(Settings, "rate", 2)


def queue_of_fractions(price):
    rates = collections.deque([fractions.Fraction(1)])
    return lambda: float(rates[0]), lambda: rates.appendleft(fractions.Fraction(2))


def vectorised(price):
    pay = np.frompyfunc(lambda k: price[k], 1, 1)
    return lambda: pay(0), lambda: price.__setitem__(0, 2)


def partial(price):
    pay = functools.partial(lambda prices: prices[0], prices=price)
    return lambda: pay(), lambda: price.__setitem__(0, 2)


def attribute_of_a_number(price):
    class Price(float):
        pass

    (gross := Price(1)).tax = 1
    return lambda: gross.tax, lambda: setattr(gross, "tax", 2)


def attribute_in_a_template(price):
    settings, template = types.SimpleNamespace(rate=1), "{0.rate}"
    return lambda: float(template.format(settings)), lambda: setattr(settings, "rate", 2)


READERS = [
    *(attribute_of_a_number, attribute_in_a_template),
    *(enum_property, namedtuple_method, text_column, float_index, masked_array, callable_object),
    *(indexed_object, attribute_by_name, class_attribute, queue_of_fractions, vectorised, partial),
]


@pytest.mark.filterwarnings("ignore:.*(compiled|Python)")
@pytest.mark.parametrize("reader", READERS)
def test_a_changed_value_changes_the_answer(reader):
    pay, double = reader([1])
    problem = Problem(lambda s, a, rng: (rng.integers(70), a * pay()), range(70), range(2))
    kept = ValueIteration(problem, gamma=0.5)
    for expected in 2, 4:
        assert solve(problem, gamma=0.5, verbose=False).value(0) == pytest.approx(expected)
        assert policy_values(problem, lambda s: 1, gamma=0.5)[0] == pytest.approx(expected)
        assert kept.learn().value(0) == pytest.approx(expected, abs=1e-4)
        if expected == 2:
            double()


@pytest.mark.filterwarnings("ignore:.*(compiled|Python)")
def test_a_changed_value_changes_what_is_sampled():
    pay, double = namedtuple_method([1])
    problem = Problem(lambda s, a, rng: (rng.integers(3), a * pay()), range(3), range(2))
    agent = EVI(problem, gamma=0, n=2, seed=0)
    assert agent.learn(iterations=1).value(0) == 1
    double()
    assert agent.learn(iterations=1).value(0) == 2


def test_a_model_of_plain_data_is_reused():
    prices, settings = np.arange(3.0), types.SimpleNamespace(rate=2)
    problem = Problem(lambda s, a, rng: (s, prices[s] * settings.rate), range(3), range(2))
    model = ProblemModel(problem)
    assert model.is_current
    prices[0] = 5
    assert not model.is_current


def test_a_changed_cost_of_an_enum_action():
    costs = {"RUN": 0, "REPAIR": 3}

    class Action(enum.Enum):
        RUN, REPAIR = 0, 1

        @property
        def cost(self):
            return costs[self.name]

    def step(broken, action, rng):
        if action == Action.REPAIR:
            return 0, -action.cost
        return int(broken or rng.random() < 0.25), 0 if broken else 5

    machine = Problem(step, range(2), Action)
    for costs["REPAIR"], gain in (3, 3.4), (10, 2), (30, 0):
        assert solve(machine, average=True, verbose=False).gain == pytest.approx(gain, abs=1e-8)
