"""Bermudan options, after Andersen and Broadie (2004) and Longstaff and Schwartz (2001)."""

import math
from typing import Any, NamedTuple

from edp_gym import validation
from edp_gym.adapters.to_env.model_env import require_no_rendering
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.domains import Interval


class Market(NamedTuple):
    """The parameters of the price process. Rates are annual."""

    assets: int
    spot: float
    rate: float
    dividend: float
    volatility: float


def bermudan_option(market: Market, put: bool, strike: float, years: float, steps: int) -> Problem:
    period, rate = years / steps, market.rate
    drift = (rate - market.dividend - market.volatility**2 / 2) * period
    spread = market.volatility * math.sqrt(period)

    def step(state: Any, exercise: int, rng: Any) -> Any:
        if exercise or state.t == steps:
            payoff = strike - min(state.prices) if put else max(state.prices) - strike
            return state, math.exp(-rate * period * state.t) * max(payoff, 0.0), True
        prices = [price * rng.lognormal(drift, spread) for price in state.prices]
        return (state.t + 1, prices), 0.0, False

    states = {"t": range(steps + 1), "prices": [Interval(0, math.inf)] * market.assets}
    return Problem(step, states, range(2), start=(0, (market.spot,) * market.assets))


class BermudanOption(ProblemEnv):
    """Choose when to exercise a call on the largest of several prices, or a put on the smallest.

    ## Spaces
    The observation is the date `t`, from 0 to `steps`, and then the `prices`, which move as
    independent geometric Brownian motions. The action is 1 to exercise, and 0 to hold.

    ## Rewards
    The payoff, already discounted to the start. So ``gamma=1`` gives the option's price.

    ## Start and end
    Every price starts at `spot`. Exercise terminates the episode, and is forced at the last date.

    ## Arguments
    `kind`, "call" or "put"; `assets`, `spot`, `strike`, `years` and `steps`; and the yearly `rate`,
    `dividend` and `volatility`.
    """

    def __init__(
        self,
        kind: str = "call",
        *,
        assets: int = 5,
        spot: float = 100.0,
        strike: float = 100.0,
        years: float = 3.0,
        steps: int = 9,
        rate: float = 0.05,
        dividend: float = 0.1,
        volatility: float = 0.2,
        render_mode: None = None,
    ) -> None:
        require_no_rendering(render_mode)
        market = Market(
            validation.at_most("assets", assets, 100),
            validation.positive("spot", spot),
            validation.number("rate", rate, -1, 1),
            validation.number("dividend", dividend, -1, 1),
            validation.number("volatility", volatility, 0, 10),
        )
        put = validation.one_of("kind", kind, ("call", "put")) == "put"
        terms = validation.positive("strike", strike), validation.positive("years", years)
        steps = validation.at_most("steps", steps, 4000)
        super().__init__(bermudan_option(market, put, *terms, steps))
