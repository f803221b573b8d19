"""Undiscounted total reward until termination."""

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.operators.expectation import Expectation, PairTable

_STAY = -1


class Total(Criterion):
    """Σ rₜ, over the policies that terminate or stay in a zero-reward end component."""

    gamma, inverse_horizon, needs_termination = 1.0, 0.05, True
    keyword, score_name, tag = "gamma=1", "total", "eval/total"

    def steps(self) -> int:
        return 5000

    def sweeps(self) -> int:
        return 1000

    def evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        """A policy's totals: ±∞ where it may cycle at a profit or a loss, and NaN for no limit."""
        from edp_gym.bellman.operators import graphs, undiscounted

        chain, infinite = problem.enumerated_chain(policy), np.zeros(len(policy))
        classes = graphs.end_components(chain)
        rewarding = classes.members & (classes.highest(np.abs(chain.rewards)) > 0)
        if rewarding.any():
            gains, errors = (
                part[classes.labels] for part in undiscounted.recurrent_gains(chain, classes)
            )
            for kind, value in ((gains >= -errors, np.inf), (gains <= errors, -np.inf)):
                with np.errstate(invalid="ignore"):
                    infinite[graphs.may_reach(chain, rewarding & kind)] += value
        divergent = np.flatnonzero(infinite)
        finite = chain.rows(infinite == 0).with_terminal_rows(
            divergent, np.zeros(len(divergent)), 0
        )
        solution = _best(finite, np.zeros(len(policy)))
        return Solution(solution.values + infinite, policy, solution.error)

    def optimise(
        self,
        problem: Expectation,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        """The optimal totals. Raises `InfiniteTotalError` if some state has no finite optimum."""
        values = np.zeros(len(problem.feasible)) if guess is None else guess
        return _best(problem.enumerated(problem.feasible), values)


def with_infinities(table: PairTable) -> Solution:
    """The optimum: +∞ where a cycle may be at no loss, and −∞ where all risk a losing one."""
    from edp_gym.bellman.operators import graphs
    from edp_gym.bellman.operators.undiscounted import best_gains

    loops, zeros = graphs.end_components(table), np.zeros(table.n_states)
    gains, inside = zeros.copy(), table.rows(loops.rows).within(loops.members)
    _, _, gains[loops.members], error = best_gains(inside, zeros[loops.members], 0.0)
    goal = graphs.end_components(table, table.rewards == 0).members
    proper = graphs.steer(table, table.best(table.rewards), goal=goal)[1]
    profitable = loops.members & (gains > np.where(proper, 2 * error, -error - 1e-300))
    unbounded = graphs.may_reach(table, profitable)
    safe = (proper & ~unbounded)[table.states]
    safe &= table.probability(~proper[table.moves.indices]) == 0
    others = np.flatnonzero(unbounded | ~proper)
    solution = _best(table.rows(safe).with_terminal_rows(others, zeros[others], 0), zeros)
    values = np.select([unbounded, proper], [np.inf, solution.values], -np.inf)
    return solution._replace(values=values)


def _best(table: PairTable, guess: Floats) -> Solution:
    from edp_gym.bellman.operators import graphs, undiscounted

    if (order := graphs.backward_order(table)) is not None:
        values, policy, error = undiscounted.backward_pass(table, order)
        return Solution(values, table.actions[policy], error)
    # To stay in a zero-reward end component for ever is as good as terminating with reward 0.
    zero_reward = graphs.end_components(table, table.rewards == 0)
    members = np.flatnonzero(zero_reward.members)
    augmented = table.with_terminal_rows(members, np.zeros(len(members)), _STAY)
    real = augmented.actions != _STAY
    rows = real.copy()
    rows[real] = zero_reward.rows
    values, policy, error = undiscounted.best_proper_policy(
        augmented, zero_reward._replace(rows=rows), guess
    )
    staying = zero_reward.highest(1.0 * ~real[policy]) > 0
    policy = np.where(staying, table.best(1.0 * zero_reward.rows), np.cumsum(real)[policy] - 1)
    if staying.any():  # on a tie, prefer real termination
        tied = table.backup(values) >= values[table.states]
        tied[policy] = True
        policy = graphs.steer(table, policy, tied)[0]
    return Solution(values, table.actions[policy], error)
