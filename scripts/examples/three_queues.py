"""One server chooses among three queues, whose jobs differ in their cost of waiting."""

from edp_gym import Problem, solve

ARRIVAL, SERVICE, COST = (0.08, 0.12, 0.15), (0.3, 0.5, 0.6), (3.0, 2.0, 1.0)
ROOM, REFUSAL = 25, 100.0


def step(state, serve, rng):
    jobs = list(state)
    cost = sum([COST[k] * jobs[k] for k in range(3)])
    if jobs[serve] > 0 and rng.random() < SERVICE[serve]:
        jobs[serve] -= 1
    for k in range(3):
        if rng.random() < ARRIVAL[k]:
            cost += REFUSAL * (jobs[k] == ROOM)
            jobs[k] = min(jobs[k] + 1, ROOM)
    return (jobs[0], jobs[1], jobs[2]), -cost


queues = dict.fromkeys(("first", "second", "third"), range(ROOM + 1))
problem = Problem(step, queues, actions=range(3), start=(0, 0, 0))

if __name__ == "__main__":
    agent = solve(problem, average=True)
    agent.plot().savefig("three_queues.png")
