"""A shop orders each day. An order is on the shelf two days later, and unmet demand is lost."""

from edp_gym import Problem, solve


def step(state, order, rng):
    demand = rng.poisson(5)
    left = max(state.stock - demand, 0)
    cost = left + 4 * max(demand - state.stock, 0)
    return (min(left + state.arriving, 30), order), -cost


problem = Problem(step, states={"stock": range(31), "arriving": range(13)}, actions=range(13))

if __name__ == "__main__":
    agent = solve(problem, average=True)
    agent.plot().savefig("lost_sales.png")
