"""The gambler of Sutton and Barto, example 4.3. The value is the chance of reaching 100."""

from edp_gym import Problem, solve


def step(state, stake, rng):
    capital = state.capital + (stake if rng.random() < 0.4 else -stake)
    return (capital,), float(capital == 100), capital in (0, 100)


problem = Problem(
    step,
    states={"capital": range(1, 100)},
    actions=range(51),
    start=(50,),
    feasible=lambda state, stake: stake <= min(state.capital, 100 - state.capital),
)

if __name__ == "__main__":
    agent = solve(problem, gamma=1)
    agent.plot().savefig("gambler.png")
