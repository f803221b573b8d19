"""A weakly coupled problem's policy as a list of priorities, and their picture."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats, Ints
from edp_gym.learning.constraints.priority_policy import PriorityPolicy
from edp_gym.models.spaces.domains import Column, written
from edp_gym.models.spaces.variables import variables_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_TICKS = 3, 20


class PriorityTable:
    """A row for each part and state says which action is worth raising the frugal one to.

    Its `priority` is the gain for each further unit of the limits. A part with many actions has a
    further row for each further raise. Where none gains, the row has the frugal action, and a
    priority of 0 or less.
    """

    def __init__(self, agent: Any, policy: PriorityPolicy) -> None:
        self._agent, self._policy, parts = agent, policy, policy.parts
        counts = np.diff(parts.state_firsts)[parts.kinds]
        self._owners = np.repeat(np.arange(len(counts)), counts)
        firsts = parts.state_firsts[parts.kinds] - np.cumsum(counts) + counts
        self._states = firsts[self._owners] + np.arange(counts.sum())
        self.rows = range(len(self._states) * max(policy.horizon, 1))

    def _raises(self, t: int) -> list[tuple[Ints, Ints, Floats]]:
        """Along each state's concave envelope: places in `_states`, actions and priorities."""
        policy, parts, places = self._policy, self._policy.parts, np.arange(len(self._states))
        q = policy.action_values(self._states[None], np.zeros(1, np.int64), t)[0]
        prices = policy.prices[0, t] + 1e-9 * (policy.prices[0, t].max() or 1)
        costs = (parts.uses @ (prices / prices.max()))[self._states]
        now = np.where(q > -np.inf, costs, np.inf).min(axis=1, keepdims=True)
        chosen, raises = np.where(costs <= now, q, -np.inf).argmax(axis=1), list[Any]()
        while len(places):
            here = np.arange(len(places)), chosen
            more = costs[places] - costs[places][here][:, None]
            gains = q[places] - q[places][here][:, None]
            ratios = np.where(more > 0, gains / np.where(more > 0, more, 1), -np.inf)
            best, top = ratios.argmax(axis=1), np.nan_to_num(ratios.max(axis=1), neginf=0)
            shown = top > (0 if raises else -np.inf)
            raises.append((places[shown], np.where(top > 0, best, chosen)[shown], top[shown]))
            places, chosen = places[top > 0], best[top > 0]
        return raises

    def _variables(self, kind: int, owners: Ints, codes: Ints) -> dict[str, Any]:
        """The states' (0) or the actions' (1) columns, under the parts' own names."""
        digits = (self._policy.parts.states, self._policy.parts.actions)[kind]
        variables = variables_of((self._agent.observation_space, self._agent.action_space)[kind])
        assert variables
        groups: dict[tuple[str, Column], list[int]] = {}
        names = (name for both in self._agent.part_names for name in both[kind])
        for k, name in enumerate(names):
            groups.setdefault((name, variables.columns[k]._replace(name="")), []).append(k)
        columns: dict[str, Any] = {}
        for (name, _), members in groups.items():
            of_part = np.full(len(digits.firsts), -1)
            of_part[digits.owners[members]] = members
            at = of_part[owners][has := of_part[owners] >= 0]
            entries = codes[has] // digits.places[at] % digits.sizes[at] * digits.strides[at]
            values = variables.column(members[0], entries + digits.low[at])
            columns.setdefault(name, np.full(len(owners), np.nan, object))[has] = values.tolist()
        return columns

    @functools.cached_property
    def columns(self) -> dict[str, Any]:
        import pandas

        policy, parts = self._policy, self._policy.parts
        validation.require_memory(400.0 * len(self.rows), "The table", "Use predict.")
        raises = [
            (np.full(len(each[0]), t), *each)
            for t in range(max(policy.horizon, 1))
            for each in self._raises(t)
        ]
        times, places, actions, priorities = map(np.concatenate, zip(*raises, strict=True))
        order = np.lexsort([places, times])
        times, places, actions = times[order], places[order], actions[order]
        owners, states = self._owners[places], self._states[places]
        groups = {
            "": {"part": owners}
            | ({"t": times} if policy.horizon else {})
            | {"priority": priorities[order]},
            "state.": self._variables(0, owners, parts.codes[states]),
            "action.": self._variables(1, owners, actions),
            "use.": dict(zip(self._agent.names, parts.uses[states, actions].T, strict=True)),
        }
        columns: dict[str, Any] = {}
        for prefix, group in groups.items():
            columns |= {prefix * (name in columns) + name: part for name, part in group.items()}
        columns["priority"] = columns.pop("priority")
        return {
            name: pandas.Series(part).infer_objects().to_numpy() for name, part in columns.items()
        }

    def plot(self, t: int) -> "Figure":
        """Parts with the same states share a panel, with the most urgent at the top."""
        from matplotlib.colors import CenteredNorm
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        parts = self._policy.parts
        t = validation.at_most("t", t, max(self._policy.horizon - 1, 0), minimum=0)
        priorities, codes = self._raises(t)[0][2], parts.codes[self._states]
        columns, alike = self._variables(0, self._owners, codes), dict[Any, list[int]]()
        for k, (names, _) in enumerate(self._agent.part_names):
            alike.setdefault(tuple(names), []).append(k)
        groups = sorted(alike.items(), key=lambda item: -len(item[1]))[:_MOST_PANELS]
        figure = Figure(figsize=(6.4 * len(groups), 4.6), layout="constrained")
        for k, (names, members) in enumerate(groups):
            ax, shown = figure.add_subplot(1, len(groups), k + 1), np.isin(self._owners, members)
            states = list(zip(*(columns[name][shown] for name in names), strict=True))
            in_order = dict.fromkeys(states[j] for j in np.argsort(codes[shown], kind="stable"))
            places = {state: j for j, state in enumerate(in_order)}
            cells = np.full((len(members), len(places)), np.nan)
            cells[np.searchsorted(members, self._owners[shown]), [places[s] for s in states]] = (
                priorities[shown]
            )
            order = np.argsort(-np.nanmax(cells, axis=1), kind="stable")
            drawn = ax.imshow(
                cells[order], "RdBu_r", CenteredNorm(), aspect="auto", interpolation="nearest"
            )
            labels = [
                ", ".join(map(written, state)).replace("'", "").replace("$", r"\$")
                for state in places
            ]
            for axis, texts in ((ax.xaxis, labels), (ax.yaxis, np.array(members)[order].tolist())):
                step = 1 + (len(texts) - 1) // _MOST_TICKS
                axis.set_ticks(range(0, len(texts), step), texts[::step])
            if sum(map(len, labels[:: 1 + len(labels) // _MOST_TICKS])) > 50:
                ax.tick_params("x", labelrotation=90)
            ax.set(xlabel=", ".join(names), ylabel="part", facecolor="0.8")
            figure.colorbar(drawn, ax=ax, label="priority", ticks=MaxNLocator(7))
        figure.suptitle(
            "Gain for each unit of the limit" + f", at t={t}" * bool(self._policy.horizon)
        )
        return figure
