"""Chooses the parts' actions together within the limits: a multiple-choice knapsack."""

import heapq
from typing import NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.models.coupled.model import CoupledModel, Parts
from edp_gym.runtime.compiler.kernels import tiered_kernel

_ROUNDING = 1e-12  # the share of a limit that sums of floats may pass it by
_MOST_STAGES = 2000  # with no horizon, a reserve that still grows after so many steps is infinite


class Needs(NamedTuple):
    """What an action takes of the limits, with what must be kept in reserve for later steps.

    A part may be unable to do without, as stock takes space until it is sold. So an action also
    needs room for the most that its frugal actions use from then on, on any path.

    Attributes:
        amounts: by the steps that remain less one, state, action and constraint. The last stage
            stands for all earlier ones.
        frugal: by stage and state, an action that always fits if the last step's actions did.
        limits: the limit of each constraint. One on each step may have a second, for its reserve.
    """

    amounts: Floats
    frugal: Ints
    limits: Ints


def needs_of(parts: Parts, steps: int | None) -> Needs:
    """For so many steps, or for ever."""
    feasible, states = np.isfinite(parts.rewards), np.arange(len(parts.rewards))
    scales, stages = np.where(parts.limits > 0, parts.limits, 1e-9), list[tuple[Floats, Ints]]()
    reserves, starts = np.zeros((len(states), len(scales))), parts.pointers[:-1][feasible.ravel()]
    for stage in range(steps or 2 * _MOST_STAGES):
        ahead = np.zeros(parts.uses.shape)
        ahead[feasible] = np.maximum.reduceat(reserves[parts.following], starts)
        most = np.where(parts.is_total, parts.uses + ahead, np.maximum(parts.uses, ahead))
        frugal = np.where(feasible, (most / scales).sum(axis=2).clip(max=1e300), np.inf).argmin(
            axis=1
        )
        now = np.where(parts.is_total, most, parts.uses)
        stages[len(stages) if steps else 0 :] = [(np.concatenate([now, ahead], axis=2), frugal)]
        validation.require_memory(
            16.0 * len(stages) * now.size, "The reserves", "Use a shorter horizon."
        )
        before, reserves = reserves, np.maximum(reserves, most[states, frugal])
        if np.array_equal(before, reserves):
            break
        if not steps:
            reserves[(reserves > before) & ((reserves > parts.limits) | (stage > _MOST_STAGES))] = (
                np.inf
            )
    amounts, frugal = map(np.array, zip(*stages, strict=True))
    binds = (amounts[..., len(scales) :] > parts.uses.clip(0)).any(axis=(0, 1, 2)) & ~parts.is_total
    kept = np.flatnonzero(np.append(np.ones(len(scales), bool), binds))
    return Needs(
        np.ascontiguousarray(amounts[..., kept].clip(max=1e300)), frugal, kept % len(scales)
    )


def require_room_to_start(model: CoupledModel, needs: Needs) -> None:
    parts = model.parts
    least = needs.amounts[-1, np.arange(len(parts.rewards)), needs.frugal[-1]]
    least = np.where(parts.start[:, None] > 0, least, -np.inf)
    by_part = np.maximum.reduceat(least[:-1], parts.state_firsts[:-1])[parts.kinds]
    for amounts, limit in zip(by_part.T, needs.limits, strict=True):
        if (total := amounts.sum()) > parts.limits[limit] * (1 + _ROUNDING):
            k, when = int(amounts.argmax()), "in total" if parts.is_total[limit] else "in one step"
            raise ModelError(
                f"Even the most frugal actions may use {_amount(total)} of {model.names[limit]!r} "
                f"{when}, and the limit is {parts.limits[limit]:g}. Part {k} may need the most, "
                f"{_amount(amounts[k])}. Raise the limit, give the parts a start that needs less, "
                "or allow an action that uses none."
            )


def _amount(amount: float) -> str:
    return f"{amount:g}" if amount < 1e299 else "any amount"


def fits(used: Floats, room: Floats, limits: Floats) -> Bools:
    return np.asarray((used <= room + 2 * _ROUNDING * limits).all(axis=1))


def allocated(
    parts: Parts, needs: Needs, stage: int, indices: Ints, q: Floats, room: Floats, prices: Floats
) -> Ints:
    """Actions with a high sum of `q`, which is by path, part and action.

    `prices` weigh the limits against each other, where several bind.
    """
    stage = min(stage, len(needs.frugal) - 1)
    capacity = np.ascontiguousarray((room + _ROUNDING * parts.limits)[:, needs.limits])
    scales = np.maximum(parts.limits, 1e-9)
    weights = (prices + 0.01 * ((prices * scales).max() or 1) / scales)[needs.limits]
    choices: Ints = needs.frugal[stage][indices]
    raise_greedily(choices, q, indices, needs.amounts[stage], capacity, weights)
    if not fits(parts.used(indices, choices), room, parts.limits).all():
        raise ModelError(
            "In this state even the most frugal actions break a limit. The policy never comes "
            "here from the start."
        )
    return choices


@tiered_kernel
def raise_greedily(
    choices: Ints, q: Floats, indices: Ints, amounts: Floats, capacity: Floats, prices: Floats
) -> None:
    """From the frugal `choices`, keep making the change that gains most for each unit, and fits."""
    for path in range(len(q)):
        values, states, chosen = q[path], indices[path], choices[path]
        slack, spare = capacity[path].copy(), capacity[path].copy()
        for part in range(len(states)):
            wanted = values[part].argmax()
            for c in range(len(slack)):
                slack[c] -= amounts[states[part], chosen[part], c]
                spare[c] -= amounts[states[part], wanted, c]
        # A limit that the parts would keep anyway counts only to break ties.
        weights = np.where(spare < 0, prices, 1e-6 * prices)
        heap = [(-np.inf, 0, 0)][:0]  # empty, but of a type that Numba can tell
        seen = 0
        while seen < len(states) or heap:
            # Each part is looked at once, and then again after each of its changes is tried.
            if seen < len(states):
                part, seen = seen, seen + 1
            else:
                _, part, raised = heapq.heappop(heap)
                more = amounts[states[part], raised] - amounts[states[part], chosen[part]]
                if (more <= np.maximum(slack, 0)).all():
                    slack, chosen[part] = slack - more, raised
            state, now, best, top = states[part], chosen[part], -1, 0.0
            for action in range(values.shape[1]):
                gain, cost = values[part, action] - values[part, now], 0.0
                for c in range(len(slack) if gain > 0 else 0):
                    extra = amounts[state, action, c] - amounts[state, now, c]
                    cost += weights[c] * extra if extra <= max(slack[c], 0) else np.inf
                if gain > 0 and cost < np.inf and gain / max(cost, 1e-100) > top:
                    best, top = action, gain / max(cost, 1e-100)
            if best >= 0:
                heapq.heappush(heap, (-top, part, best))
