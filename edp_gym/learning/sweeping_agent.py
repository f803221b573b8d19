"""What the forms of EVI share: their criterion's rule for taking in a sampled backup."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from edp_gym.criteria.choosing import EVERY_CRITERION
from edp_gym.learning.empirical_agent import EmpiricalAgent
from edp_gym.learning.learner import Budget
from edp_gym.learning.sweep_rules import RULES, Rule


class SweepingAgent(EmpiricalAgent):
    _criteria = EVERY_CRITERION
    _rule: Rule

    def _begin(self) -> None:
        super()._begin()
        self._choose_rule()

    def _choose_rule(self) -> Rule:
        """`gamma` may have been changed since the last call."""
        criterion = self._criterion
        if type(getattr(self, "_rule", None)) is not (kind := RULES[type(criterion)]):
            self._rule = kind(self.model, criterion)
        self._rule.criterion = criterion
        return self._rule

    @contextlib.contextmanager
    def _updating(self) -> Iterator[Rule]:
        """The rule, working on this agent's tables."""
        rule, by_time = self._rule, self._times()
        rule.tables = by_time or [getattr(self, name) for name in self._timed]
        yield rule
        if by_time:
            self._set_times(*rule.tables)
        else:
            vars(self).update(zip(self._timed, rule.tables, strict=True))
        if self.criterion_keywords:
            self.gain = rule.gain

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        super()._run(goal, go_on)
        self._rule.review()

    def _default_budget(self) -> Budget:
        return Budget(iterations=self._choose_rule().sweeps())

    def _state_dict(self) -> dict[str, Any]:
        own = self._choose_rule().state_dict() if hasattr(self, "model") else {}
        return super()._state_dict() | ({"rule": own} if own else {})

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        super()._load_state_dict(state)
        if "rule" in state["progress"]:
            self._choose_rule().load_state_dict(state["progress"]["rule"])
