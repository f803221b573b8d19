"""Total reward until the episode ends."""

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.criteria.bracket import DEFAULT_TOLERANCE
from edp_gym.criteria.criterion import Criterion, Solution
from edp_gym.operators.expectation import Expectation
from edp_gym.operators.pair_table import PairTable

_REST = -1


class Total(Criterion):
    """Σ rₜ, over the policies that end the episode or come to rest where every step pays 0."""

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
        tolerance: float = DEFAULT_TOLERANCE,
        guess: Floats | None = None,
    ) -> Solution:
        """±∞ where the policy may circle for ever at a profit or a loss, and NaN for no limit."""
        from edp_gym.operators import graphs, linear

        chain, infinite = problem.listed_chain(policy), np.zeros(len(policy))
        classes = graphs.end_components(chain)
        paid = classes.members & (classes.highest(np.abs(chain.rewards)) > 0)
        if paid.any():
            gains, errors = (
                part[classes.labels] for part in linear.recurrent_gains(chain, classes)
            )
            for kind, value in ((gains >= -errors, np.inf), (gains <= errors, -np.inf)):
                with np.errstate(invalid="ignore"):
                    infinite[graphs.may_reach(chain, paid & kind)] += value
        lost = np.flatnonzero(infinite)
        finite = chain.rows(infinite == 0).with_endings(lost, np.zeros(len(lost)), 0)
        found = _best(finite, np.zeros(len(policy)))
        return Solution(found.values + infinite, policy, found.error)

    def optimise(
        self,
        problem: Expectation,
        tolerance: float = DEFAULT_TOLERANCE,
        guess: Floats | None = None,
    ) -> Solution:
        """Raises `InfiniteTotalError` if some state has no finite optimum."""
        values = np.zeros(len(problem.feasible)) if guess is None else guess
        return _best(problem.listed(problem.feasible), values)


def _best(table: PairTable, guess: Floats) -> Solution:
    from edp_gym.operators import graphs, shortest_path

    if (order := graphs.backward_order(table)) is not None:
        values, policy, error = shortest_path.backward_pass(table, order)
        return Solution(values, table.actions[policy], error)
    # To stay in a free loop for ever is as good as an ending that pays 0.
    free = graphs.end_components(table, table.rewards == 0)
    members = np.flatnonzero(free.members)
    restful = table.with_endings(members, np.zeros(len(members)), _REST)
    real = restful.actions != _REST
    rows = real.copy()
    rows[real] = free.rows
    values, policy, error = shortest_path.best_ending(restful, free._replace(rows=rows), guess)
    resting = free.highest(1.0 * ~real[policy]) > 0
    policy = np.where(resting, table.best(1.0 * free.rows), np.cumsum(real)[policy] - 1)
    if resting.any():  # on a tie, a real ending is better
        tied = table.backup(values) >= values[table.states]
        tied[policy] = True
        policy = graphs.steer(table, policy, tied)[0]
    return Solution(values, table.actions[policy], error)
