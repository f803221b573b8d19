"""A plant has 40 machines. Each that works may fail, and a crew costs 25 to call out."""

from edp_gym import Problem, solve

MACHINES = 40


def step(state, repairs, rng):
    working = state.working - rng.binomial(state.working, 0.05)
    cost = 25 * (repairs > 0) + 4 * repairs
    return (working + repairs,), 2 * working - cost


problem = Problem(
    step,
    states={"working": range(MACHINES + 1)},
    actions=range(MACHINES + 1),
    start=(MACHINES,),
    feasible=lambda state, repairs: state.working + repairs <= MACHINES,
)

if __name__ == "__main__":
    agent = solve(problem, gamma=0.99)
    agent.plot().savefig("machine_failures.png")
